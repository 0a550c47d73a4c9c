"""Flow in time, by BDF2.

In a short step the wind is extrapolated, which makes the step linear. In a long one that would
create no energy either, but can make a stable flow oscillate. So there the wind is the new flow
itself, unless Newton's method fails to find it.
"""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from mcsflow.backend.garbage import Litter
from mcsflow.backend.lifetimes import collect
from mcsflow.backend.progress import phase
from mcsflow.common.coefficients import Data, is_uniform, number
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.interrupts import Interrupts
from mcsflow.common.parallel import largest
from mcsflow.discretisation.operators.a_block import outflows
from mcsflow.flows.flow import Flow, run_of, with_step
from mcsflow.flows.postprocess import flow_of, timed
from mcsflow.flows.run import Run, TimeLevel
from mcsflow.flows.saved import transferred
from mcsflow.physics.equations import State, TimeStep
from mcsflow.physics.terms.viscous import Definition
from mcsflow.problems.conditions import Inflow
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation import tape
from mcsflow.simulation.initial import first_run
from mcsflow.simulation.settings import Settings
from mcsflow.solvers.nonlinear import Outcome, converge, linear_start

FALL = 1e-3  # of the prediction's residual, which stands for the step's own error
LONG = 10  # the times that a step flushes a cell: a CFL number of about 3
FLOOR = 1e-9  # the default rtol, at which a step that changes little stops


def evolve(
    problem: StokesProblem,
    method: str | Definition = "mcs",
    *,
    dt: float,
    until: float,
    time: fd.Constant | None = None,
    initial: Any = None,
    average_from: float | None = None,
    order: int = 1,
    solver: str = "multigrid",
    rtol: float | None = None,
    alpha: Data = None,
    stabilise: bool | str = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
) -> Iterator[Flow]:
    """The flow after each step in time, of second order and without a CFL limit. Collective.

    Args:
        problem: a NavierStokesProblem, or a StokesProblem for flow without convection.
        dt: the step. The last one is shorter if it has to be.
        until: the time of the last flow.
        time: a Constant in the problem's data, which is set to the time of each step.
        initial: None for rest, or a velocity, both at the time 0. A Flow goes on from its own
            time, as if its run had not stopped. Its mesh must have the same cells.
        average_from: the time at which the averages of the wall shear begin.
        rtol: as for `solve`. By default each step starts from a prediction, whose residual stands
            for the error in time, and lowers that a thousand times.

    The other arguments are those of `StokesSolver`.
    """
    model = model_of(problem)
    dt = number(dt, "dt")
    until = number(until, "until")
    if dt <= 0:
        raise InputError(f"dt is {dt:g}: the step must be positive.")
    if time is not None and not _is_clock(time):
        raise InputError(f"time is {time!r}: give the scalar Constant that the data depend on.")
    choices = (order, solver, FLOOR if rtol is None else rtol, alpha, stabilise, solver_parameters)
    settings = Settings(model.topology, method, *choices)
    if isinstance(initial, Flow):
        initial = transferred(initial, model.topology)
    start = initial.time if isinstance(initial, Flow) else 0.0
    count = math.ceil((until - start) / dt - 1e-6)
    if count < (0 if start else 1):
        raise InputError(f"until is {until:g}, and the run starts at {start:g}: give a later time.")
    for condition in (part.condition for part in model.regions):
        if isinstance(condition, Inflow) and condition.follows_time:  # A table may be too short.
            for moment in (min(start + dt, until), until):
                condition.rate_at(moment)
    with stop_annotating():
        if time is not None:
            time.assign(start)
        run = first_run(
            settings.discrete(model),
            initial,
            None if average_from is None else number(average_from, "average_from"),
        )
    stepper = _Stepper(problem, settings, time, run, rtol is None)
    if isinstance(initial, Flow):
        stepper.remember(initial)
    return (stepper.step(start + k * dt if k < count else until) for k in range(1, count + 1))


def _is_clock(time: Any) -> bool:
    return isinstance(time, fd.Constant | fd.Function) and not time.ufl_shape and is_uniform(time)


def weights(times: np.ndarray, now: float) -> np.ndarray:
    """Of the values at `times`, in their polynomial's value at `now`."""
    return np.array([math.prod((now - s) / (t - s) for s in times if s != t) for t in times])


class _Stepper:
    def __init__(
        self, problem: StokesProblem, settings: Settings, clock: Any, run: Run, adapts: bool
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.clock = clock
        self.run = run
        self.model = model_of(problem)
        self.corrector = settings.corrector(settings.discrete(self.model))
        self.momentum = self.corrector.momentum
        self.comm = self.corrector.comm
        options = settings.options
        self.linear_fall = FALL if adapts and "ksp_rtol" not in options.given else options.rtol
        self.newtons_fall = FALL if adapts and options.overall_rtol else options.overall_rtol
        self.shear: np.ndarray | None = None
        self.pressure = np.zeros_like(self.model.topology.volumes)
        self.dissipation = 0.0

    def remember(self, flow: Flow) -> None:
        self.shear = flow.wall_shear.dat.data_ro.copy()
        self.dissipation = flow.dissipation

    def step(self, time: float) -> Flow:
        comm = self.comm
        phases = dict[str, float]()
        if model_of(self.problem) is not self.model:
            raise InputError("The mesh has moved during the run: evolve needs a mesh at rest.")
        with Interrupts(comm) as interrupts, stop_annotating():
            Litter.make_room(self.model.topology.cell_count // comm.size)
            with phase(comm, "load", phases, logging.DEBUG):
                start = self._pose(time)
            with phase(comm, "solve", phases, logging.DEBUG):
                self.corrector.begin(interrupts.pending, phases)
                outcome = self._solve(start, time)
            with phase(comm, "results", phases, logging.DEBUG):
                flow = self._record(outcome, time)
                self.settings.options.warn_of_unused(comm)
                collect(comm)
            interrupts.check()
        tape.record(outcome.point.equations)
        return timed(flow, phases)

    def _pose(self, time: float) -> State:
        """Returns the prediction. A level that lies very close to the next is passed over."""
        levels = [self.run.levels[0]]
        for level in self.run.levels[1:]:
            if levels[-1].time - level.time > (time - levels[0].time) / 5:
                levels.append(level)
        times = np.array([level.time for level in levels])

        def combined(factors: np.ndarray) -> tuple[Any, Any]:
            pairs = list(zip(factors, levels, strict=False))
            x = sum(factor * level.unknowns for factor, level in pairs)
            outlets = sum(f * np.reshape([*level.outlets.values()], (-1, 2)) for f, level in pairs)
            return x, outlets

        # The derivative of the polynomial through the new value and the last two.
        ahead = weights(times[:2], time)
        gaps = time - times[:2]
        shift = float((1 / gaps).sum())
        (earlier, outlets) = combined(ahead / gaps)
        wind = combined(ahead)[0]
        last = getattr(self.momentum, "step", None)
        if last and abs(shift / last.shift - 1) < 1e-12:  # The mass term can then be kept.
            shift = last.shift
        step = TimeStep(time, shift, earlier, outlets[:, 1], wind, self.dissipation, self.run.rate)
        if self.clock is not None:
            self.clock.assign(time)
        self.corrector.is_due |= last is None or abs(shift / last.shift - 1) > 0.2
        self.momentum.pose(self.settings.method, step)
        x, outlets = combined(weights(times, time))
        return State(x * ~self.momentum.model.fixed, self.pressure, outlets[:, 0])

    def _solve(self, start: State, time: float) -> Outcome:
        momentum = self.momentum
        step = cast(TimeStep, momentum.step)
        try:
            if momentum.gauge and not self.comm.allreduce(bool(start.x.any())):
                start = linear_start(self.corrector, start)
            if self.model.convects and self._flushes(step) > LONG:
                momentum.step = replace(step, wind=None)
                outcome = self._converged(start)
                if outcome.reason is None or self.corrector.stop():
                    return outcome
                momentum.step = step
                self.corrector.is_due = True
            return self._converged(start)
        except ConvergenceError as error:
            message = f"The step to the time {time:g} failed: try a shorter dt. {error}"
            raise ConvergenceError(message, error.reason, error.history) from error

    def _flushes(self, step: TimeStep) -> float:
        """How often the step's wind replaces the fluid in the cells at a vertex, at most.

        Cell by cell, a single sliver would make every step a long one.
        """
        topology = self.model.topology
        length = step.time - self.run.levels[0].time
        rates = abs(outflows(topology, cast(np.ndarray, step.wind))).sum(axis=1) / 2
        return length * largest(self.comm, topology.vertices.sums(rates) / topology.star_volumes)

    def _converged(self, start: State) -> Outcome:
        fall = self.linear_fall if self.momentum.is_linear else self.newtons_fall
        rtol = min(self.settings.options.overall_rtol, fall)
        return converge(self.corrector, start, rtol, fall, len(self.run.levels) == 1)

    def _record(self, outcome: Outcome, time: float) -> Flow:
        momentum = self.momentum
        point = outcome.point
        flow = flow_of(outcome, self.settings.solver, time)
        x = momentum.load.lift(momentum.topology, point.state.x)
        capacitors = point.state.outlets - momentum.relation.proximal * momentum.outlets.fluxes(x)
        pairs = zip(point.state.outlets.tolist(), capacitors.tolist(), strict=True)
        level = TimeLevel(time, x, dict(zip(momentum.outlets.keys, pairs, strict=True)))
        rate = momentum.typical_rate(x, point.strain) if point.strain else 0.0
        flow = with_step(flow, self.run, self.shear, level, rate)
        self.run = cast(Run, run_of(flow))
        self.pressure = point.state.p
        self.remember(flow)
        return flow
