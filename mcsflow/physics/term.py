"""A term of the momentum equation is a residual form. All else follows from that form."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.core.expr import Expr

from mcsflow.backend.internals import ingredients
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.dofs import FacetDofs, Form
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.discretisation.operators.base import Operator
from mcsflow.discretisation.positive_fields import PositiveField
from mcsflow.physics.backflow import Backflow
from mcsflow.physics.loads import Load
from mcsflow.physics.roots import with_finite_derivative
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import Model


@dataclass(frozen=True, eq=False)
class TermOptions:
    """What the solver asks of the terms.

    Attributes:
        penalty_weights: those of the penalties for stretched cells, or None if there are none.
        grad_div: the weight of ν (div u, div v), which changes no solution.
        use_kernels: whether C kernels take the place of the forms, where there are any.
    """

    penalty_weights: np.ndarray | None = None
    grad_div: float = 0.0
    use_kernels: bool = False

    @property
    def stabilised(self) -> bool:
        return self.penalty_weights is not None


@dataclass(frozen=True, eq=False)
class TermData:
    """All that a term may depend on, at one state of the flow.

    A form gets its gradients through the UFL of the `model`, through `nu` and through `drag`. The
    plain numbers in `materials` are for kernels.

    Attributes:
        nu: ν, twice the viscosity, at this state. A form that holds `nu.mean` or `nu.expression`
            gets its derivative through a law with no further code.
        step: None for steady flow.
        unknowns: the facets' unknowns without their boundary values, or None for rest.
        backflow: the weights of the backflow term, once the terms are to be evaluated.
    """

    model: Model
    dofs: FacetDofs
    options: TermOptions
    method: Method
    materials: Materials
    nu: PositiveField
    load: Load
    step: TimeStep | None
    convects: bool
    unknowns: np.ndarray | None
    backflow: Backflow | None = None

    @cached_property
    def x_with_bcs(self) -> np.ndarray:
        return self.load.with_bcs(self.dofs, self.unknowns)

    @cached_property
    def drag(self) -> fd.Function:
        """The drag of each cell, for forms. There must be one."""
        return self.dofs.spaces.on_cells(np.asarray(self.materials.drag), Derived.DRAG)


@dataclass(frozen=True, eq=False)
class Wind:
    """What the preconditioner must know of a term that convects: ρ (shift · u + (∇u) w)."""

    density: float
    shift: float
    unknowns: np.ndarray


class Term(ABC):
    """A term R(u; v), at the state in `data`. A new one needs only `applies` and `residual`.

    The solvers see it as A x − b, which equals R at that state. For a linear term A and b are its
    two sides. For any other, A is its Jacobian.

    Attributes:
        name: for messages.
        role: whether its power is dissipation, and what the preconditioner makes of it.
        is_linear: whether, for a given ν, each integral of R is linear in u or lacks it. The
            default is safe, but takes Newton's method.
        scales_with_viscosity: whether R is proportional to ν. If all terms are, a uniform factor
            on the viscosity needs no new set-up.
        preconditioning_form: a bilinear form that couples fewer facets than A and acts alike on
            smooth flows, or None. It is Firedrake's `Jp`.
        wind: not None if the term convects.
    """

    name: str
    role: Role = Role.FRICTION
    is_linear: bool = False
    scales_with_viscosity: bool = False
    preconditioning_form: Form | None = None
    wind: Wind | None = None

    def __init__(self, data: TermData) -> None:
        self.data = data
        self.dofs = data.dofs
        self.spaces = data.dofs.spaces

    @classmethod
    @abstractmethod
    def applies(cls, data: TermData) -> bool:
        """Whether the equations have this term. All ranks must give the same answer."""

    @abstractmethod
    def residual(self, u: Expr, v: Expr) -> Form:
        """R(u; v), for the trial function u and the test function v in `space`.

        A UFL form need not be linear in u, and may couple a facet's two cells. What it has on `ds`
        counts as a force of the boundary. A Slate tensor must be bilinear, and lives on each cell.
        """

    @property
    def space(self) -> WithGeometry:
        """The kinematic space, or the factor of it on which the term acts."""
        return self.spaces.velocity

    # The forms that follow from the residual

    @cached_property
    def form(self) -> Form:
        """R in the trial and the test function."""
        return self.residual(fd.TrialFunction(self.space), fd.TestFunction(self.space))

    @cached_property
    def _state(self) -> fd.Function:
        return self.dofs.function(self.data.x_with_bcs, self.space)

    @cached_property
    def residual_form(self) -> Form:
        """R at the state, as a linear form or a Slate vector."""
        if not isinstance(self.form, ufl.Form):
            return self.form * fd.AssembledVector(self._state)
        at_state = ufl.replace(self.form, {fd.TrialFunction(self.space): self._state})
        return with_finite_derivative(at_state)

    @cached_property
    def jacobian_form(self) -> Form:
        """dR/du at the state, for the given ν."""
        if not self.is_linear:
            return expand_derivatives(fd.derivative(self.residual_form, self._state))
        return _with_arguments(self.form, 2) if isinstance(self.form, ufl.Form) else self.form

    @cached_property
    def bilinear_form(self) -> Form:
        """The form of A."""
        return self.jacobian_form

    @cached_property
    def load_form(self) -> ufl.Form | None:
        """The form of b, or None if that is zero."""
        if not self.is_linear:
            return fd.action(self.jacobian_form, self._state) - self.residual_form
        if isinstance(self.form, ufl.Form) and not (load := _with_arguments(self.form, 1)).empty():
            return -load
        return None

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        """The integrals of R over the boundary, for a flow and a test motion, each as (u, û)."""
        if not isinstance(self.form, ufl.Form):
            return []
        integrals = self.form.integrals_by_type("exterior_facet")
        factor = self.spaces.factors_of(self.form)[0]
        values = dict(zip(self.form.arguments(), (motion[factor], state[factor]), strict=True))
        return [ufl.replace(integral, values) for integral in integrals]

    # Their evaluation. A term may override it with a faster one.

    def operator(self) -> Operator:
        """A. Collective."""
        return operator_of(self.dofs, self.bilinear_form, self.name)

    def summand(self) -> Summand:
        """A, with what the preconditioner gets in its place. Collective."""
        if (form := self.preconditioning_form) is None:
            return Summand(self.role, self.operator())
        return Summand(self.role, self.operator(), lambda: operator_of(self.dofs, form, self.name))

    def jacobian(self, summand: Summand) -> list[Summand]:
        """dR/du for the given ν, where `summand` holds A. Collective."""
        return [summand]

    @cached_property
    def load(self) -> tuple[np.ndarray, np.ndarray] | None:
        """b on the facets' unknowns and on the cells' inner velocities, or None. Collective."""
        return None if self.load_form is None else self.dofs.load(self.load_form)

    def ingredients(self) -> Iterator[Any]:
        """All that A depends on, beside the mesh. A is evaluated again only if they change."""
        return ingredients(self.bilinear_form)


def _with_arguments(form: ufl.Form, count: int) -> ufl.Form:
    """The integrals that hold so many trial and test functions."""
    return ufl.Form([part for part in form.integrals() if len(extract_arguments(part)) == count])
