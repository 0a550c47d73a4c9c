"""A Slate expression E between two vectors on each cell, lᵀ E r, as UFL functionals.

UFL can then differentiate it, by the mesh too. The product rule gives each form in E its own two
vectors: d(lᵀ A B r) = lᵀ dA (B r) + (Aᵀ l)ᵀ dB r, and d(A⁻¹) = −A⁻¹ dA A⁻¹.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.rules import with_fixed_rules
from mcsflow.backend.slate import TensorBase
from mcsflow.discretisation.operators.element_matrices import slate_matrices


class Unfolding:
    """It keeps the cells' matrices of the expression's parts. Every method is collective.

    Vectors have a row for each owned cell, in Slate's order.
    """

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian = lagrangian
        self._matrices: dict[TensorBase, np.ndarray] = {}

    def product(self, E: TensorBase, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """E x, or Eᵀ x."""
        match E:
            case fd.Add():
                return np.add(*(self.product(A, x, transpose) for A in E.operands))
            case fd.Mul():
                for A in E.operands[:: 1 if transpose else -1]:
                    x = self.product(A, x, transpose)
                return x
            case fd.Transpose():
                return self.product(E.operands[0], x, not transpose)
        if E not in self._matrices:
            self._matrices[E] = slate_matrices(self.lagrangian.topology, E, "a derivative")
        return np.einsum("cji,cj->ci" if transpose else "cij,cj->ci", self._matrices[E], x)

    def add(self, E: TensorBase, left: np.ndarray, right: np.ndarray) -> None:
        """Add Σ lᵀ E r to the Lagrangian, in which the two vectors stay as they are."""
        if not (self.lagrangian.moves or any(map(self.lagrangian.follows, E.coefficients()))):
            return
        match E:
            case fd.Tensor() if E.rank == 2:
                self.lagrangian.add(_functional(E.form, left, right))
            case fd.Add():
                for A in E.operands:
                    self.add(A, left, right)
            case fd.Mul() | fd.Solve():
                A, B = E.operands
                A = A.inv if isinstance(E, fd.Solve) else A
                self.add(A, left, self.product(B, right))
                self.add(B, self.product(A, left, transpose=True), right)
            case fd.Transpose():
                self.add(E.operands[0], right, left)
            case fd.Inverse():
                self.add(E.operands[0], -self.product(E, left, True), self.product(E, right))
            case fd.Factorization():
                self.add(E.operands[0], left, right)
            case fd.slate.ScalarMul():
                self.add(E.operands[0], E.scalar * left, right)
            case _:
                raise cannot_differentiate(
                    f"a method with Slate's {type(E).__name__}",
                    "write it with sums, products, transposes and inverses of bilinear forms",
                )


def _functional(form: ufl.Form, left: np.ndarray, right: np.ndarray) -> ufl.Form:
    """The form for these two vectors, summed over the cells as Slate sees them.

    There, an integral over the interior facets is one over the cell's own side of each.
    """
    pairs = zip(form.arguments(), (left, right), strict=True)
    functions = {a: _broken(a.function_space(), values) for a, values in pairs}
    integrals = []
    for integral in ufl.replace(with_fixed_rules(form), functions).integrals():
        if integral.integral_type() == "interior_facet":
            own = map_integrand_dags(_OwnSide(), integral.integrand())
            integral = integral.reconstruct(integrand=own("+") + own("-"))
        integrals.append(integral)
    return ufl.Form(integrals)


def _broken(space: Any, values: np.ndarray) -> Expr:
    """What has these entries on each cell, though the cells need not agree."""
    parts = []
    for factor in space:
        element = factor.ufl_element()
        if (
            element.family() != "Discontinuous Lagrange"
            and factor.finat_element.entity_dofs()[2][0]
        ):
            element = fd.BrokenElement(element)
        part = fd.Function(fd.FunctionSpace(factor.mesh(), element))
        nodes = part.cell_node_map().values
        own, values = np.split(values, [nodes.shape[1] * factor.block_size], axis=1)
        part.dat.data_wo[nodes] = own.reshape(nodes.shape + part.dat.data_ro.shape[1:])
        parts.append(part)
    return joined(parts)


def joined(parts: list[Any]) -> Expr:
    """What a mixed Function with these parts is in a form."""
    if len(parts) == 1:
        return parts[0]
    return ufl.as_vector([part[i] for part in parts for i in np.ndindex(part.ufl_shape)])


class _OwnSide(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def positive_restricted(self, _: Expr, operand: Expr) -> Expr:
        return operand

    def negative_restricted(self, whole: Any, _: Expr) -> Expr:
        return ufl.classes.Zero(whole.ufl_shape, whole.ufl_free_indices, whole.ufl_index_dimensions)
