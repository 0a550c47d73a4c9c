"""The shear rate of each cell, and what a viscosity that follows it adds to Newton's matrix.

The rate is taken from the method's own energy, a_T(u, u) = ν |T| rate² / 2. So the flow minimises
a convex potential whenever the stress rises with the rate, and Newton's matrix is symmetric.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsflow.meshes.topology import Topology
from mcsflow.methods.choice import Method, Viscous
from mcsflow.methods.closed import outer_products
from mcsflow.methods.operators import Summand
from mcsflow.methods.spaces import Spaces
from mcsflow.methods.terms import Term


@dataclass(frozen=True, eq=False)
class Strain:
    """On each owned cell: its unknowns x, the forces A_T x for ν = 1, and the energy xᵀ A_T x."""

    unknowns: np.ndarray
    forces: np.ndarray
    energies: np.ndarray
    rates: np.ndarray

    def likeness(self, other: "Strain") -> np.ndarray:
        """For each cell, 1 if the two are the same, and down to 0 as size or direction differ."""
        shared = np.einsum("cij,cij->c", self.forces, other.unknowns)
        greater = np.maximum(np.maximum(self.energies, other.energies), np.finfo(float).tiny)
        return np.clip(shared, 0, greater) / greater


class StrainGauge:
    """Measures the `Strain` of flows. Collective."""

    def __init__(self, topology: Topology, method: Method) -> None:
        unit = Viscous(Spaces(topology.mesh), method, np.ones_like(topology.volumes))
        self.topology, self.products = topology, unit.cell_products(topology)

    def __call__(self, unknowns: np.ndarray) -> Strain:
        facets = self.topology.facets
        everywhere = facets.with_copies(unknowns)
        x, forces = everywhere[facets.of_cells], self.products(everywhere)
        energies = np.maximum(np.einsum("cij,cij->c", x, forces), 0)
        return Strain(x, forces, energies, np.sqrt(2 * energies / self.topology.volumes))


class Thinning(Term):
    """(dν/du, A_T u) on each cell, where ν grows like the rate to the power `exponents`.

    It is a derivative of the viscous term, and has no form of its own.
    """

    name, acts_on_boundary = "the viscosity's derivative", False

    def __init__(self, strain: Strain, nu: np.ndarray, exponents: np.ndarray) -> None:
        self.forces, sheared = strain.forces, strain.energies > 0
        self.weights = np.divide(nu * exponents, strain.energies, where=sheared, out=0 * nu)

    def evaluate(self, topology: Topology) -> Summand:
        return outer_products(topology, self.weights, self.forces)

    def ingredients(self) -> Iterator[Any]:
        return iter((self.name, self.weights, self.forces))
