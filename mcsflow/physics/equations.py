"""The discrete equations, steady or for one time step, for the values that the data have now.

Σ terms(x) + Bᵀ p + Q P = f        momentum, for the facets' unknowns x
B x = 0                            continuity
P = c + R Qᵀ x                     the pressure P of each outlet, from its flux
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsflow.discretisation.method import Method
from mcsflow.discretisation.operators.a_block import Role
from mcsflow.discretisation.positive_fields import PositiveField, positive_field
from mcsflow.discretisation.shear_rate import ShearRate
from mcsflow.physics.backflow import Backflow, Power
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.linearisation import Linearisation
from mcsflow.physics.loads import Load
from mcsflow.physics.outlets import Relation
from mcsflow.physics.shear_thinning import RATE_FLOOR, ShearThinning, TypicalRate
from mcsflow.physics.state import State
from mcsflow.physics.term import TermData
from mcsflow.physics.terms import terms_at
from mcsflow.physics.time_step import TimeStep
from mcsflow.physics.yield_stress import yield_rate
from mcsflow.problems.materials import Materials, materials_of, viscosities


@dataclass(frozen=True, eq=False)
class FlowEquations:
    """`read` makes them. Every method is collective.

    Attributes:
        shear_rate: what measures the rate, if the viscosity follows it.
    """

    problem: DiscreteProblem
    method: Method
    materials: Materials
    load: Load
    relation: Relation
    step: TimeStep | None
    convects: bool
    shear_rate: ShearRate | None

    drives_itself = False
    """Whether the Jacobian has a summand with the role RESPONSE."""

    @classmethod
    def read(
        cls, problem: DiscreteProblem, method: Method, step: TimeStep | None = None
    ) -> "FlowEquations":
        """Evaluate and check the problem's data."""
        model = problem.model
        dofs = problem.dofs
        materials = materials_of(model, dofs)
        load = problem.loads.evaluate(materials, step)
        if step:
            load = load.plus(*dofs.momentum(materials.density, step.history))
        shear_rate = dofs.shear_rate(method, problem.options.use_kernels) if model.has_law else None
        relation = problem.outlets.relation(step)
        return cls(problem, method, materials, load, relation, step, model.convects, shear_rate)

    def residual(self, state: State) -> State:
        return self.linearise(state).residual(state).values

    def jacobian(self, state: State) -> Jacobian:
        """The exact derivative of `residual`."""
        return self.linearise(state).jacobian()

    def linearise(self, state: State | None = None) -> Linearisation:
        """Evaluate the terms at a state, or at rest."""
        unknowns = None if state is None else state.kinematic
        law = None
        if self.shear_rate is not None:
            x = self.load.with_bcs(self.problem.dofs, unknowns)
            law = ShearThinning(self.problem.model, self.shear_rate, x, self._least_rate)
        data = self._term_data(law.nu if law else self._nu, unknowns)
        if self.convects:
            data = replace(data, backflow=self._backflow(data, law))
        return self._linearisation(data, law)

    def _linearisation(self, data: TermData, law: ShearThinning | None) -> Linearisation:
        return Linearisation(self, data, law)

    def _backflow(self, data: TermData, law: ShearThinning | None) -> Backflow:
        """An extrapolated wind takes the last step's dissipation, and any other its own."""
        step = self.step
        wind = data.x_with_bcs if step is None or step.wind is None else step.wind

        def absorbed() -> Power:
            in_outlets, gradient = self.problem.outlets.power(self.relation, wind)
            if step is not None and step.wind is not None:
                return Power(step.dissipation + in_outlets)
            friction = Linearisation(self, replace(data, convects=False, step=None), law)
            forces = friction.term_forces(wind, tuple(Role))
            dissipation = self.problem.comm.allreduce(np.vdot(wind, forces))
            return Power(
                dissipation + in_outlets,
                lambda: gradient + forces + friction.jacobian().T.block.product(wind),
            )

        return Backflow(self.problem.model, wind, self.materials.density, absorbed)

    @cached_property
    def is_linear(self) -> bool:
        terms = terms_at(self._term_data(self._nu, None))
        return self.shear_rate is None and all(term.is_linear for term in terms)

    @property
    def has_implicit_convection(self) -> bool:
        """Whether the flow that is sought is also the wind."""
        return self.convects and (self.step is None or self.step.wind is None)

    def creeping(self, shear_rate: float) -> "FlowEquations":
        """Simpler equations for a first guess: the law at one rate, and no implicit convection."""
        viscosity = viscosities(self.problem.model, self.problem.dofs, shear_rate)
        return replace(
            self,
            materials=replace(self.materials, viscosity=viscosity),
            convects=self.convects and not self.has_implicit_convection,
            shear_rate=None,
        )

    def rest(self) -> State:
        """The state without flow, but on the boundary."""
        return self.problem.zeros().like(outlets=self.relation.offset)

    def with_bcs(self, state: State) -> np.ndarray:
        """The facets' unknowns with their boundary values."""
        return self.load.with_bcs(self.problem.dofs, state.kinematic)

    def typical_rate(self, state: State) -> float:
        """The typical shear rate of a flow, or zero if the viscosity does not depend on it."""
        if self.shear_rate is None:
            return 0.0
        return TypicalRate(self.shear_rate, self.with_bcs(state), self._least_rate).value

    @cached_property
    def _least_rate(self) -> float:
        """The least typical rate: that of a run so far, or the one whose floor is `yield_rate`."""
        of_law = yield_rate(self.problem.model, self.problem.dofs) / RATE_FLOOR
        return max(of_law, self.step.shear_rate if self.step else 0.0)

    @cached_property
    def _nu(self) -> PositiveField:
        return positive_field(self.problem.dofs.spaces, 2 * self.materials.viscosity)

    def _term_data(self, nu: PositiveField, unknowns: np.ndarray | None) -> TermData:
        return TermData(
            model=self.problem.model,
            dofs=self.problem.dofs,
            options=self.problem.options,
            method=self.method,
            materials=self.materials,
            nu=nu,
            load=self.load,
            step=self.step,
            convects=self.convects,
            unknowns=unknowns,
        )
