"""The condition for fluid that enters through an opening.

There the traction is the given one, less

    ρ |u·n| (θ/2 (u·n) n + τ u_t).

With θ = 1 the given pressure is the total pressure, so that no kinetic energy enters. That is
always stable, but would throttle a pipe between two pressures. So by default each connected opening
gets the least θ in [0, 1] that keeps two bounds on the kinetic energy, which `_thetas` states.
A parallel flow, such as Poiseuille's or Womersley's, keeps both with θ = 0.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Opening
from mcsflow.problems.model import Model

# Only this share of the absorbed power counts, so that a flow without forcing loses energy.
ALLOWANCE = 0.9
# A developed flow carries at most so many times the kinetic energy of a plug flow of its rate. That
# factor is 2 in a round pipe, 2.15 in a square duct, and 2.34 in a triangular one.
DEVELOPED = 2.5
COMPLEX_STEP = 1e-100  # f′(x) = Im f(x + i h) / h has no cancellation, so h can be this small.


@dataclass(frozen=True, eq=False)
class Power:
    """A power, and what gives its derivative by the unknowns of the owned facets."""

    value: float
    gradient: Callable[[], np.ndarray | float] = lambda: 0.0


class Weights(NamedTuple):
    """θ and τ on each owned facet. Off the openings they are 0 and 1."""

    normal: np.ndarray
    tangential: np.ndarray


class Slopes(NamedTuple):
    """The partial derivatives of an opening's θ. The `areas` are those of the exterior facets."""

    wind: np.ndarray
    areas: np.ndarray
    density: float
    power: float


class Backflow:
    """θ and τ for a wind. `absorbed` is asked only if kinetic energy accumulates. Collective.

    Attributes:
        weights: those of the equations.
        whole: weights with which no kinetic energy enters.
    """

    def __init__(
        self, model: Model, wind: np.ndarray, density: float, absorbed: Callable[[], Power]
    ) -> None:
        topology = model.topology
        self._wind = wind
        self._density = density
        self._power = Power(0.0)
        self._outer = outer = topology.exterior
        self._count, pieces = model.openings
        self.weights = Weights(np.zeros(len(wind)), np.ones(len(wind)))
        self.whole = self.weights
        if not self._count:
            return
        is_automatic = _set_given_weights(model, self.weights)
        # The group `count` is the rest of the boundary, where θ is given or nothing is open.
        self._groups = np.where(is_automatic, pieces, self._count)[outer]
        self._kept = 1 - self.weights.normal[outer]
        entering, self._of_entering = _kinetic_fluxes(topology, wind, -density)
        leaving, self._of_leaving = _kinetic_fluxes(topology, wind, density)
        self._of_inflow = -kernels.flux_weight() * topology.sense(outer)
        inflow = self._of_inflow * wind[outer, 0]
        self._areas = topology.areas(outer)
        parts = (self._kept * entering, leaving, inflow, self._areas)
        sums = [np.bincount(self._groups, part, self._count + 1).astype(float) for part in parts]
        entering, leaving, inflow, areas = topology.comm.allreduce(np.array(sums))
        self._plug_speeds = speeds = np.maximum(inflow, 0) / np.where(areas > 0, areas, 1)
        self._plug_slopes = 3 / 2 * density * speeds**2  # of E⁰ = ρ Q³ / (2 A²), by Q
        if entering.sum() > leaving.sum() and entering[:-1].any():
            self._power = absorbed()
        self._powers = np.r_[entering, leaving, density / 2 * areas * speeds**3, self._power.value]

        normal, tangential = self.weights
        normal[is_automatic] = _thetas(self._powers)[pieces[is_automatic]]
        is_open = pieces < self._count
        self.whole = Weights(np.maximum(normal, is_open), np.maximum(tangential, 1 / 2))

    def gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each opening whose θ acts and follows the wind: 1 on its facets, and dθ/d(wind)."""
        of_power = cache(self._power.gradient)
        for marker, slopes in self.slopes():
            yield marker, slopes.wind + slopes.power * of_power() if slopes.power else slopes.wind

    def slopes(self) -> Iterator[tuple[np.ndarray, Slopes]]:
        """For each opening whose θ acts and can change: 1 on its facets, and θ's derivatives."""
        if not self._count:
            return
        steps = 1j * COMPLEX_STEP * np.eye(len(self._powers))
        slopes = np.array([_thetas(self._powers + step).imag for step in steps]) / COMPLEX_STEP
        for opening, slope in enumerate(slopes.T):
            if slope.any() and self._powers[opening]:
                marker = np.zeros(len(self._wind))
                marker[self._outer] = self._groups == opening
                yield marker, self._slopes_for(slope)

    def _slopes_for(self, by_powers: np.ndarray) -> Slopes:
        """A facet's kinetic flux is cubic in its unknowns, and falls as its area's square."""
        by_entering, by_leaving, by_plug = by_powers[:-1].reshape(3, -1)[:, self._groups]
        of_fluxes = (by_entering * self._kept)[:, None] * self._of_entering
        of_fluxes += by_leaving[:, None] * self._of_leaving
        by_inflow = by_plug * self._plug_slopes[self._groups]
        by_wind = np.zeros_like(self._wind)
        by_wind[self._outer, :3] = of_fluxes
        by_wind[self._outer, 0] += by_inflow * self._of_inflow
        weighted_fluxes = (of_fluxes * self._wind[self._outer, :3]).sum(axis=1) / 3
        by_areas = -2 * weighted_fluxes / self._areas
        by_areas -= 2 / 3 * by_inflow * self._plug_speeds[self._groups]
        by_density = by_powers[:-1] @ self._powers[:-1] / self._density
        return Slopes(by_wind, by_areas, by_density, by_powers[-1] if self._power.value else 0.0)


def _set_given_weights(model: Model, weights: Weights) -> np.ndarray:
    """Enter the user's `backflow=`, and return which owned facets are open and have none."""
    is_automatic = np.zeros(len(weights.normal), bool)
    for region in model.regions_of(Opening):
        assert isinstance(region.condition, Opening)
        if (beta := region.condition.backflow_share()) is None:
            is_automatic[region.facets] = True
            continue
        weights.normal[region.facets] = beta
        if not region.condition.fixes_tangential:
            weights.tangential[region.facets] = beta / 2
    return is_automatic


def _thetas(powers: np.ndarray) -> np.ndarray:
    """θ of each opening: the greater of what its jets and eddies and the whole flow call for.

    `powers` holds the kinetic energy E⁻ that enters each opening and the rest of the boundary, then
    the energy E⁺ that leaves them, then the energy E⁰ of a plug flow with their net inflow, and
    then the absorbed power P. They may be complex, for derivatives.
    With the net influx N = Σ (E⁻ − E⁺), the term removes

    - from each opening the energy min(E⁻, E⁺) of its eddies, or if N > 0 and that is more, the
      energy E⁻ − DEVELOPED · E⁰ of a jet; but from all together at most |N|;
    - from all openings the same share of E⁻, so that N ≤ ALLOWANCE · P afterwards.

    If N < 0 a jet is left alone. Flattening an inlet's profile would lower N further, and so feed
    on itself until a pulsing pipe flow had lost its shape.
    """
    entering, leaving, plug = powers[:-1].reshape(3, -1)
    net = entering.sum() - leaving.sum()
    entering = entering[:-1]
    excess = np.minimum(entering, leaving[:-1])
    if net.real > 0:
        excess = np.maximum(excess, entering - DEVELOPED * plug[:-1])
    of_jets = _share(excess, entering) * _share(np.maximum(net, -net), excess.sum())
    return np.maximum(of_jets, _share(net - ALLOWANCE * powers[-1], entering.sum()))


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """part / whole within [0, 1], or 0 if the whole is zero."""
    is_inside = (part.real > 0) & (part.real < whole.real)
    is_full = (part.real >= whole.real) & (whole.real > 0)
    return np.where(is_inside, part, is_full) / np.where(is_inside, whole, 1)


def _kinetic_fluxes(
    topology: Topology, wind: np.ndarray, signed_density: float
) -> tuple[np.ndarray, np.ndarray]:
    """∫ ρ max(±u·n, 0)³/2 on each exterior facet, and its derivative by the first three unknowns.

    At order 2 too, those are the linear part of u·n.
    """
    outer = topology.exterior
    areas = topology.areas(outer)[:, None]
    traces = rule(3, 3)[0] @ kernels.normal_traces()[0]  # The rule's weights are equal.
    to_speed = np.sign(signed_density) * topology.sense(outer)[:, None] / 2 / areas
    speeds = np.maximum(to_speed * (wind[outer, :3] @ traces.T), 0)
    weights = abs(signed_density) * areas / len(traces) / 2
    return (weights * speeds**3).sum(axis=1), 3 * weights * to_speed * (speeds**2 @ traces)
