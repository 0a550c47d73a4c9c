"""Convection with the time derivative, ρ (shift · u + (∇u) w), upwinded as in DG methods.

The wind w is divergence-free. It is the flow u itself, or in a short time step its extrapolation.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.dofs import Transport
from mcsflow.discretisation.forms import inside, jump
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.discretisation.operators.base import Operator
from mcsflow.discretisation.operators.form_action import FormAction
from mcsflow.discretisation.operators.rank_one import RankOne
from mcsflow.physics.backflow import Backflow, Weights
from mcsflow.physics.term import Term, TermData, Wind


class Convection(Term):
    """Its A is Picard's operator, in which the wind is frozen."""

    name = "the convection"
    role = Role.CONVECTION
    wind: Wind

    def __init__(self, data: TermData) -> None:
        super().__init__(data)
        step = data.step
        extrapolated = step.wind if step else None
        self.is_linear = extrapolated is not None
        unknowns = data.x_with_bcs if extrapolated is None else extrapolated
        self.wind = Wind(data.materials.density, step.shift if step else 0.0, unknowns)
        self.n = fd.FacetNormal(self.spaces.mesh)
        self.rule = {"degree": 3 * self.spaces.order}  # It is exact where the wind crosses one way.

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return data.convects

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        form = self._convection(self._w if self.is_linear else u, u, v)
        return form if self.load_form is None else form - self.load_form

    def _convection(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """ρ (shift · u + (∇u) w, v), and where w enters a cell, ρ |w·n| (u − u_upstream, v)."""
        upwind = dot(ufl.jump(u), ufl.jump(self._entering(w) * v)) * fd.dS(**self.rule)
        boundary = self._on_boundary(self._backflow.weights, w, u, v)
        return self._in_cells(w, u, v) + upwind + boundary

    def _in_cells(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        acceleration = fd.Constant(self.wind.shift) * u + grad(u) * w
        return inside(self.spaces, self.data.model.density * dot(acceleration, v), 2)

    def _on_boundary(self, weights: Weights, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """The backflow term of `backflow.py`. With τ = 1, u_t is upwinded against the load's."""
        tau = self.spaces.on_facets(weights.tangential, Derived.TANGENTIAL_BACKFLOW)
        tangential = tau * (dot(u, v) - dot(u, self.n) * dot(v, self.n))
        upwind = self._entering(w) * tangential * fd.ds(**self.rule)
        return upwind + self._on_normal(weights.normal, w, u, v)

    def _on_normal(self, theta: np.ndarray, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """θ/2 ρ |w·n| (u·n, v·n), which cancels the share θ of the energy that u·n brings in."""
        share = self.spaces.on_facets(theta, Derived.NORMAL_BACKFLOW)
        normal = share / 2 * dot(u, self.n) * dot(v, self.n)
        return self._entering(w) * normal * fd.ds(**self.rule)

    def _entering(self, w: Expr) -> Expr:
        """ρ max(−w·n, 0)."""
        return self.data.model.density * ufl.max_value(-dot(w, self.n), 0)

    @cached_property
    def _w(self) -> fd.Function:
        return self.dofs.velocity(self.wind.unknowns, fd.Function(self.space, name=Derived.WIND))

    @property
    def _backflow(self) -> Backflow:
        assert self.data.backflow is not None
        return self.data.backflow

    @cached_property
    def bilinear_form(self) -> ufl.Form:
        return self._convection(self._w, fd.TrialFunction(self.space), fd.TestFunction(self.space))

    @cached_property
    def load_form(self) -> ufl.Form | None:
        """ρ |w·n| (g_t, v) where the velocity g is given. So is w·n there: it has no derivative."""
        return self._of_given_velocity(fd.TestFunction(self.space))

    def _of_given_velocity(self, v: Expr) -> ufl.Form | None:
        if (given := self.data.model.given_velocity) is None:
            return None
        tangential = dot(given, v - dot(v, self.n) * self.n)
        return self._entering(self._w) * tangential * fd.ds(**self.rule)

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        """As for any term. But each time step asks for it, and does not need the whole form."""
        u = state[0]
        v = motion[0]
        form = self._on_boundary(self._backflow.weights, self._w if self.is_linear else u, u, v)
        load = self._of_given_velocity(v)
        return list((form if load is None else form - load).integrals())

    def _hybrid_form(self, weights: Weights) -> fd.slate.TensorBase:
        """The preconditioning form. It upwinds through û, so it couples only one cell's facets.

        It would not do as the term itself, since it acts like an added viscosity.
        """
        w = self._w
        u, u_hat, *_ = fd.TrialFunctions(self.spaces.kinematic)
        v, v_hat, *_ = fd.TestFunctions(self.spaces.kinematic)
        tested = self._entering(-w) * self.spaces.tangents * v_hat - self._entering(w) * v
        upwind = dot(jump(self.spaces, u, u_hat), tested)("+") * fd.dS(**self.rule)
        boundary = self._on_boundary(weights, w, u, v)
        return fd.Tensor(self._in_cells(w, u, v) + upwind + boundary)

    def summand(self) -> Summand:
        picard = FormAction(self.dofs, lambda: self.bilinear_form, self.name)
        return self._summand(picard)

    def jacobian(self, summand: Summand) -> list[Summand]:
        if self.is_linear:
            return [summand]
        plain = FormAction(self.dofs, lambda: self.jacobian_form, self.name)
        newton = self._summand(plain, follows_flow=True)
        return [newton, *self._through_backflow()]

    def _summand(self, plain: FormAction, follows_flow: bool = False) -> Summand:
        """The operator, and the preconditioner's.

        In steady flow that has the whole backflow term. With less it would be indefinite where
        fluid enters, and the smoother would amplify errors there.
        """
        dofs = self.dofs
        backflow = self._backflow
        use_kernels = self.data.options.use_kernels
        transport = partial(Transport, self.wind.density, self.wind.shift, self.wind.unknowns)

        def preconditioner() -> Operator:
            coercive = backflow.weights if self.data.step else backflow.whole
            fast = use_kernels and dofs.hybrid_convection_operator(transport(*coercive))
            return fast or operator_of(dofs, self._hybrid_form(coercive), self.name)

        if not use_kernels:
            return Summand(self.role, plain, preconditioner)
        operator = dofs.convection_operator(plain, transport(*backflow.weights, follows_flow))
        return Summand(self.role, operator, preconditioner)

    def _through_backflow(self) -> Iterator[Summand]:
        """∂R/∂θ (dθ/dx)ᵀ, for each opening whose share θ of the backflow term follows the flow."""
        v = fd.TestFunction(self.space)
        for marker, gradient in self._backflow.gradients():
            by_theta = self.dofs.load(self._on_normal(marker, self._w, self._w, v))[0]
            yield Summand(self.role, RankOne(self.dofs.comm, by_theta, gradient))

    def ingredients(self) -> Iterator[Any]:
        wind = self.wind
        return iter((wind.density, wind.shift, wind.unknowns, *self._backflow.weights))
