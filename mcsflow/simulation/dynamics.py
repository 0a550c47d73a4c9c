"""What the stepper advances: a flow with its scalars, or scalars in a flow that is given."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from mcsflow.adjoint.inputs import Inputs
from mcsflow.adjoint.solved import Solved
from mcsflow.common.errors import InputError
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.flows.flow import Flow, level_of, with_scalars
from mcsflow.flows.postprocess import flow_of
from mcsflow.flows.run import Run
from mcsflow.meshes.topology import Topology
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.time_step import TimeLevel, TimeStep
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation import carrying
from mcsflow.simulation.initial import first_run
from mcsflow.simulation.settings import Settings
from mcsflow.solvers import bdf
from mcsflow.solvers.convergence import Solution
from mcsflow.solvers.options import Options
from mcsflow.solvers.step_control import Measure, flow_measures
from mcsflow.solvers.task import Task
from mcsflow.transport.coupling import coupled
from mcsflow.transport.system import ScalarSolve, ScalarSystem, Values


@dataclass(frozen=True, eq=False)
class Trial:
    """A step that may still be rejected.

    Attributes:
        accept: gives its flow, from which the next step goes on. An unconverged trial raises.
        shear_rate: the typical one, under a law.
        was_corrected: whether the flow's predictor has missed its goal.
    """

    level: TimeLevel
    has_converged: bool
    accept: Callable[[], Flow]
    shear_rate: float = 0.0
    was_corrected: bool = False


class Dynamics(Protocol):
    """Every method is collective."""

    topology: Topology
    options: Options

    def first_run(self, initial: Any, since: float | None, period: float | None, clock: Any) -> Run:
        """The run before the first step, for the arguments of `evolve`."""

    def measures(self) -> list[Measure]:
        """What the step control takes of a level."""

    def attempt(
        self, past: bdf.Extrapolation, run: Run, tolerances: bdf.StepTolerances, task: Task
    ) -> Trial:
        """Solve the step from `run` to `past.time`."""

    # For pyadjoint's tape

    @property
    def given(self) -> Flow | None:
        """The flow that carries the scalars, if it is not solved for."""

    @property
    def dofs(self) -> FacetDofs: ...

    @property
    def system(self) -> ScalarSystem | None: ...

    def inputs(self, time: float, clock: Any, initial: Any = None) -> Inputs:
        """All that the step to `time` depends on, or else the start from `initial`."""

    def on_present_mesh(self) -> "Dynamics":
        """These dynamics, or new ones if the mesh has moved."""

    def solved_step(
        self, run: Run, flow: Flow, tolerances: bdf.StepTolerances, task: Task
    ) -> Solved:
        """The equations of the step from `run` to `flow`, for the present data."""


class FlowDynamics:
    """The `Dynamics` of a flow that is solved for."""

    given = None

    def __init__(self, problem: StokesProblem, settings: Settings, task: Task) -> None:
        self.problem = problem
        self.model = model_of(problem)
        self.topology = self.model.topology
        self.settings = settings
        self.options = settings.options
        self.workspace = settings.workspace(self.model, settings.method(), task)
        self.pressure = np.zeros_like(self.topology.volumes)
        self.shift: float | None = None  # of the last step

    def first_run(self, initial: Any, since: float | None, period: float | None, clock: Any) -> Run:
        last = initial if isinstance(initial, Flow) else None
        run = first_run(self.workspace.problem, initial, since, period, clock)
        return carrying.run_with_scalars(run, self.workspace.scalars, last)

    def measures(self) -> list[Measure]:
        return flow_measures(self.workspace.problem) + carrying.measures(self.workspace.scalars)

    def attempt(
        self, past: bdf.Extrapolation, run: Run, tolerances: bdf.StepTolerances, task: Task
    ) -> Trial:
        if model_of(self.problem) is not self.model:
            raise InputError("The mesh has moved during the run: evolve needs a mesh at rest.")
        with task.phase("load"):
            step = past.step(run.dissipation, run.rate, self.shift)
            equations, scalars = self._read(past, step, tolerances, task)
            predicted = past.predicted_level
            outlets = np.array([pressure for pressure, _ in predicted.outlets.values()])
            start = equations.problem.state(predicted.unknowns, self.pressure, outlets)
        self.shift = step.shift
        with task.phase("solve"):
            solver = self.workspace.solver
            solution = bdf.advance(equations, solver, start, past, tolerances, task)
            level = bdf.new_level(solution, past.time)
        has_converged = solution.reason is None
        if scalars and has_converged:
            with task.phase("scalars"):
                scalars.finish(level.unknowns)
            level = replace(level, scalars=scalars.values)
        law = solution.linearisation.law
        rate = 0.0 if law is None else law.typical.value
        accept = partial(self._accept, solution, level, scalars)
        return Trial(level, has_converged, accept, rate, solution.was_corrected)

    def _read(
        self,
        past: bdf.Extrapolation,
        step: TimeStep,
        tolerances: bdf.StepTolerances,
        task: Task,
        known: Values | None = None,
    ) -> tuple[FlowEquations, ScalarSolve | None]:
        """The step's equations. The scalars start from their `known` values, or are predicted."""
        method = self.settings.method()
        if not self.workspace.suits(self.model, method):
            self.workspace = self.settings.workspace(self.model, method, task)
        if (system := self.system) is None:
            return FlowEquations.read(self.workspace.problem, method, step), None
        scalars = carrying.step_solve(system, past, step, tolerances, known)
        equations = FlowEquations.read(self.workspace.problem, method, step)
        if self.shift is None:
            carrying.check(system, equations)
        return coupled(equations, scalars), scalars

    def _accept(self, solution: Solution, level: TimeLevel, scalars: ScalarSolve | None) -> Flow:
        flow = flow_of(solution, self.settings.solver, level.time)
        self.pressure = solution.state.pressure.copy()
        return with_scalars(flow, self.topology, scalars.results) if scalars else flow

    @property
    def dofs(self) -> FacetDofs:
        return self.workspace.problem.dofs

    @property
    def system(self) -> ScalarSystem | None:
        return self.workspace.scalars

    def inputs(self, time: float, clock: Any, initial: Any = None) -> Inputs:
        return self.settings.inputs(self.problem, self.workspace, time, clock, initial)

    def on_present_mesh(self) -> "FlowDynamics":
        if model_of(self.problem) is self.model:
            return self
        return FlowDynamics(
            self.problem, self.settings, Task(self.topology.comm, level=logging.DEBUG)
        )

    def solved_step(
        self, run: Run, flow: Flow, tolerances: bdf.StepTolerances, task: Task
    ) -> Solved:
        level = level_of(flow)
        past = bdf.Extrapolation(run.levels, flow.time)
        step = past.step(run.dissipation, run.rate, self.shift)
        step = replace(step, wind=None) if level.has_own_wind else step
        equations, scalars = self._read(past, step, tolerances, task, level.scalars)
        state = equations.problem.state(level.unknowns, 0.0, equations.relation.offset)
        linearisation = equations.linearise(state)
        functions = self.inputs(flow.time, None).functions
        return Solved(flow, self.dofs, level.unknowns, linearisation, scalars, functions, past)
