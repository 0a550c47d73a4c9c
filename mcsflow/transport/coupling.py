"""A flow whose data depend on the scalars that it carries.

The scalars' block of unknowns T is eliminated: for each flow x, their equations S(x, T) = 0 are
solved. What is left is an equation for the flow alone, R(x, T(x)) = 0, with the Jacobian

    ∂R/∂x − (∂R/∂T) (∂S/∂T)⁻¹ (∂S/∂x).

So the flow's own Newton's method, norm and preconditioner serve as they are, and its goal need not
weigh a force against a flux of heat. `solvers/bordered.py` solves with that Jacobian.
"""

import copy
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from mcsflow.common.parallel import largest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.physics.coefficient_derivatives import gather, scatter
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.linearisation import Linearisation
from mcsflow.physics.shear_thinning import ShearThinning
from mcsflow.physics.state import State
from mcsflow.physics.term import TermData
from mcsflow.solvers.bordered import Elimination
from mcsflow.transport.equations import ScalarEquations
from mcsflow.transport.feedback import Feedback
from mcsflow.transport.system import Group, ScalarSolve

ACCURACY = 1e-11  # of a scalar's greatest value: what round-off leaves of its solve


def coupled(equations: FlowEquations, scalars: ScalarSolve) -> FlowEquations:
    """The equations with the active scalars eliminated. Without any they stay as they are."""
    if (group := scalars.system.active) is None:
        return equations
    return CoupledEquations(**_entries(equations), scalars=scalars, group=group)


def _entries(equations: FlowEquations) -> dict:
    return {field.name: getattr(equations, field.name) for field in fields(FlowEquations)}


@dataclass(frozen=True, eq=False)
class CoupledEquations(FlowEquations):
    """`solved` has the scalars' equations in the flow for which the data were read, or None."""

    scalars: ScalarSolve
    group: Group
    solved: ScalarEquations | None = None

    is_linear = False
    drives_itself = True

    def linearise(self, state: State | None = None) -> Linearisation:
        """Solve for the scalars in this flow, and read the data again."""
        x = self.with_bcs(self.rest() if state is None else state)
        solved = self.scalars.follow(self.group, x)
        now = _entries(FlowEquations.read(self.problem, self.method, self.step))
        equations = CoupledEquations(**now, scalars=self.scalars, group=self.group, solved=solved)
        return FlowEquations.linearise(equations, state)

    def _linearisation(self, data: TermData, law: ShearThinning | None) -> Linearisation:
        return CoupledLinearisation(self, data, law)

    def creeping(self, shear_rate: float) -> FlowEquations:
        """The first guess takes the scalars as they are."""
        return FlowEquations(**_entries(self)).creeping(shear_rate)


class CoupledLinearisation(Linearisation):
    """Its derivatives read the scalars' fields, and so serve only until the next one is made."""

    equations: CoupledEquations
    _scales = False

    @cached_property
    def feedback(self) -> Feedback:
        return Feedback(self, self.equations.group)

    @cached_property
    def uncertainty(self) -> np.ndarray:
        group = self.equations.group
        fields = (terms.model.field for terms in group.members)
        sizes = np.array([largest(group.space.comm, abs(f.dat.data_ro)) for f in fields])
        return self.feedback.apply(ACCURACY * sizes[:, None] + group.space.zeros()[:, None])

    def _term_jacobians(self) -> list[Summand]:
        return [*super()._term_jacobians(), Summand(Role.RESPONSE, Response(self))]


class Response(Elimination):
    """−(∂R/∂T) (∂S/∂T)⁻¹ (∂S/∂x): how a change of the flow acts on it through the scalars."""

    def __init__(self, linearisation: CoupledLinearisation) -> None:
        assert linearisation.equations.solved is not None
        self.group = group = linearisation.equations.group
        self.equations = linearisation.equations.solved
        self.feedback = linearisation.feedback
        self.dofs = group.space.dofs
        self.of_wind = self.equations.by_flow()
        self.linear = group.solver_for(self.equations, transpose=False)
        options = self.linear.options
        self.rtol = options.rtol if "ksp_rtol" in options.given else TUNING.response_rtol

    @property
    def matrix(self) -> PETSc.Mat:
        return self.linear.matrix

    @property
    def scale(self) -> np.ndarray:
        return self.linear.scale

    def sources(self, x: np.ndarray) -> np.ndarray:
        if self.linear.transpose:
            sources = self.feedback.apply_transpose(x)
        else:
            sources = gather(self.dofs, self.of_wind, x).reshape(self.feedback.shape)
        return (sources * self.linear.of_residuals).ravel()

    def forces(self, t: np.ndarray) -> np.ndarray:
        values = t.reshape(self.feedback.shape) * self.linear.of_values
        if self.linear.transpose:
            return scatter(self.dofs, self.of_wind, values.reshape(self.of_wind.shape[:2]))
        return self.feedback.apply(values)

    def solve(self, sources: np.ndarray) -> np.ndarray:
        return self.linear.solve(sources, self.rtol)

    def cycle(self, sources: np.ndarray) -> np.ndarray:
        return self.linear.cycle(sources)

    def gain(self, scale: np.ndarray) -> float:
        """A uniform source acts most. Each scalar gets its own, as their forces might cancel."""
        comm = self.dofs.comm
        gains = []
        for unit in np.eye(len(self.group.members)):
            sources = (unit[:, None] + np.zeros(self.feedback.shape)).ravel()
            forces = scale * self.forces(self.cycle(sources))
            effect, cause = comm.allreduce(np.array([np.vdot(v, v) for v in (forces, sources)]))
            gains.append(np.sqrt(effect / cause))
        return max(gains)

    def _transposed(self) -> "Response":
        other = copy.copy(self)
        other.linear = self.group.solver_for(self.equations, not self.linear.transpose)
        return other
