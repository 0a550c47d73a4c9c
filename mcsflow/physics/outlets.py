"""Outlets whose pressure follows their flux. Each has a pressure P as an unknown of its own."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from mcsflow.common.coefficients import number
from mcsflow.discretisation import kernels
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.conditions import Outlet, Windkessel
from mcsflow.problems.model import Model


@dataclass(frozen=True)
class Relation:
    """P = offset + resistance · flux at each outlet.

    Behind the resistance `proximal` is the capacitor, and at the circuit's end the pressure `far`.
    """

    offset: np.ndarray
    resistance: np.ndarray
    proximal: np.ndarray
    far: np.ndarray

    @classmethod
    def of(cls, circuits: np.ndarray, shift: float, history: np.ndarray | float) -> "Relation":
        """The relation for capacitors with dP/dt = shift · P − history. Steady flow has 0 and 0."""
        proximal, capacitance, distal, pressure = circuits.T
        lag = 1 + distal * capacitance * shift
        offset = (pressure + distal * capacitance * history) / lag
        return cls(offset, proximal + distal / lag, proximal, pressure)

    def capacitors(self, fluxes: np.ndarray) -> np.ndarray:
        """The pressure of each capacitor."""
        return self.offset + (self.resistance - self.proximal) * fluxes


class Outlets:
    """The outlets of a model, perhaps none. All ranks hold the same numbers.

    `keys` name them by their tags, and so hold from one run to the next.
    """

    def __init__(self, model: Model) -> None:
        self.topology = model.topology
        self.regions = model.regions_of(Outlet)
        self.conditions = [cast(Outlet, region.condition) for region in self.regions]
        self.keys = [",".join(sorted(map(str, region.tags))) for region in self.regions]
        self.to_flux = [kernels.flux_weight() * self.topology.sense(p.facets) for p in self.regions]

    def __len__(self) -> int:
        return len(self.regions)

    def fluxes(self, x: np.ndarray) -> np.ndarray:
        """Qᵀ x, the flux that leaves through each outlet. Collective."""
        own = [
            w @ x[region.facets, 0] for region, w in zip(self.regions, self.to_flux, strict=True)
        ]
        return self.topology.comm.allreduce(np.array(own))

    def add_forces(self, pressures: np.ndarray, f: np.ndarray) -> None:
        """f += Q P, which is P (v·n, 1) on each outlet."""
        for region, w, pressure in zip(self.regions, self.to_flux, pressures, strict=True):
            f[region.facets, 0] += pressure * w

    def circuits(self) -> np.ndarray:
        """A row for each outlet, with the present values of its `circuit`."""
        return np.reshape([condition.circuit() for condition in self.conditions], (-1, 4))

    def relation(self, step: TimeStep | None = None) -> Relation:
        if step is None:
            return Relation.of(self.circuits(), 0.0, 0.0)
        return Relation.of(self.circuits(), step.shift, step.capacitor_history)

    def power(self, relation: Relation, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ (P − far) · flux, which the circuits take from the flow x, and its derivative by x.

        It counts as zero while they give power back. Collective.
        """
        fluxes = self.fluxes(x)
        drops = relation.offset - relation.far + relation.resistance * fluxes
        gradient = np.zeros_like(x)
        if (power := float(drops @ fluxes)) > 0:
            self.add_forces(drops + relation.resistance * fluxes, gradient)
        return max(power, 0.0), gradient

    @property
    def with_capacitors(self) -> tuple[str, ...]:
        """The keys of the Windkessels."""
        pairs = zip(self.keys, self.conditions, strict=True)
        return tuple(key for key, condition in pairs if isinstance(condition, Windkessel))

    def pressures(self, x: np.ndarray) -> np.ndarray:
        """The pressure of each outlet, if the flow x is steady. Collective."""
        relation = self.relation()
        return relation.offset + relation.resistance * self.fluxes(x)

    def at_start(self, x: np.ndarray, periodic: np.ndarray | None = None) -> np.ndarray:
        """A row for each outlet of the flow x: its pressure, and its capacitor's.

        A capacitor has its `start`, or else its `periodic` pressure, or else the steady one.
        """
        relation = self.relation()
        fluxes = self.fluxes(x)
        capacitors = relation.capacitors(fluxes)
        for i, condition in enumerate(self.conditions):
            if not isinstance(condition, Windkessel):
                continue
            if condition.start is not None:
                capacitors[i] = number(condition.start, "Windkessel's start")
            elif periodic is not None:
                capacitors[i] = periodic[i]
        return np.column_stack([capacitors + relation.proximal * fluxes, capacitors])
