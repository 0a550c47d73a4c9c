"""The viscous term: by one of the paper's two methods, or by a user's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.backend.internals import allow_empty_ranks
from mcsflow.backend.progress import notice_if_slow
from mcsflow.common.coefficients import number
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.discretisation import forms, hdg, mcs
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import Operator
from mcsflow.discretisation.operators.assembled import require_overlap
from mcsflow.discretisation.operators.element_matrices import ElementMatrices, slate_matrices
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.discretisation.second_order import SecondOrder
from mcsflow.discretisation.spaces import Spaces, checked_order, on_mesh
from mcsflow.meshes.topology import Topology
from mcsflow.physics.term import Term
from mcsflow.physics.terms.penalties import mean_penalty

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


class Viscous(Term):
    """A method's A-block, plus grad_div · ν (div u, div v).

    At order 2, log(ν) may have a linear `variation` in each cell, given at its corners. At order 1,
    if it may be `fast`, one of the paper's is evaluated in closed form, and its form never built.
    """

    acts_on_boundary = False

    def __init__(
        self,
        spaces: Spaces,
        method: Method,
        nu: np.ndarray,
        grad_div: float = 0,
        fast: bool = True,
        variation: np.ndarray | None = None,
    ) -> None:
        self.spaces = spaces
        self.method = method
        self.nu = nu
        self.grad_div = grad_div
        self.name = "the method" if method.name == "own" else method.name.upper()
        self.fast = fast and method.name in METHODS and spaces.order == 1
        self.variation = variation

    @cached_property
    def form(self) -> fd.slate.TensorBase:  # type: ignore[override]
        spaces = self.spaces
        nu = coefficient(self.spaces, self.nu, self.variation)
        tensor = self.method.define(spaces, nu)
        arguments = tensor.arguments() if isinstance(tensor, fd.slate.TensorBase) else ()
        if [argument.function_space() for argument in arguments] != [spaces.kinematic] * 2:
            found = "a UFL form" if isinstance(tensor, ufl.Form) else "something else"
            raise InputError(
                "A method must return a Slate tensor, such as Tensor(form), with a trial and a "
                f"test function in spaces.kinematic, and this one returns {found}."
            )
        if self.grad_div or spaces.order == 2:  # where one kernel is to serve both solvers
            tensor += fd.Tensor(forms.grad_div(spaces, fd.Constant(self.grad_div) * nu))
        return tensor

    @property
    def _kind(self) -> tuple[str, float, float]:
        return self.method.name, self.method.alpha, self.grad_div

    def evaluate(self, dofs: FacetDofs) -> Operator:
        if self.fast:
            constants = (self.method.alpha, self.grad_div)
            return MatrixFreeKernel(
                dofs.topology, [self.method.name, "viscous"], self.nu, constants
            )
        if self.variation is None and self._kind in dofs.unit_terms:
            return dofs.unit_terms[self._kind].times(self.nu)
        return super().evaluate(dofs)

    def ingredients(self) -> Iterator[Any]:
        if self.method.name in METHODS:
            return iter((self._kind, self.nu, self.variation))
        return super().ingredients()


def order_on(topology: Topology, order: Any) -> int:
    """The user's order, if it suits the mesh."""
    if checked_order(order) == 1 and topology.is_curved:
        raise InputError(
            "The mesh has curved cells, and order 1 needs straight ones: use order=2, or "
            "--order 2, or a mesh with linear coordinates."
        )
    return int(order)


def condensed_dofs(
    topology: Topology, method: Method, grad_div: float, stabilised: bool = False
) -> SecondOrder:
    """That of order 2 for a method. It keeps the cell matrices, which serve any constant ν."""
    require_overlap(topology, "order 2")
    dofs = SecondOrder(topology)
    unit = Viscous(dofs.spaces, method, np.ones_like(topology.volumes), grad_div)
    matrices = slate_matrices(dofs, unit.form, f"{unit.name} at order 2")
    held = matrices
    if stabilised and method.name == "mcs":  # which alone would hardly resist a bubble
        penalty = mean_penalty(dofs.spaces, topology, unit.nu)
        held = matrices + slate_matrices(dofs, penalty.form, penalty.name)
    try:
        dofs.condense(held)
        fault = None
    except np.linalg.LinAlgError:
        fault = "The method is singular inside a cell: check that it is stable at order 2."
    refuse(topology.comm, fault)
    if method.name in METHODS:
        dofs.unit_terms = {unit._kind: ElementMatrices(dofs, matrices, [0, 1])}
    return dofs


def coefficient(spaces: Spaces, values: np.ndarray, variation: np.ndarray | None) -> Expr:
    """A positive coefficient, from a value for each cell and the `variation` of its logarithm."""
    if spaces.order == 1:
        return spaces.on_cells(values)
    logarithms = np.zeros((len(values), 4)) if variation is None else variation
    return spaces.on_cells(values) * ufl.exp(spaces.at_corners(logarithms))


def stress(
    method: str,
    viscosity: np.ndarray,
    variation: np.ndarray | None,
    state: fd.Function,
    mesh: fd.MeshGeometry,
) -> fd.Function:
    """MCS's own stress, and for any other method 2 viscosity ε(u), on the mesh of the solve."""
    spaces = Spaces(mesh, state.subfunctions[0].ufl_element().embedded_superdegree)
    allow_empty_ranks(mesh)
    with notice_if_slow(mesh.comm, "Running the kernel of the stress"):
        recover = (mcs if method == "mcs" else hdg).stress
        return recover(spaces, 2 * coefficient(spaces, viscosity, variation), on_mesh(state, mesh))
