"""The condition for fluid that enters through an opening.

There the traction is the given one, less

    ρ |u·n| (θ/2 (u·n) n + τ u_t).

With θ = 1 the given pressure is the total pressure, so that no kinetic energy enters. That is
always stable, but would throttle a pipe between two pressures. So by default θ is the least number
in [0, 1], the same on all openings, for which

    the kinetic energy that enters the domain ≤ that which leaves it + the power that is absorbed.

A parallel flow, such as Poiseuille's or Womersley's, carries out what it brings in, and gets θ = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Opening
from mcsflow.problems.model import Model

# Only this share of the absorbed power counts, so that a flow without forcing loses energy.
ALLOWANCE = 0.9


@dataclass(frozen=True, eq=False)
class Power:
    """A power, and what gives its derivative by the unknowns of the owned facets."""

    value: float
    gradient: Callable[[], np.ndarray | float] = lambda: 0.0


class Weights(NamedTuple):
    """θ and τ on each owned facet. Off the openings they are 0 and 1."""

    normal: np.ndarray
    tangential: np.ndarray


class Backflow:
    """θ and τ for a wind. `absorbed` is asked only if kinetic energy accumulates. Collective.

    Attributes:
        weights: those of the equations.
        whole: weights with which no kinetic energy enters.
        is_automatic: which owned facets have the default θ.
        gradient: the derivative of that θ by the wind, or None if that is zero.
    """

    def __init__(
        self, model: Model, wind: np.ndarray, density: float, absorbed: Callable[[], Power]
    ) -> None:
        topology = model.topology
        self.weights = Weights(np.zeros(topology.facets.owned), np.ones(topology.facets.owned))
        is_open = np.zeros(topology.facets.owned, bool)
        self.is_automatic = np.zeros(topology.facets.owned, bool)
        self.gradient: np.ndarray | None = None
        for region in model.regions:
            if not isinstance(region.condition, Opening):
                continue
            is_open[region.facets] = True
            if (beta := region.condition.backflow_share()) is None:
                self.is_automatic[region.facets] = True
                continue
            self.weights.normal[region.facets] = beta
            if not region.condition.fixes_tangential:
                self.weights.tangential[region.facets] = beta / 2
        self.whole = self.weights
        if not model.is_closed:
            self._balance(topology, wind, density, absorbed)
            normal, tangential = self.weights
            self.whole = Weights(np.maximum(normal, is_open), np.maximum(tangential, 1 / 2))

    def _balance(
        self, topology: Topology, wind: np.ndarray, density: float, absorbed: Callable[[], Power]
    ) -> None:
        """θ = (net influx − allowance) / (influx through the automatic openings), within [0, 1]."""
        outer = topology.exterior
        entering, of_entering = _kinetic_fluxes(topology, wind, -density)
        leaving, of_leaving = _kinetic_fluxes(topology, wind, density)
        kept = 1 - self.weights.normal[outer]
        automatic = self.is_automatic[outer]
        own = [kept @ entering - leaving.sum(), entering[automatic].sum()]
        net, controlled = topology.comm.allreduce(np.array(own))
        if net <= 0 or controlled == 0:
            return
        power = absorbed()
        theta = (net - ALLOWANCE * power.value) / controlled
        self.weights.normal[self.is_automatic] = np.clip(theta, 0, 1)
        if 0 < theta < 1:
            gradient = np.zeros_like(wind)
            gradient[outer, :3] = (kept - theta * automatic)[:, None] * of_entering - of_leaving
            self.gradient = (gradient - ALLOWANCE * power.gradient()) / controlled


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
