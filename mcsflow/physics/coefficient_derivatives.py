"""The derivative of the terms by a coefficient's samples in each cell. It follows from their forms.

Each class has `apply`, from changes of the samples to forces on the facets, and its transpose.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from mcsflow.backend import slate
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.discretisation.operators.base import CellOperator
from mcsflow.discretisation.operators.element_matrices import slate_matrices
from mcsflow.discretisation.positive_fields import PositiveField
from mcsflow.physics.term import Term


class ViscosityDerivative:
    """∂R/∂l for l = log ν, at the unknowns x. The sum of the `terms` is `block`. Collective.

    The terms that live on cells give a matrix for each, and the others stay forms.
    """

    def __init__(
        self, nu: PositiveField, x: np.ndarray, terms: Sequence[Term], block: ABlock
    ) -> None:
        self.dofs = dofs = block.dofs
        self.on_cells = np.zeros((len(dofs.topology.volumes), dofs.samples, 4 * dofs.size))
        self.forms: list[tuple[FormDerivative, np.ndarray]] = []  # each with df/dl
        chains = nu.derivatives()
        x = dofs.facets.with_halo(x)
        for term, summand in zip(terms, block.summands, strict=True):
            is_cellwise = isinstance(summand.operator, CellOperator)
            if is_cellwise and term.scales_with_viscosity and dofs.samples == 1:
                # A cell's share is proportional to its one ν, and so is its own derivative by l.
                assert isinstance(summand.operator, CellOperator)
                self.on_cells += summand.operator.on_cells(x).reshape(self.on_cells.shape)
            elif isinstance(term.form, ufl.Form):
                held = [f for f in chains if f in term.form.coefficients()]
                self.forms += [
                    (FormDerivative(dofs, term.residual_form, f), chains[f]) for f in held
                ]
            else:
                self.on_cells += _slate_derivative(term, chains)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        forces = scatter(self.dofs, self.on_cells, changes)
        for form, chain in self.forms:
            forces += form.apply(np.einsum("cnk,ck->cn", chain, changes))
        return forces

    def apply_transpose(self, y: np.ndarray) -> np.ndarray:
        weights = gather(self.dofs, self.on_cells, y)
        for form, chain in self.forms:
            weights += np.einsum("cnk,cn->ck", chain, form.apply_transpose(y))
        return weights


def gather(dofs: FacetDofs, matrices: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each cell's matrix times the unknowns of its facets."""
    around = dofs.facets.with_halo(x)[dofs.facets.of_cells].reshape(-1, 4 * dofs.size)
    return np.einsum("ckj,cj->ck", matrices, around)


def scatter(dofs: FacetDofs, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The transpose of `gather`."""
    shares = np.einsum("ckj,ck->cj", matrices, values)
    return dofs.topology.neighbours.summed(shares.reshape(-1, dofs.size))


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


class FormDerivative:
    """The derivative of a linear UFL form by the values of a discontinuous f at its nodes."""

    def __init__(self, dofs: FacetDofs, form: ufl.Form, f: fd.Function) -> None:
        self.dofs = dofs
        self.nodes = f.cell_node_map().values
        self.direction = fd.Function(f.function_space())
        self.test = fd.Function(form.arguments()[0].function_space())
        self.forward = expand_derivatives(fd.derivative(form, f, self.direction))
        self.backward = fd.derivative(fd.action(form, self.test), f)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        self.direction.dat.data_wo[self.nodes] = changes
        return self.dofs.load(self.forward)[0]

    def apply_transpose(self, y: np.ndarray) -> np.ndarray:
        self.dofs.function(y, self.test.function_space()).dat.copy(self.test.dat)
        return fd.assemble(self.backward).dat.data_ro[self.nodes]
