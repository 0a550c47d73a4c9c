"""The steps of a run, each from the last flow to the next."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from mcsflow.backend.garbage import collect_if_due
from mcsflow.backend.lifetimes import collect
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.interrupts import Interrupts
from mcsflow.flows.flow import Flow, run_of, with_step
from mcsflow.flows.postprocess import flow_of, timed
from mcsflow.flows.run import Run
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.time_step import TimeLevel
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation import tape
from mcsflow.simulation.settings import Settings, Workspace
from mcsflow.solvers import bdf
from mcsflow.solvers.convergence import Solution
from mcsflow.solvers.step_control import StepControl
from mcsflow.solvers.task import Task


class Stepper:
    """It goes on from `run`, whose `last` flow is None at a fresh start. Collective.

    `clock` is the user's Constant for the time, or None. Without a `control`, each step goes all
    the way to its target.
    """

    def __init__(
        self,
        problem: StokesProblem,
        settings: Settings,
        workspace: Workspace,
        tolerances: bdf.StepTolerances,
        clock: Any,
        run: Run,
        last: Flow | None,
        control: StepControl | None,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.workspace = workspace
        self.tolerances = tolerances
        self.clock = clock
        self.run = run
        self.control = control
        self.model = workspace.problem.model
        self.wall_shear = None if last is None else last.wall_shear.dat.data_ro.copy()
        self.dissipation = 0.0 if last is None else last.dissipation
        self.pressure = np.zeros_like(self.model.topology.volumes)
        self.shift: float | None = None  # of the last step

    def steps(self, targets: Iterable[float]) -> Iterator[Flow]:
        """The flow after each step. Steps end at each of the times `targets`."""
        for target in targets:
            while self.run.levels[0].time < target:
                yield self._step(target)

    def _step(self, target: float) -> Flow:
        comm = self.model.topology.comm
        if model_of(self.problem) is not self.model:
            raise InputError("The mesh has moved during the run: evolve needs a mesh at rest.")
        with Interrupts(comm) as interrupts, stop_annotating():
            task = Task(comm, interrupts.pending, logging.DEBUG)
            collect_if_due(self.model.topology.cell_count // comm.size)
            if self.control is None:
                solution, level = self._solve(bdf.Extrapolation(self.run.levels, target), task)
            else:
                solution, level = self._controlled(self.control, target, task)
            with task.phase("results"):
                flow = self._record(solution, level)
                self.settings.options.warn_of_unused(comm)
                collect(comm)
            interrupts.check()
        tape.record(solution.linearisation)
        return timed(flow, task.phases)

    def _controlled(
        self, control: StepControl, target: float, task: Task
    ) -> tuple[Solution, TimeLevel]:
        """Try ever shorter steps, until one is accepted. Return its solution and its level.

        If none is, the last failure is raised, or returned if it is an unconverged solution.
        """
        now = self.run.levels[0].time
        message = f"No step from the time {now:g} meets the tolerance: give a larger one."
        failure: ConvergenceError | tuple[Solution, TimeLevel]
        failure = ConvergenceError(message, "DIVERGED_STEP_REJECTED")
        while not control.is_exhausted:
            past = bdf.Extrapolation(self.run.levels, control.next_time(now, target))
            try:
                solution, level = self._solve(past, task)
            except ConvergenceError as error:
                failure = error
            else:
                if solution.reason is None:
                    if control.accepts(past, level, was_solved=solution.was_corrected):
                        return solution, level
                    continue
                failure = (solution, level)
            if task.interrupted():
                break
            control.shorten(past.length)
        if isinstance(failure, ConvergenceError):
            raise failure
        return failure

    def _solve(self, past: bdf.Extrapolation, task: Task) -> tuple[Solution, TimeLevel]:
        with task.phase("load"):
            if self.clock is not None:
                self.clock.assign(past.time)
            method = self.settings.method()
            if not self.workspace.suits(self.model, method):
                self.workspace = self.settings.workspace(self.model, method, task)
            problem = self.workspace.problem
            step = past.step(self.dissipation, self.run.rate, self.shift)
            equations = FlowEquations.read(problem, method, step)
            predicted = past.predicted_level
            outlets = np.array([pressure for pressure, _ in predicted.outlets.values()])
            start = problem.state(predicted.unknowns, self.pressure, outlets)
        self.shift = step.shift
        with task.phase("solve"):
            may_fall_back = self.control is None
            solver = self.workspace.solver
            solution = bdf.advance(
                equations, solver, start, past, self.tolerances, task, may_fall_back
            )
            return solution, bdf.new_level(solution, past.time)

    def _record(self, solution: Solution, level: TimeLevel) -> Flow:
        """The step's flow, from which the run goes on. An unconverged solution raises."""
        flow = flow_of(solution, self.settings.solver, level.time)
        law = solution.linearisation.law
        rate = 0.0 if law is None else law.typical.value
        flow = with_step(flow, self.run, self.wall_shear, level, rate)
        self.run = run_of(flow) or self.run
        self.pressure = solution.state.pressure.copy()
        self.wall_shear = flow.wall_shear.dat.data_ro.copy()
        self.dissipation = flow.dissipation
        return flow
