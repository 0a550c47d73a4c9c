"""Outlets whose pressure follows their flux. Each has a pressure P as an unknown of its own."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from mcsflow.common.coefficients import number
from mcsflow.discretisation import kernels
from mcsflow.problems.conditions import Outlet
from mcsflow.problems.model import Model


@dataclass(frozen=True)
class Relation:
    """P = offset + resistance · flux at each outlet. Behind `proximal` is the capacitor."""

    offset: np.ndarray
    resistance: np.ndarray
    proximal: np.ndarray

    def pressures(self, fluxes: np.ndarray) -> np.ndarray:
        return self.offset + self.resistance * fluxes

    def capacitors(self, fluxes: np.ndarray) -> np.ndarray:
        return self.offset + (self.resistance - self.proximal) * fluxes


class Outlets:
    """The outlets of a model, perhaps none. All ranks hold the same numbers.

    `keys` name them by their tags, and so hold from one run to the next.
    """

    def __init__(self, model: Model) -> None:
        self.topology = model.topology
        self.regions = model.regions_of(Outlet)
        self.conditions = [cast(Outlet, part.condition) for part in self.regions]
        self.keys = [",".join(sorted(map(str, part.tags))) for part in self.regions]
        self.to_flux = [kernels.flux_weight() * self.topology.sense(p.facets) for p in self.regions]

    def __len__(self) -> int:
        return len(self.regions)

    def fluxes(self, x: np.ndarray) -> np.ndarray:
        """Collective."""
        own = [w @ x[part.facets, 0] for part, w in zip(self.regions, self.to_flux, strict=True)]
        return self.topology.comm.allreduce(np.array(own))

    def add_loads(self, pressures: np.ndarray, f: np.ndarray) -> None:
        """f −= P (v·n, 1) on each outlet."""
        for part, w, pressure in zip(self.regions, self.to_flux, pressures, strict=True):
            f[part.facets, 0] -= pressure * w

    def relation(self, shift: float = 0.0, earlier: np.ndarray | float = 0.0) -> Relation:
        """For capacitors whose pressure P changes at the rate frequency · P − earlier."""
        circuits = np.reshape([condition.circuit() for condition in self.conditions], (-1, 4))
        proximal, capacitance, distal, pressure = circuits.T
        lag = 1 + distal * capacitance * shift
        return Relation(
            (pressure + distal * capacitance * earlier) / lag, proximal + distal / lag, proximal
        )

    def at_start(self, x: np.ndarray) -> np.ndarray:
        """A row for each outlet of the flow x: its pressure, and its capacitor's."""
        relation = self.relation()
        fluxes = self.fluxes(x)
        capacitors = relation.capacitors(fluxes)
        for i, condition in enumerate(self.conditions):
            if (start := getattr(condition, "start", None)) is not None:
                capacitors[i] = number(start, "Windkessel's start")
        return np.column_stack([capacitors + relation.proximal * fluxes, capacitors])
