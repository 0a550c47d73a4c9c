"""The discrete equations, for the values that a problem's data have now."""

from dataclasses import dataclass

import numpy as np

from mcsflow.discretisation.operators.a_block import ABlock, outflows
from mcsflow.physics.loads import Load
from mcsflow.physics.stabilisation import penalty_terms
from mcsflow.physics.term import Term, add_loads
from mcsflow.physics.terms import drag as friction
from mcsflow.physics.terms.viscous import Viscous
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import Model


@dataclass(frozen=True, eq=False)
class Equations:
    """A x + Bᵀ p = f and B x = g, where A is the sum of the `terms`.

    The terms are the true ones divided by `factor`, and so are f and p. That lets one matrix serve
    all multiples of a viscosity. `inertia` has the term, if any, whose power is no dissipation.
    """

    model: Model
    materials: Materials
    load: Load
    viscous: Viscous
    others: list[Term]
    stabilised: bool
    factor: float = 1.0
    inertia: tuple[Term, ...] = ()

    @property
    def terms(self) -> list[Term]:
        return [self.viscous, *self.others, *self.inertia]

    def forces(self) -> np.ndarray:
        """All of f that does not come from A and the boundary values."""
        dofs = self.model.dofs
        topology = self.model.topology
        f = self.model.dofs.zeros()
        f[:, dofs.loaded] = self.load.force
        f[topology.exterior] += self.load.traction
        f /= self.factor
        add_loads(dofs, self.terms, f)
        return f

    def right_side(self, block: ABlock) -> tuple[np.ndarray, np.ndarray]:
        """f and g, for the part x of the unknowns that is not fixed. `block` is A, in any scale.

        The rows of f at fixed unknowns mean nothing.
        """
        topology = self.model.topology
        f = self.forces()
        if not self.load.has_dirichlet_data:
            return f, np.zeros(len(topology.volumes))
        given = self.load.lift(topology, np.zeros_like(f))
        block.scaled(None).add_product(-given, f)
        return f, outflows(topology, given).sum(axis=1)


def other_terms(
    model: Model, materials: Materials, viscous: Viscous, stabilised: bool
) -> list[Term]:
    """The terms beside the viscous one, from which they take the viscosity."""
    topology = model.topology
    spaces = viscous.spaces
    terms = penalty_terms(model, materials, viscous) if stabilised else []
    if materials.drag is not None:
        terms.append(friction.Drag(spaces, materials.drag))
    braking = (materials.slip_length > 0) & np.isfinite(materials.slip_length)
    if topology.comm.allreduce(bool(braking.any())):
        facets = topology.exterior[braking]
        values = np.zeros(topology.facets.owned)
        values[facets] = (
            viscous.nu[topology.facet_cell[facets]] / 2 / materials.slip_length[braking]
        )
        terms.append(friction.navier_slip(spaces, spaces.on_facets(values)))
    if model.extra is not None:
        terms.append(Term("extra", model.extra))
    return terms
