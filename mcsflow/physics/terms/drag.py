"""Terms that brake the flow in proportion to its speed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import dot

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.forms import inside
from mcsflow.discretisation.operators.a_block import Operator
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.discretisation.spaces import Spaces
from mcsflow.physics.term import Term, evaluated


class Drag(Term):
    """(coefficient u, v), with a coefficient for each cell.

    In Brinkman's law that is the viscosity over the permeability.
    """

    name = "the drag"
    acts_on_boundary = False

    def __init__(self, spaces: Spaces, coefficients: np.ndarray) -> None:
        self.spaces = spaces
        self.coefficients = coefficients

    @cached_property
    def form(self) -> ufl.Form:  # type: ignore[override]
        u = fd.TrialFunction(self.spaces.velocity)
        v = fd.TestFunction(self.spaces.velocity)
        return inside(self.spaces, self.spaces.on_cells(self.coefficients) * dot(u, v), 2)

    def evaluate(self, dofs: FacetDofs) -> Operator:
        if dofs.order == 2:
            return evaluated(dofs, fd.Tensor(self.form), self.name)
        return MatrixFreeKernel(dofs.topology, ["mass"], self.coefficients)

    def ingredients(self) -> Iterator[Any]:
        return iter((self.name, self.coefficients))


def navier_slip(spaces: Spaces, friction: fd.Function) -> Term:
    """(friction û, v̂) on the boundary, where friction is the viscosity over the slip length."""
    u_hat = fd.TrialFunction(spaces.facet_velocity)
    v_hat = fd.TestFunction(spaces.facet_velocity)
    work = dot(spaces.tangents * u_hat, spaces.tangents * v_hat)
    return Term("the slip", friction * work * fd.ds(degree=3 * spaces.order - 2))
