"""The shear rate, and what a viscosity that follows it adds to Newton's matrix.

At order 1 a cell's rate is taken from the method's own energy, a_T(u, u) = ν |T| rate² / 2. So the
flow minimises a convex potential whenever the stress rises with the rate, and Newton's matrix is
symmetric. At order 2 the rate is that of the linear part of the method's strain, at the four points
of a rule of degree 2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot, inner, sym

from mcsflow.common.quadrature import rule
from mcsflow.discretisation import forms
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import Operator, divided
from mcsflow.discretisation.operators.element_matrices import ElementMatrices, slate_matrices
from mcsflow.discretisation.operators.matrix_free import outer_products
from mcsflow.meshes.cellwise import broken_space
from mcsflow.physics.term import Term
from mcsflow.physics.terms.viscous import Method, Viscous
from mcsflow.preconditioners.rows import chunks


@dataclass(frozen=True, eq=False)
class Strain:
    """For each owned cell, or each of its points: two vectors whose product is rate² / 2.

    At order 1 they are its unknowns x and A_T x / |T| for ν = 1. At order 2 both are the strain.
    """

    motion: np.ndarray
    stress: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        return np.maximum(np.einsum("...i,...i", self.motion, self.stress), 0)

    @property
    def rates(self) -> np.ndarray:
        return np.sqrt(2 * self.squares)

    def alignment(self, other: "Strain") -> np.ndarray:
        """1 where the two are the same, and down to 0 as size or direction differ."""
        shared = np.einsum("...i,...i", self.stress, other.motion)
        greater = np.maximum(np.maximum(self.squares, other.squares), np.finfo(float).tiny)
        return np.clip(shared, 0, greater) / greater


class ShearRate:
    """Measures the `Strain` of flows. Collective."""

    def __init__(self, dofs: FacetDofs, method: Method) -> None:
        self.dofs = dofs
        self.volumes = dofs.topology.volumes
        if dofs.order == 1:
            self.unit: Any = Viscous(dofs.spaces, method, np.ones_like(self.volumes)).evaluate(dofs)
        else:
            self.matrices = _strain_matrices(dofs)

    def __call__(self, unknowns: np.ndarray) -> Strain:
        everywhere = self.dofs.facets.with_halo(unknowns)
        x = everywhere[self.dofs.facets.of_cells].reshape(-1, 4 * self.dofs.size)
        if self.dofs.order == 1:
            return Strain(x, self.unit.on_cells(everywhere).reshape(-1, 24) / self.volumes[:, None])
        strain = np.einsum("cpij,cj->cpi", self.matrices, x)
        # Where the strain passes through zero, a law would vary too steeply for a cell. This
        # addition to its square is of fourth order elsewhere.
        variance = ((strain - strain.mean(axis=1, keepdims=True)) ** 2).sum(axis=2).mean(axis=1)
        more = divided(variance**2, (strain**2).sum(axis=2).mean(axis=1))
        strain = np.concatenate([strain, np.sqrt(more)[:, None, None].repeat(4, axis=1)], axis=2)
        return Strain(strain, strain)


def _strain_matrices(dofs: FacetDofs) -> np.ndarray:
    """From each cell's unknowns to the linear G with (G, τ) = (ε(u), τ) + (τ n, Π¹(û − u)_t) for
    symmetric τ, at its four points. The energy of either method is at least ν ‖G‖².
    """
    spaces = dofs.spaces
    space = broken_space(dofs.spaces.mesh, 1, (3, 3))
    u = fd.TrialFunctions(spaces.kinematic)[0]
    tau = fd.TestFunction(space)
    on_facets = dot(
        sym(tau) * fd.FacetNormal(spaces.mesh),
        spaces.tangents * fd.TrialFunction(spaces.facet_velocity),
    )
    pairing = forms.inside(spaces, inner(forms.strain(u), tau), 2)
    lifting = fd.Tensor(forms.cell_boundaries(spaces, on_facets)) * forms.projected_jump(spaces)
    mass = forms.inside(spaces, inner(fd.TrialFunction(space), tau), 2)
    at_corners = slate_matrices(
        dofs, fd.Tensor(mass).inv * (fd.Tensor(pairing) + lifting), "the shear rate"
    )
    result = np.empty((len(at_corners), 4, 9, 48))
    for cells in chunks(len(result)):
        reduced = at_corners[cells] @ np.concatenate(dofs.extensions(cells), axis=1)
        result[cells] = (rule(4, 2)[0] @ reduced.reshape(-1, 4, 9 * 48)).reshape(-1, 4, 9, 48)
    return result


class ViscosityJacobian(Term):
    """The viscous term's derivative by its ν, which grows like the rate to the power `exponents`.

    It has no form of its own. At order 2 it leaves out the energy that the linear strain lacks.
    """

    name = "the viscosity's derivative"
    acts_on_boundary = False

    def __init__(
        self, gauge: ShearRate, strain: Strain, nu: np.ndarray, exponents: np.ndarray
    ) -> None:
        self.gauge = gauge
        self.stress = strain.stress
        self.weights = divided(nu * exponents, strain.squares)

    def evaluate(self, dofs: FacetDofs) -> Operator:
        volumes = dofs.topology.volumes
        if dofs.order == 1:
            return outer_products(dofs.topology, self.weights * volumes, self.stress)
        z = np.einsum("cpi,cpij->cpj", self.stress[..., :9], self.gauge.matrices)
        weighted = z * (self.weights * volumes[:, None] / 4)[..., None]
        return ElementMatrices(dofs, z.transpose(0, 2, 1) @ weighted)

    def ingredients(self) -> Iterator[Any]:
        return iter((self.name, self.weights, self.stress))
