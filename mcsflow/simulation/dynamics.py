"""What the stepper advances: a flow with its scalars, or scalars in a flow that is given."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.flows.flow import Flow, with_scalars
from mcsflow.flows.postprocess import flow_of
from mcsflow.flows.run import Run
from mcsflow.meshes.topology import Topology
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.time_step import TimeLevel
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
from mcsflow.transport.system import ScalarSolve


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
        self,
        past: bdf.Extrapolation,
        shear_rate: float,
        tolerances: bdf.StepTolerances,
        task: Task,
        may_fall_back: bool,
    ) -> Trial:
        """Solve the step to `past.time`. The arguments are those of `bdf`."""

    def inputs(self) -> Iterable[Any]:
        """The Functions and the mesh on which a step depends."""


class FlowDynamics:
    """The `Dynamics` of a flow that is solved for."""

    def __init__(self, problem: StokesProblem, settings: Settings, task: Task) -> None:
        self.problem = problem
        self.model = model_of(problem)
        self.topology = self.model.topology
        self.settings = settings
        self.options = settings.options
        self.workspace = settings.workspace(self.model, settings.method(), task)
        self.dissipation = 0.0
        self.pressure = np.zeros_like(self.topology.volumes)
        self.shift: float | None = None  # of the last step

    def first_run(self, initial: Any, since: float | None, period: float | None, clock: Any) -> Run:
        last = initial if isinstance(initial, Flow) else None
        self.dissipation = last.dissipation if last else 0.0
        run = first_run(self.workspace.problem, initial, since, period, clock)
        return carrying.run_with_scalars(run, self.workspace.scalars, last)

    def measures(self) -> list[Measure]:
        return flow_measures(self.workspace.problem) + carrying.measures(self.workspace.scalars)

    def attempt(
        self,
        past: bdf.Extrapolation,
        shear_rate: float,
        tolerances: bdf.StepTolerances,
        task: Task,
        may_fall_back: bool,
    ) -> Trial:
        if model_of(self.problem) is not self.model:
            raise InputError("The mesh has moved during the run: evolve needs a mesh at rest.")
        with task.phase("load"):
            method = self.settings.method()
            if not self.workspace.suits(self.model, method):
                self.workspace = self.settings.workspace(self.model, method, task)
            problem = self.workspace.problem
            system = self.workspace.scalars
            step = past.step(self.dissipation, shear_rate, self.shift)
            scalars = carrying.step_solve(system, past, step, tolerances) if system else None
            equations = FlowEquations.read(problem, method, step)
            if scalars:
                if self.shift is None:
                    carrying.check(scalars.system, equations)
                equations = coupled(equations, scalars)
            predicted = past.predicted_level
            outlets = np.array([pressure for pressure, _ in predicted.outlets.values()])
            start = problem.state(predicted.unknowns, self.pressure, outlets)
        self.shift = step.shift
        with task.phase("solve"):
            solver = self.workspace.solver
            solution = bdf.advance(equations, solver, start, past, tolerances, task, may_fall_back)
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

    def _accept(self, solution: Solution, level: TimeLevel, scalars: ScalarSolve | None) -> Flow:
        flow = flow_of(solution, self.settings.solver, level.time)
        self.pressure = solution.state.pressure.copy()
        self.dissipation = flow.dissipation
        return with_scalars(flow, self.topology, scalars.results) if scalars else flow

    def inputs(self) -> Iterable[Any]:
        return self.workspace.inputs(self.settings.method())
