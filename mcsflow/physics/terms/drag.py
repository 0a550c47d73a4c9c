"""Brinkman's drag (c u, v), where c is the viscosity over the permeability of each cell."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.discretisation.forms import inside
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.base import Operator
from mcsflow.physics.term import Term, TermData


class Drag(Term):
    name = "the drag"
    is_linear = True

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return data.materials.drag is not None

    @cached_property
    def coefficients(self) -> np.ndarray:
        """c on each owned cell."""
        return np.asarray(self.data.materials.drag)

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        return inside(self.spaces, self.data.drag * ufl.dot(u, v), 2)

    def operator(self) -> Operator:
        fast = self.data.options.use_kernels and self.dofs.mass_operator(self.coefficients)
        return fast or operator_of(self.dofs, fd.Tensor(self.form), self.name)
