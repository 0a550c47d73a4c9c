"""Flow in time."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from mcsflow.adjoint.tape import Stage, record_of
from mcsflow.common.coefficients import Data, is_uniform, number
from mcsflow.common.errors import InputError
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.method import Definition
from mcsflow.flows.flow import Flow
from mcsflow.flows.resolution import ResolutionWatch
from mcsflow.problems.conditions import Inflow
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation.dynamics import Dynamics, FlowDynamics
from mcsflow.simulation.given_flow import GivenFlow
from mcsflow.simulation.other_mesh import on_same_cells, with_new_run
from mcsflow.simulation.run_replay import RunReplay, StartReplay, recorded
from mcsflow.simulation.settings import Settings
from mcsflow.simulation.stepper import Stepper
from mcsflow.simulation.transport_problem import TransportProblem, checked
from mcsflow.solvers.bdf import StepTolerances
from mcsflow.solvers.options import Options
from mcsflow.solvers.step_control import StepControl, step_count, whole_steps
from mcsflow.solvers.task import Task

LEAST_TOLERANCE = 1e-7  # Below it the solver's own error would steer the steps.


def evolve(
    problem: StokesProblem | TransportProblem,
    method: str | Definition = "mcs",
    *,
    dt: float,
    until: float,
    tolerance: float | None = None,
    time: fd.Constant | None = None,
    initial: Any = None,
    average_from: float | None = None,
    period: float | None = None,
    order: int = 1,
    solver: str = "multigrid",
    rtol: float | None = None,
    alpha: Data = None,
    stabilise: bool | str = "auto",
    solver_parameters: Mapping[str, Any] | None = None,
) -> Iterator[Flow]:
    """The flow after each time step of BDF2, which is of second order and has no CFL limit.

    It is collective.

    Args:
        problem: a NavierStokesProblem, a StokesProblem for flow without convection, or a
            TransportProblem for scalars in a given flow.
        dt: the step. The last one is shorter if it has to be.
        until: the time of the last flow.
        tolerance: if it is given, each step is chosen so that its estimated error stays below this
            share of the flow. Then `dt` is the longest step, and steps end at all its multiples.
        time: a Constant in the problem's data, which is set to the time of each step.
        initial: None for rest, or a velocity, both at the time 0. A Flow goes on from its own
            time, as if its run had not stopped. From other cells it is interpolated, and then the
            averages and the history begin anew.
        average_from: the time at which the averages of the velocity and the wall shear begin.
        period: that of the inflow. Each Windkessel without a `start` then begins near its periodic
            state, unless the initial flow has charged it.
        rtol: as for `solve`. By default each step starts from a prediction, whose residual stands
            for the error in time, and lowers that a thousand times.

    The other arguments are those of `FlowSolver`.
    """
    if isinstance(problem, TransportProblem):
        topology, _ = checked(problem)
    else:
        topology = model_of(problem).topology
    dt = number(dt, "dt")
    until = number(until, "until")
    if dt <= 0:
        raise InputError(f"dt is {dt:g}: the step must be positive.")
    if time is not None and not _is_clock(time):
        raise InputError(f"time is {time!r}: give the scalar Constant that the data depend on.")
    if (
        tolerance is not None
        and not LEAST_TOLERANCE <= (tolerance := number(tolerance, "tolerance")) < 1
    ):
        raise InputError(
            f"tolerance is {tolerance:g}: give a step's relative error, from {LEAST_TOLERANCE:g} "
            "to below 1, such as 1e-3."
        )
    given = initial
    with stop_annotating():
        last = on_same_cells(initial, topology) if isinstance(initial, Flow) else None
    initial = last or initial
    start = initial.time if isinstance(initial, Flow) else 0.0
    count = step_count(start, until, dt)
    if count < (0 if start else 1):
        raise InputError(f"until is {until:g}, and the run starts at {start:g}: give a later time.")
    since = None if average_from is None else number(average_from, "average_from")
    solver_rtol = TUNING.time_step_rtol if rtol is None else rtol
    with stop_annotating():
        if time is not None:
            time.assign(start)
        dynamics: Dynamics
        if isinstance(problem, TransportProblem):
            dynamics = GivenFlow(problem, Options(solver, solver_rtol, solver_parameters))
        else:
            _check_rates(problem, (min(start + dt, until), until))
            settings = Settings(
                topology, method, order, solver, solver_rtol, alpha, stabilise, solver_parameters
            )
            dynamics = FlowDynamics(problem, settings, Task(topology.comm, level=logging.DEBUG))
        if isinstance(initial, Flow) and last is None:
            initial = with_new_run(initial, dynamics)
        run = dynamics.first_run(initial, since, period, time)
    tolerances = StepTolerances.of(
        dynamics.options, is_default=rtol is None, is_controlled=tolerance is not None
    )
    control = None
    origin = start
    if tolerance is not None:
        control = StepControl(dynamics.measures(), run.levels, tolerance, dt)
        origin = 0.0  # A run may have stopped between two multiples of dt.
    stepper = Stepper(dynamics, tolerances, time, run, last, control)
    steps = range(whole_steps(start - origin, dt) + 1, step_count(origin, until, dt))
    targets = chain((origin + k * dt for k in steps), [until] if count else [])
    watch = ResolutionWatch(until)
    flows = (watch.check(flow) for flow in stepper.steps(targets))
    replay = RunReplay(dynamics, tolerances, time)
    first = StartReplay(replay, initial, since, period, is_moved=initial is not given)
    return recorded(flows, first, Stage(last, run), record_of(given))


def _check_rates(problem: StokesProblem, times: Iterable[float]) -> None:
    """Refuse a table of an inflow that is too short for the run."""
    for moment in times:
        for condition in problem.boundaries.values():
            if isinstance(condition, Inflow) and condition.follows_time:
                condition.rate_at(moment)


def _is_clock(time: Any) -> bool:
    return isinstance(time, fd.Constant | fd.Function) and not time.ufl_shape and is_uniform(time)
