"""The steps of a run, each from the last flow to the next."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any

from mcsflow.backend.garbage import collect_if_due
from mcsflow.common.errors import ConvergenceError
from mcsflow.flows.flow import Flow, run_of, with_step
from mcsflow.flows.postprocess import timed
from mcsflow.flows.run import Run
from mcsflow.simulation.dynamics import Dynamics, Trial
from mcsflow.solvers import bdf
from mcsflow.solvers.step_control import StepControl
from mcsflow.solvers.task import Task, running


class Stepper:
    """It goes on from `run`, whose `last` flow is None at a fresh start. Collective.

    `clock` is the user's Constant for the time, or None. Without a `control`, each step goes all
    the way to its target.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        tolerances: bdf.StepTolerances,
        clock: Any,
        run: Run,
        last: Flow | None,
        control: StepControl | None = None,
    ) -> None:
        self.dynamics = dynamics
        self.tolerances = tolerances
        self.clock = clock
        self.run = run
        self.control = control
        self.wall_shear = None if last is None else last.wall_shear.dat.data_ro.copy()

    def steps(self, targets: Iterable[float]) -> Iterator[Flow]:
        """The flow after each step. Steps end at each of the times `targets`."""
        for target in targets:
            while self.run.levels[0].time < target:
                yield self.step(target)

    def step(self, target: float) -> Flow:
        """The flow after one step towards `target`."""
        topology = self.dynamics.topology
        comm = topology.comm
        with running(comm, logging.DEBUG) as task:
            collect_if_due(topology.cell_count // comm.size)
            if self.control is None:
                trial = self._attempt(bdf.Extrapolation(self.run.levels, target), task)
            else:
                trial = self._controlled(self.control, target, task)
            with task.phase("results"):
                flow = self._record(trial)
                self.dynamics.options.warn_of_unused(comm)
        return timed(flow, task.phases)

    def _controlled(self, control: StepControl, target: float, task: Task) -> Trial:
        """Try ever shorter steps, until one is accepted.

        If none is, the last failure is raised, or returned if it is an unconverged trial.
        """
        now = self.run.levels[0].time
        message = f"No step from the time {now:g} meets the tolerance: give a larger one."
        failure: ConvergenceError | Trial = ConvergenceError(message, "DIVERGED_STEP_REJECTED")
        while not control.is_exhausted:
            past = bdf.Extrapolation(self.run.levels, control.next_time(now, target))
            try:
                trial = self._attempt(past, task)
            except ConvergenceError as error:
                failure = error
            else:
                if trial.has_converged:
                    if control.accepts(past, trial.level, was_solved=trial.was_corrected):
                        return trial
                    continue
                failure = trial
            if task.interrupted():
                break
            control.shorten(past.length)
        if isinstance(failure, ConvergenceError):
            raise failure
        return failure

    def _attempt(self, past: bdf.Extrapolation, task: Task) -> Trial:
        if self.clock is not None:
            self.clock.assign(past.time)
        return self.dynamics.attempt(past, self.run, self.tolerances, task)

    def _record(self, trial: Trial) -> Flow:
        """The step's flow, from which the run goes on. An unconverged trial raises."""
        flow = with_step(trial.accept(), self.run, self.wall_shear, trial.level, trial.shear_rate)
        self.run = run_of(flow) or self.run
        self.wall_shear = flow.wall_shear.dat.data_ro.copy()
        return flow
