"""Inertia: ρ (frequency · u + (∇u) w) for a divergence-free wind w, upwinded as in DG."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.forms import inside, jump
from mcsflow.discretisation.operators.a_block import Operator
from mcsflow.discretisation.operators.assembled import FormAction
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.discretisation.spaces import Spaces
from mcsflow.physics.term import Deferred, Term, evaluated


@dataclass(frozen=True, eq=False)
class Convection(Term):
    """The term for the wind with these `unknowns` on each owned facet.

    Attributes:
        frequency: the weight of the new velocity in the time derivative, or zero.
        backflow: on each owned facet, the share θ of the backflow term. It is zero inside.
        data: the given velocity on the boundary, or None for zero.
        is_newtons: whether this is the derivative of the term at u = w, where w follows u.
    """

    dofs: FacetDofs
    density: float
    shift: float
    unknowns: np.ndarray
    backflow: np.ndarray
    data: Expr | None = None
    is_newtons: bool = False

    name = "the inertia"
    acts_on_boundary = True

    @cached_property
    def wind(self) -> fd.Function:
        return self.dofs.velocity(self.unknowns)

    @property
    def spaces(self) -> Spaces:
        return self.dofs.spaces

    @property
    def rule(self) -> dict[str, int]:
        """That on facets, which is exact where the wind crosses one way."""
        return {"degree": 3 * self.dofs.order}

    def convection(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """(∇u w, v), and where w enters a cell, |w·n| times u's jump from upstream."""
        between = dot(ufl.jump(u), ufl.jump(self._entering(w) * v))
        return self._carried(w, u, v) + between * fd.dS(**self.rule) + self._on_boundary(w, u, v)

    def _carried(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        return inside(self.spaces, fd.Constant(self.density) * dot(grad(u) * w, v), 2)

    def _on_boundary(self, w: Expr, u: Expr, v: Expr) -> ufl.Form:
        """Upstream there is no tangential velocity but the load's.

        The backflow term θ/2 |w·n| (u·n, v·n) cancels the share θ of the energy that u·n brings.
        """
        n = fd.FacetNormal(self.spaces.mesh)
        theta = self.spaces.on_facets(self.backflow)
        normal = dot(u, n) * dot(v, n)
        return self._entering(w) * (dot(u, v) - normal + theta / 2 * normal) * fd.ds(**self.rule)

    def _entering(self, w: Expr) -> Expr:
        """ρ max(−w·n, 0)."""
        n = fd.FacetNormal(self.spaces.mesh)
        return fd.Constant(self.density) * ufl.max_value(-dot(w, n), 0)

    def _mass(self, u: Expr, v: Expr) -> ufl.Form:
        return inside(self.spaces, fd.Constant(self.density * self.shift) * dot(u, v), 2)

    @cached_property
    def form(self) -> ufl.Form:  # type: ignore[override]
        w = self.wind
        space = self.spaces.velocity
        u = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        if self.is_newtons:
            return self._mass(u, v) + fd.derivative(self.convection(w, w, v), w, u)
        return self._mass(u, v) + self.convection(w, u, v)

    @cached_property
    def preconditioning_form(self) -> fd.slate.TensorBase:  # type: ignore[override]
        """Upwinded through û, which couples no more facets than the viscous term does.

        It would not do as the term itself, since it acts like an added viscosity.
        """
        w = self.wind
        spaces = self.spaces
        (u, u_hat, *_), (v, v_hat, *_) = (
            f(spaces.kinematic) for f in (fd.TrialFunctions, fd.TestFunctions)
        )
        tested = self._entering(-w) * spaces.tangents * v_hat - self._entering(w) * v
        between = dot(jump(spaces, u, u_hat), tested)("+") * fd.dS(**self.rule)
        return fd.Tensor(
            self._mass(u, v) + self._carried(w, u, v) + between + self._on_boundary(w, u, v)
        )

    @cached_property
    def load(self) -> ufl.Form | None:  # type: ignore[override]
        if self.data is None:
            return None
        return self._given(fd.TestFunction(self.spaces.velocity))

    def _given(self, v: Expr) -> ufl.Form:
        n = fd.FacetNormal(self.spaces.mesh)
        return self._entering(self.wind) * dot(self.data, v - dot(v, n) * n) * fd.ds(**self.rule)

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        work = self._on_boundary(self.wind, state[0], motion[0])
        return list((work if self.data is None else work - self._given(motion[0])).integrals())

    def evaluate(self, dofs: FacetDofs) -> Operator:
        return Upwind(self) if dofs.order == 1 else FormAction(dofs, lambda: self.form, self.name)

    def evaluate_stand_in(self, dofs: FacetDofs, summand: Operator) -> Operator:
        if isinstance(summand, Upwind):
            return summand.compact
        return cast(
            Operator, Deferred(lambda: evaluated(dofs, self.preconditioning_form, self.name))
        )

    def ingredients(self) -> Iterator[Any]:
        numbers = (self.density, self.shift, self.is_newtons)
        return iter((self.name, numbers, self.unknowns, self.backflow))


class Upwind(FormAction):
    """The product in closed form, at order 1."""

    def __init__(self, term: Convection) -> None:
        super().__init__(term.dofs, lambda: term.form, term.name)
        self.topology = topology = term.dofs.topology
        facets = topology.facets
        own = np.column_stack(
            [term.unknowns[:, term.dofs.normal], facets.cell_counts - 1, term.backflow]
        )
        data = facets.with_halo(own)[facets.of_cells]
        data = np.hstack([data[..., :3].reshape(-1, 12), data[..., 3], data[..., 4]])
        density = np.full(len(data), term.density)
        self.compact = MatrixFreeKernel(
            topology, ["transport"], density, [term.shift], data, is_symmetric=False
        )
        self.library = kernels.library(topology.comm, "transport", "loops", "upwind")
        self.wind_jumps = None
        if term.is_newtons:
            with self.compact.with_halo(term.unknowns, np.empty_like(term.unknowns)) as (w, _):
                self.wind_jumps = self._jumps(np.ones((facets.total, 6)), w)

    def _jumps(self, scale: np.ndarray, x: Any) -> np.ndarray:
        facets = self.topology.facets
        jumps = np.zeros((facets.total, 6))
        self.library.call("add_jumps", self.compact.cells, scale, x, jumps)
        own = jumps[: facets.owned]
        halo = jumps[facets.owned :]
        facets.exchange.reduce(halo, own)
        facets.exchange.broadcast(own, halo)
        return jumps

    def _add(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        with self.compact.with_halo(x, y) as (source, target):
            jumps = self._jumps(scale, source), self.wind_jumps
            self.library.call("convect", self.compact.cells, scale, source, *jumps, target)
