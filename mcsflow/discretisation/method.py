"""The method that discretises the viscous term: one of the paper's two, or a user's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.backend.internals import allow_empty_ranks, ingredients
from mcsflow.backend.progress import notice_if_slow
from mcsflow.common.coefficients import number
from mcsflow.common.errors import InputError
from mcsflow.discretisation import forms, hdg, mcs
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.discretisation.spaces import Spaces, on_mesh

METHODS = ("mcs", "hdg")
# Because |(ε n)_t|² ≤ |ε|² / 2, the penalties 6 and 10 are enough on any straight tetrahedron.
# Order 2 has a margin for curved cells and for a viscosity that varies within them.
ALPHA = {1: 6.0, 2: 15.0}

Definition = Callable[[Spaces, Expr], fd.slate.TensorBase]
"""A method: its A-block on `spaces.kinematic`, for the ν of each cell."""


@dataclass(frozen=True)
class Method:
    """`name` is "mcs", "hdg" or "own". `alpha` is the present value of HDG's penalty."""

    name: str
    define: Definition
    alpha: float = ALPHA[1]

    @classmethod
    def chosen(cls, method: Any, alpha: Any, order: int = 1) -> "Method":
        """The method that a user's arguments stand for."""
        if not callable(method) and not (isinstance(method, str) and method in METHODS):
            raise InputError(
                f"The method is {method!r}: use 'mcs' or 'hdg', or a function of (spaces, nu) "
                "that returns a Slate tensor."
            )
        value = ALPHA[order] if alpha is None else number(alpha, "alpha")
        if value <= 0:
            raise InputError(
                f"alpha is {value:g}: it must be positive; {ALPHA[order]:g} is always enough."
            )
        if method == "hdg":
            return cls("hdg", lambda spaces, nu: hdg.a_block(spaces, nu, fd.Constant(value)), value)
        return cls("mcs", mcs.a_block) if method == "mcs" else cls("own", method)

    @property
    def is_built_in(self) -> bool:
        return self.name in METHODS

    @property
    def title(self) -> str:
        """The name in messages."""
        return self.name.upper() if self.is_built_in else "the method"

    @property
    def needs_mean_penalty(self) -> bool:
        """Whether stretched cells need the mean penalty. HDG's own penalty does that work."""
        return self.name == "mcs"

    def tensor(self, spaces: Spaces, nu: Expr, grad_div: float = 0.0) -> fd.slate.TensorBase:
        """The method's A-block, plus grad_div · ν (div u, div v)."""
        tensor = self.define(spaces, nu)
        arguments = tensor.arguments() if isinstance(tensor, fd.slate.TensorBase) else ()
        if [argument.function_space() for argument in arguments] != [spaces.kinematic] * 2:
            found = "a UFL form" if isinstance(tensor, ufl.Form) else "something else"
            raise InputError(
                "A method must return a Slate tensor, such as Tensor(form), with a trial and a "
                f"test function in spaces.kinematic, and this one returns {found}."
            )
        if grad_div or spaces.order == 2:  # There one slow compilation serves both solvers.
            tensor += fd.Tensor(forms.grad_div(spaces, fd.Constant(grad_div) * nu))
        return tensor

    def ingredients(self, spaces: Spaces, nu: Callable[[], Expr]) -> Iterator[Any]:
        """All that the method depends on now. Only a user's own needs its form built for that."""
        if self.is_built_in:
            return iter((self.name, self.alpha))
        return ingredients(self.tensor(spaces, nu()))


def stress(
    method: str, order: int, nu: np.ndarray, state: fd.Function, mesh: fd.MeshGeometry
) -> fd.Function:
    """MCS's own stress, and for any other method ν ε(u), from the samples of ν. Collective.

    `mesh` has the coordinates that the solve had.
    """
    spaces = Spaces(mesh, order)
    allow_empty_ranks(mesh)
    with notice_if_slow(mesh.comm, "Running the kernel of the stress"):
        recover = mcs.stress if method == "mcs" else hdg.stress
        return recover(spaces, positive_field(spaces, nu).expression, on_mesh(state, mesh))
