"""The viscous term −div(ν ε(u)), as the method discretises it, plus grad_div · ν (div u, div v)."""

from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from mcsflow.discretisation.operators.a_block import Role
from mcsflow.discretisation.operators.base import Operator
from mcsflow.physics.term import Term, TermData


class Viscous(Term):
    """Its Slate form takes long to build, so the overrides do without it where they can."""

    role = Role.VISCOUS
    is_linear = True
    load_form = None

    def __init__(self, data: TermData) -> None:
        super().__init__(data)
        self.name = data.method.title
        self.scales_with_viscosity = data.method.is_built_in

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return True

    @property
    def space(self) -> WithGeometry:
        return self.spaces.kinematic

    def residual(self, u: Expr, v: Expr) -> fd.slate.TensorBase:
        data = self.data
        return data.method.tensor(self.spaces, data.nu.expression, data.options.grad_div)

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        return []

    def operator(self) -> Operator:
        data = self.data
        options = data.options
        fast = self.dofs.viscous_operator(
            data.method, data.nu, options.grad_div, options.use_kernels
        )
        return fast or super().operator()

    def ingredients(self) -> Iterator[Any]:
        nu = self.data.nu
        yield nu.samples
        yield from self.data.method.ingredients(self.spaces, lambda: nu.expression)
