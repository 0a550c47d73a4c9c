"""The operator of a form on the velocity that changes too often for its matrix to be stored."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.operators.base import Operator, RowAdder


class FormAction(Operator):
    """Firedrake assembles each product with `form()`. Its matrix is assembled only on demand."""

    def __init__(self, dofs: FacetDofs, form: Callable[[], ufl.Form], name: str) -> None:
        self.dofs = dofs
        self.form = form
        self.name = name

    @cached_property
    def _action(self) -> tuple[fd.Function, ufl.Form]:
        u = fd.Function(self.dofs.spaces.velocity)
        return u, fd.action(self.form(), u)

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        u, action = self._action
        own = scale[: len(x)]
        self.dofs.velocity(own * x, u)
        y += own * self.dofs.load(action)[0]

    def _transposed(self) -> "FormAction":
        return FormAction(self.dofs, lambda: fd.adjoint(self.form()), self.name)

    @cached_property
    def _assembled(self) -> AssembledOperator:
        return AssembledOperator.of_form(self.dofs, self.form(), self.name)

    def diagonal(self) -> np.ndarray:
        return self._assembled.diagonal()

    def widened(self, columns: np.ndarray) -> np.ndarray:
        return self._assembled.widened(columns)

    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        return self._assembled.row_adder(scale, columns)

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        return self._assembled.coarse_matrix(scale)
