"""The share θ of the backflow term that each opening gets.

In full, the term turns an opening's pressure into the total pressure wherever fluid enters. That
would throttle a pipe between two pressures, so it acts only as far as stability calls for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels
from mcsflow.problems.model import Model


@dataclass(frozen=True, eq=False)
class _Number:
    """A number, with its derivative by u·n's first three unknowns on each exterior facet."""

    value: float
    gradient: np.ndarray | float = 0.0

    def __truediv__(self, other: "_Number") -> "_Number":
        ratio = self.value / other.value
        return _Number(ratio, (self.gradient - ratio * other.gradient) / other.value)


class Backflow:
    """θ for a wind. Collective.

    With the kinetic energies E⁺ and E⁻ that leave and enter an opening, θ = min(E⁺/E⁻, 1). And θ
    is at least 1 − (E⁺ + allowance)/E⁻ for the whole boundary, with all energies over the density.

    Attributes:
        shares: θ on each owned facet. It is zero on all but the openings.
    """

    def __init__(self, model: Model, wind: np.ndarray, allowance: float) -> None:
        self.topology = topology = model.topology
        self.size = wind.shape[1]
        self.shares = np.zeros(topology.facets.owned)
        self._openings: list[_Number] = []
        self._sources = np.full(topology.facets.owned, -1)  # the opening that gives each share
        if model.is_closed:
            return
        self._measure(wind)
        regions = [region for region in model.regions if not region.condition.fixes_normal]
        leaving, _ = self._energies(topology.exterior)
        _, entering = self._energies(np.concatenate([region.facets for region in regions]))
        least = _Number(0.0)
        if entering.value > leaving.value + allowance:
            covered = _Number(leaving.value + allowance, leaving.gradient) / entering
            least = _Number(1 - covered.value, -covered.gradient)
        for facets in (topology.boundaries[tag] for region in regions for tag in region.tags):
            out, back = self._energies(facets)
            share = _Number(1.0)
            if back.value > out.value:
                share = max(least, out / back, key=lambda number: number.value)
            raised = facets[self.shares[facets] < share.value]
            self.shares[raised] = share.value
            self._sources[raised] = len(self._openings)
            self._openings.append(share)

    def _measure(self, wind: np.ndarray) -> None:
        """Find E⁺ and E⁻ of each exterior facet, which are integrals of |u·n|³/2."""
        topology = self.topology
        outer = topology.exterior
        areas = topology.areas(outer)[:, None]
        # At order 2 too, the first three unknowns are the linear part of u·n.
        traces = rule(3, 3)[0] @ kernels.normal_traces()[0]
        to_speed = topology.sense(outer)[:, None] / 2 / areas
        speeds = to_speed * (wind[outer, :3] @ traces.T)
        self._by_facet = []
        for sign in (1, -1):
            part = np.maximum(sign * speeds, 0)
            values = (areas * part**3 / 2).mean(axis=1)
            gradients = sign * 1.5 * areas * to_speed * (part**2 @ traces) / len(traces)
            self._by_facet.append((values, gradients))

    def _energies(self, facets: np.ndarray) -> list[_Number]:
        """E⁺ and E⁻ of some exterior facets."""
        chosen = np.isin(self.topology.exterior, facets)
        own = np.array([values[chosen].sum() for values, _ in self._by_facet])
        pairs = zip(self.topology.comm.allreduce(own), self._by_facet, strict=True)
        return [_Number(total, gradients * chosen[:, None]) for total, (_, gradients) in pairs]

    def derivatives(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each θ that follows the wind: 1 on its owned facets, and dθ/dx on the exterior."""
        for index, share in enumerate(self._openings):
            if 0 < share.value < 1:
                gradient = np.zeros((len(self.topology.exterior), self.size))
                gradient[:, :3] = share.gradient
                yield (self._sources == index).astype(float), gradient
