"""The exact derivative of all terms through a viscosity that follows the shear rate.

With l = log ν at the samples of each cell, it is (∂R/∂l) (dl/dx). The first factor follows from
the terms' forms, and the second from the law and the shear rate.
"""

import copy
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from mcsflow.backend import slate
from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.discretisation.operators.base import Action, CellOperator
from mcsflow.discretisation.operators.element_matrices import slate_matrices
from mcsflow.physics.shear_thinning import ShearThinning
from mcsflow.physics.term import Term


class ViscosityJacobian(Action):
    """The derivative for the `terms`, whose sum is `block`. Collective.

    Where the fluid thins, it is multiplied by the `weights` of the samples.
    """

    def __init__(
        self,
        law: ShearThinning,
        terms: Sequence[Term],
        block: ABlock,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self.dofs = dofs = block.dofs
        self.transpose = False

        # dl/dx: a sample follows its own cell, or at the floor the typical rate.
        half_gradients = law.measure.half_gradients(law.typical.x)
        exponents = law.damped_exponents(weights)
        own = np.where(law.is_floored, 0, divided(exponents, law.strain.squares))
        self.of_cell = own[..., None] * half_gradients
        self.of_floor = np.where(law.is_floored, exponents, 0)
        self.floor_gradient = law.typical.log_gradient(half_gradients)

        # ∂R/∂l: matrices for the terms that live on cells, and forms for the others.
        self.on_cells = np.zeros_like(self.of_cell)
        self.forms: list[_FormDerivative] = []
        chains = law.nu.derivatives()
        x = dofs.facets.with_halo(law.typical.x)
        for term, summand in zip(terms, block.summands, strict=True):
            is_cellwise = isinstance(summand.operator, CellOperator)
            if is_cellwise and term.scales_with_viscosity and dofs.samples == 1:
                # A cell's share is proportional to its one ν, and so is its own derivative by l.
                assert isinstance(summand.operator, CellOperator)
                self.on_cells += summand.operator.on_cells(x).reshape(self.on_cells.shape)
            elif isinstance(term.form, ufl.Form):
                held = [f for f in chains if f in term.form.coefficients()]
                self.forms += [_FormDerivative(term, f, chains[f]) for f in held]
            else:
                self.on_cells += _slate_derivative(term, chains)

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        own = scale[: len(x)]
        y += own * (self._apply_transpose if self.transpose else self._apply)(own * x)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        floor_change = self.dofs.comm.allreduce(np.vdot(self.floor_gradient, x))
        changes = self._gather(self.of_cell, x) + floor_change * self.of_floor
        through_forms = sum(form.apply(changes) for form in self.forms)
        return self._scatter(self.on_cells, changes) + through_forms

    def _apply_transpose(self, y: np.ndarray) -> np.ndarray:
        weights = self._gather(self.on_cells, y) + sum(f.apply_transpose(y) for f in self.forms)
        floor_weight = self.dofs.comm.allreduce(np.vdot(self.of_floor, weights))
        return self._scatter(self.of_cell, weights) + floor_weight * self.floor_gradient

    def _gather(self, matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Each cell's matrix times the unknowns of its facets."""
        facets = self.dofs.facets
        around = facets.with_halo(x)[facets.of_cells].reshape(-1, 4 * self.dofs.size)
        return np.einsum("ckj,cj->ck", matrices, around)

    def _scatter(self, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The transpose of `_gather`."""
        shares = np.einsum("ckj,ck->cj", matrices, values)
        return self.dofs.topology.neighbours.summed(shares.reshape(-1, self.dofs.size))

    def _transposed(self) -> "ViscosityJacobian":
        other = copy.copy(self)
        other.transpose = not self.transpose
        return other


def _slate_derivative(term: Term, chains: dict[fd.Function, np.ndarray]) -> np.ndarray:
    """∂R/∂l on each cell. The cells do not meet, so one direction moves a sample of each."""
    dofs = term.dofs
    result = np.zeros((len(dofs.topology.volumes), dofs.samples, 4 * dofs.size))
    directions = {f: fd.Function(f.function_space()) for f in chains}
    if (change := slate.derivative(term.residual_form, directions)) is None:
        return result
    extensions = dofs.extensions(slice(None))
    X = np.concatenate([extensions[i] for i in dofs.spaces.factors_of(term.form)], axis=1)
    for sample in range(dofs.samples):
        for f, direction in directions.items():
            direction.dat.data_wo[f.cell_node_map().values] = chains[f][:, :, sample]
        vectors = slate_matrices(dofs.topology, change, f"the derivative of {term.name}")
        result[:, sample] = (vectors[:, None] @ X)[:, 0]
    return result


class _FormDerivative:
    """∂R/∂l of a UFL form, through one Function f of ν. `chain` is df/dl on each cell."""

    def __init__(self, term: Term, f: fd.Function, chain: np.ndarray) -> None:
        self.term = term
        self.chain = chain
        self.nodes = f.cell_node_map().values
        self.direction = fd.Function(f.function_space())
        self.test = fd.Function(term.space)
        self.forward = expand_derivatives(fd.derivative(term.residual_form, f, self.direction))
        self.backward = fd.derivative(fd.action(term.residual_form, self.test), f)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        self.direction.dat.data_wo[self.nodes] = np.einsum("cnk,ck->cn", self.chain, changes)
        return self.term.dofs.load(self.forward)[0]

    def apply_transpose(self, y: np.ndarray) -> np.ndarray:
        self.term.dofs.function(y, self.term.space).dat.copy(self.test.dat)
        weights = fd.assemble(self.backward).dat.data_ro[self.nodes]
        return np.einsum("cnk,cn->ck", self.chain, weights)
