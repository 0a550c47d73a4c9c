"""The equations with their terms evaluated at one state: the residual and the Jacobian there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.shear_thinning import ShearThinning
from mcsflow.physics.state import State
from mcsflow.physics.term import TermData
from mcsflow.physics.terms import terms_at
from mcsflow.physics.viscosity_jacobian import ViscosityJacobian

if TYPE_CHECKING:
    from mcsflow.physics.equations import FlowEquations


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual's `values`, and the two sides of the momentum equation without the pressure.

    Attributes:
        internal: A x, with the boundary values in x.
        external: the loads, including the terms' own.
    """

    values: State
    internal: np.ndarray
    external: np.ndarray


class Linearisation:
    """Each term as A x − b. For linear equations that holds at every state. Collective.

    Attributes:
        law: the viscosity's state, if it follows the flow.
        block, factor: the sum of the terms' A is `factor` times `block`, whose summands are in the
            order of the `terms`.
    """

    def __init__(
        self, equations: "FlowEquations", data: TermData, law: ShearThinning | None
    ) -> None:
        self.equations = equations
        self.data = data
        self.law = law
        self.terms = terms_at(data)
        cache = equations.problem.operators
        factor = cache.factor_of(data.nu) if self._scales else None
        self.factor = factor or 1.0
        self._nu = cache.nu if factor and cache.nu else data.nu
        evaluated = terms_at(replace(data, nu=self._nu)) if factor else self.terms
        self.block = cache.evaluate(evaluated, self._nu)

    @cached_property
    def _scales(self) -> bool:
        """Whether all of A is proportional to ν."""
        model = self.data.model
        return not (model.has_law or model.convects) and all(
            term.is_linear and term.scales_with_viscosity for term in self.terms
        )

    # The residual

    @cached_property
    def uncertainty(self) -> np.ndarray | None:
        """The forces by which the data may be off, if they are themselves results of a solve."""
        return None

    def residual(self, state: State) -> Residual:
        """R = (A x + Bᵀ p + Q P − f, B x, P − R Qᵀ x − c), where x has its boundary values."""
        equations = self.equations
        x = equations.load.with_bcs(self.data.dofs, state.kinematic)
        internal = self.internal_forces(x)
        external = equations.load.forces(self.data.dofs)
        self._add_loads(external, tuple(Role))
        values = state.like(outlets=-equations.relation.offset)
        np.subtract(internal, external, out=values.kinematic)
        self.picard.add_constraints(state, x, values)
        return Residual(values, internal, external)

    def internal_forces(self, x: np.ndarray, roles: Sequence[Role] = tuple(Role)) -> np.ndarray:
        """A x, for the terms with these roles."""
        forces = self.block.only(*roles).product(x)
        forces *= self.factor
        return forces

    def term_forces(self, x: np.ndarray, roles: Sequence[Role]) -> np.ndarray:
        """A x − b, for the terms with these roles."""
        forces = self.internal_forces(x, roles)
        self._add_loads(forces, roles, -1)
        return forces

    def _add_loads(self, f: np.ndarray, roles: Sequence[Role], sign: int = 1) -> None:
        for term in self.terms:
            if term.role in roles and term.load is not None:
                f += sign * term.load[0]

    def inner_residual(self, x: np.ndarray) -> np.ndarray:
        """f − A x on the inner velocities of each cell, which static condensation has removed."""
        dofs = self.data.dofs
        residual = self.equations.load.inner.copy()
        for term, summand in zip(self.terms, self.block.summands, strict=True):
            if (forces := summand.operator.inner_forces(x)) is not None:
                residual -= self.factor * forces
            elif term.space == dofs.spaces.velocity:
                residual -= dofs.load(fd.action(term.bilinear_form, dofs.velocity(x)))[1]
            if term.load is not None:
                residual += term.load[1]
        return residual

    # The Jacobian

    @cached_property
    def picard(self) -> Jacobian:
        """The matrix with the viscosity and the wind frozen. It is exact for linear equations."""
        return self._jacobian_of(self.block.summands)

    def jacobian(self) -> Jacobian:
        """The exact derivative of the residual."""
        summands = self._term_jacobians()
        if self.law is not None:
            exact = ViscosityJacobian(self.law, self.terms, self.block)
            summands.append(Summand(Role.FRICTION, exact, self.law.symmetric_jacobian))
        return self._jacobian_of(summands)

    def damped_jacobian(self, weights: np.ndarray | float) -> Jacobian:
        """The cheaper and more robust matrix of Newton's method.

        It has a thinning law's derivative times the `weights` of `ShearThinning.weights_after`.
        That derivative is the exact one where the symmetric formula is not: at order 2, and if more
        than the viscous term follows ν, as the penalties and a slip length do.
        """
        summands = self._term_jacobians()
        if self.law is not None:
            symmetric = self.law.symmetric_jacobian(weights)
            more = any(t.scales_with_viscosity and t.role is not Role.VISCOUS for t in self.terms)
            if more or self.data.dofs.spaces.order > 1:
                exact = ViscosityJacobian(self.law, self.terms, self.block, weights)
                summands.append(Summand(Role.FRICTION, exact, lambda: symmetric))
            else:
                summands.append(Summand(Role.FRICTION, symmetric))
        return self._jacobian_of(summands)

    def _term_jacobians(self) -> list[Summand]:
        pairs = zip(self.terms, self.block.summands, strict=True)
        return [part for term, own in pairs for part in term.jacobian(own)]

    def _jacobian_of(self, summands: Sequence[Summand]) -> Jacobian:
        wind = next((term.wind for term in self.terms if term.wind), None)
        return Jacobian(
            problem=self.equations.problem,
            block=self.block.with_summands(summands),
            factor=self.factor,
            resistances=self.equations.relation.resistance,
            nu=self._nu.means,
            wind=wind,
            is_fixed=self._scales and self.data.model.has_uniform_viscosity,
        )
