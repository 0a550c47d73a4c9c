"""What a steady solve and a time step do for the scalars that the flow carries."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np

from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.parallel import warn
from mcsflow.common.tuning import TUNING
from mcsflow.flows.flow import Flow, with_scalars
from mcsflow.flows.postprocess import flow_of
from mcsflow.flows.run import Run
from mcsflow.output.history import with_columns
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.rigid_motions import free_motions
from mcsflow.physics.time_step import TimeStep
from mcsflow.problems.materials import trial_rate
from mcsflow.solvers.bdf import Extrapolation, StepTolerances
from mcsflow.solvers.convergence import Goal, Solution
from mcsflow.solvers.options import Options
from mcsflow.solvers.step_control import Measure
from mcsflow.solvers.task import Task
from mcsflow.transport.limiter import cell_means
from mcsflow.transport.openings import check_openings
from mcsflow.transport.system import ScalarSolve, ScalarSystem, Values

# A scalar's error in time is measured against its variation, since its level is arbitrary. This
# share of the level counts too, or the round-off of a constant would steer the steps.
LEVEL_SHARE = 1e-4


def steady_solve(
    system: ScalarSystem, known: Mapping[str, fd.Function], options: Options
) -> ScalarSolve:
    """The solve from the `known` scalars of an earlier flow. The fields get its start."""
    start = system.initial(known)
    system.assign(start)
    return ScalarSolve(system, start, None, Goal(options.tolerance(has_dirichlet_data=True)))


def step_solve(
    system: ScalarSystem,
    past: Extrapolation,
    step: TimeStep,
    tolerances: StepTolerances,
    known: Values | None = None,
) -> ScalarSolve:
    """The solve from the `known` solution, or from the predictor.

    That may overshoot, so the fields get the last level.
    """
    system.assign(known or past.levels[0].scalars)
    rtol = min(tolerances.rtol, tolerances.linear) / TUNING.dirichlet_tightening
    goal = Goal(rtol, tolerances.linear, past.is_first)
    return ScalarSolve(system, known or past.predicted_level.scalars, step, goal)


def check(system: ScalarSystem, equations: FlowEquations) -> None:
    """Refuse what can be seen before the flow is known. Collective."""
    problem = equations.problem
    is_steady = equations.step is None
    system.check(equations.load.with_bcs(problem.dofs, None), is_steady)
    for scalar in problem.model.scalars:
        check_openings(scalar, problem.model)
    if is_steady and system.active:
        block = equations.creeping(trial_rate(problem.model, problem.dofs)).linearise().block
        if free_motions(problem, block, equations.relation.resistance).weights.size:
            raise InputError(
                "The boundary conditions leave a rigid motion free, and that would carry the "
                "scalars which drive the flow: use evolve, or hold the fluid with NoSlip, a slip "
                "length or a drag."
            )


def steady_flow(solution: Solution, solver: str, scalars: ScalarSolve | None, task: Task) -> Flow:
    """The flow of a steady solve, with its scalars. If either has failed, the error carries it."""
    try:
        with task.phase("results"):
            flow = flow_of(solution, solver)
    except ConvergenceError as error:
        if scalars and not task.interrupted():
            with suppress(ConvergenceError, InputError):
                error.flow = _finished(error.flow, solution, scalars, task)
        raise
    try:
        return _finished(flow, solution, scalars, task) if scalars else flow
    except ConvergenceError as error:
        error.flow = replace(flow, report=replace(flow.report, converged=False))
        raise


def _finished(flow: Flow, solution: Solution, scalars: ScalarSolve, task: Task) -> Flow:
    with task.phase("scalars"):
        scalars.finish(solution.linearisation.equations.with_bcs(solution.state), flow.velocity)
        return with_scalars(flow, scalars.system.space.topology, scalars.results)


def run_with_scalars(run: Run, system: ScalarSystem | None, initial: Flow | None) -> Run:
    """The run with the problem's scalars. Those that the `initial` flow has go on from there.

    A new scalar has no earlier levels, so the next step is then a first one.
    """
    known = initial.scalars if initial else {}
    names = list(system.terms) if system else []
    if initial and (dropped := [name for name in known if name not in names]):
        warn(
            initial.mesh.comm,
            f"The initial flow has the scalars {dropped}, and the problem lacks them: the run "
            "goes on without them. To keep them, give them again.",
        )
    if system and not set(names) <= set(run.levels[0].scalars):
        levels = [replace(run.levels[0], scalars=system.initial(known))]
    else:
        levels = [replace(x, scalars={n: x.scalars[n] for n in names}) for x in run.levels]
    totals = run.totals
    if totals is not None and list(known) != names:
        totals = (None, with_columns(run.rows(), list(known), names))
    return replace(run, levels=tuple(levels), totals=totals)


def measures(system: ScalarSystem | None) -> list[Measure]:
    """What the step control takes of each scalar."""
    if system is None:
        return []
    space = system.space
    volumes = space.weights.sum(axis=1)
    volume = space.comm.allreduce(volumes.sum())

    def size(values: np.ndarray) -> float:
        mean = space.comm.allreduce(volumes @ cell_means(space, values)) / volume
        return space.norm(values - mean) + LEVEL_SHARE * space.norm(values)

    def measure(name: str) -> Measure:
        return Measure(lambda level: level.scalars[name], space.norm, size)

    return [measure(name) for name in system.terms]
