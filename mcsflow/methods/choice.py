"""The viscous term: by one of the paper's two methods, or by a user's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl

from mcsflow.common.coefficients import number
from mcsflow.common.errors import InputError
from mcsflow.common.internals import allow_empty_ranks
from mcsflow.common.progress import notice_if_slow
from mcsflow.meshes.topology import Topology
from mcsflow.methods import forms, hdg, mcs
from mcsflow.methods.closed import ClosedForm
from mcsflow.methods.operators import Summand
from mcsflow.methods.spaces import Spaces, on_mesh
from mcsflow.methods.stored import cell_matrices
from mcsflow.methods.terms import Term

METHODS = ("mcs", "hdg")
ALPHA = 6.0  # enough on any tetrahedron, because |(ε n)_t|² ≤ |ε|² / 2

Definition = Callable[[Spaces, fd.Function], fd.slate.TensorBase]
"""A method: its A-block on `spaces.kinematic`, for the ν of each cell."""


@dataclass(frozen=True)
class Method:
    """`name` is "mcs", "hdg" or "own". `alpha` is the present value of HDG's penalty."""

    name: str
    define: Definition
    alpha: float = ALPHA

    @classmethod
    def chosen(cls, method: Any, alpha: Any) -> "Method":
        """The method that a user's two arguments stand for."""
        if not callable(method) and not (isinstance(method, str) and method in METHODS):
            raise InputError(
                f"The method is {method!r}: use 'mcs' or 'hdg', or a function of (spaces, nu) "
                "that returns a Slate tensor."
            )
        value = ALPHA if alpha is None else number(alpha, "alpha")
        if value <= 0:
            raise InputError(
                f"alpha is {value:g}: it must be positive; {ALPHA:g} is always enough."
            )
        if method == "hdg":
            return cls("hdg", lambda spaces, nu: hdg.a_block(spaces, nu, fd.Constant(value)), value)
        return cls("mcs", mcs.a_block) if method == "mcs" else cls("own", method)


class Viscous(Term):
    """A method's A-block, plus grad_div · ν (div u, div v).

    If it may be `fast`, one of the paper's is evaluated in closed form, and its form never built.
    """

    acts_on_boundary = False

    def __init__(
        self, spaces: Spaces, method: Method, nu: np.ndarray, grad_div: float = 0, fast: bool = True
    ) -> None:
        self.spaces, self.method, self.nu, self.grad_div = spaces, method, nu, grad_div
        self.name = "the method" if method.name == "own" else method.name.upper()
        self.fast = fast and method.name in METHODS

    @cached_property
    def form(self) -> fd.slate.TensorBase:  # type: ignore[override]
        spaces, nu = self.spaces, self.spaces.on_cells(self.nu)
        tensor = self.method.define(spaces, nu)
        arguments = tensor.arguments() if isinstance(tensor, fd.slate.TensorBase) else ()
        if [argument.function_space() for argument in arguments] != [spaces.kinematic] * 2:
            found = "a UFL form" if isinstance(tensor, ufl.Form) else "something else"
            raise InputError(
                "A method must return a Slate tensor, such as Tensor(form), with a trial and a "
                f"test function in spaces.kinematic, and this one returns {found}."
            )
        if self.grad_div:
            tensor += fd.Tensor(forms.grad_div(spaces, fd.Constant(self.grad_div) * nu))
        return tensor

    def evaluate(self, topology: Topology) -> Summand:
        if not self.fast:
            return super().evaluate(topology)
        constants = (self.method.alpha, self.grad_div)
        return ClosedForm(topology, [self.method.name, "viscous"], self.nu, constants)

    def cell_products(self, topology: Topology) -> Callable[[np.ndarray], np.ndarray]:
        """What gives each cell's share of the product with an x that has the copies too."""
        if self.fast:
            return cast(ClosedForm, self.evaluate(topology)).on_cells
        matrices = cell_matrices(self.spaces, self.form)(slice(None)).reshape(-1, 4, 6, 4, 6)
        return lambda x: np.einsum("cijkl,ckl->cij", matrices, x[topology.facets.of_cells])

    def ingredients(self) -> Iterator[Any]:
        if self.method.name in METHODS:
            return iter((self.method.name, self.nu, self.method.alpha, self.grad_div))
        return super().ingredients()


def stress(
    method: str, viscosity: np.ndarray, state: fd.Function, mesh: fd.MeshGeometry
) -> fd.Function:
    """MCS's own stress, and for any other method 2 viscosity ε(u), on the mesh of the solve."""
    spaces = Spaces(mesh)
    allow_empty_ranks(mesh)
    with notice_if_slow(mesh.comm, "Running the kernel of the stress"):
        recover = (mcs if method == "mcs" else hdg).stress
        return recover(spaces, 2 * spaces.on_cells(viscosity), on_mesh(state, mesh))
