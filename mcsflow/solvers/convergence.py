"""From a start to a state whose residual is small, by one linear solve or by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass

from mcsflow.common.settings import Configuration
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.divergence import negative_divergence
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.linearisation import Linearisation
from mcsflow.physics.state import State
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.newton import Newton
from mcsflow.solvers.norm import Iterate, ResidualNorm
from mcsflow.solvers.task import Task


@dataclass(frozen=True, eq=False)
class Solution:
    """The last iterate, which is divergence-free, with the terms that it was computed from.

    `reason` tells why it misses the goal, or is None. `cause` is the last linear solve's error.
    It `was_corrected` unless the start already met the goal.
    """

    state: State
    linearisation: Linearisation
    convergence: Convergence
    configuration: Configuration = Configuration()
    reason: str | None = None
    cause: Exception | None = None
    was_corrected: bool = True


@dataclass(frozen=True)
class Goal:
    """The residual must fall to `rtol` times the forces, or to `reduction` times the start's.

    After a jump in the data, the start's residual can be far larger than any force of the result.
    Then those forces take its place. The step that `is_first` in a run has no predictor, so its
    residual is the step's whole change.
    """

    rtol: float
    reduction: float = 0.0
    is_first: bool = False


def converge(
    equations: FlowEquations,
    solver: LaggedSolver,
    start: State,
    goal: Goal,
    task: Task,
    rebuild: bool,
) -> Solution:
    """Correct `start` until it meets the goal. `rebuild` asks for a new preconditioner. Collective.

    As in one linear solve, the gradient part of the residual goes to the pressure first, and the
    velocity is projected last.
    """
    linear = solver.linear
    iterate = Iterate.at(equations, start)
    solver.prepare(iterate.linearisation.picard, task, rebuild)
    iterate = iterate.without_gradient(linear.set_up.projection)
    norm = ResidualNorm(equations, linear.set_up)
    first = norm(iterate.residual.values)
    reduction = goal.reduction
    if goal.is_first and first:
        reduction = min(reduction, TUNING.first_step_rtol * first / (norm.goal(iterate, 1) or 1))

    def atol(iterate: Iterate) -> float:
        forces, round_off = norm.sizes(iterate)
        if (uncertainty := iterate.linearisation.uncertainty) is not None:
            round_off = max(round_off, norm(iterate.state.like(kinematic=uncertainty)))
        return max(reduction * min(first, forces or first), goal.rtol * forces, round_off)

    predicted = iterate
    if equations.step and first > atol(iterate):
        iterate = solver.corrections.improved(iterate, norm)
    residuals: tuple[float, ...] = (0.0,)
    newton_iterations = 0
    reason = cause = None
    if not equations.is_linear:
        result = Newton(solver, iterate, norm, atol, task).run()
        iterate = result.iterate
        residuals = tuple(size / (first or 1) for size in result.norms)
        newton_iterations = len(residuals) - 1
        reason = result.reason
        cause = result.cause
    else:
        iterate, residuals = _correct(iterate, first, solver, norm, atol, task)
    if equations.step and reason is None:
        solver.corrections.add(predicted, iterate)
    state = iterate.state.copy()

    if not linear.is_ready and cause:  # The last set-up has failed, so nothing can project.
        raise cause
    boundary_values = equations.load.with_bcs(equations.problem.dofs, None)
    g = -negative_divergence(equations.problem.topology, boundary_values)
    linear.set_up.projection.project(state.kinematic, g)
    convergence = Convergence(task.iterations, residuals, newton_iterations)
    configuration = linear.set_up.config.report
    was_corrected = iterate is not predicted
    linearisation = iterate.linearisation
    return Solution(state, linearisation, convergence, configuration, reason, cause, was_corrected)


def _correct(
    iterate: Iterate,
    first: float,
    solver: LaggedSolver,
    norm: ResidualNorm,
    atol: Callable[[Iterate], float],
    task: Task,
) -> tuple[Iterate, tuple[float, ...]]:
    """Solve linear equations, and again if the result's own goal turns out to be much lower.

    The residual norms are relative to `first`.
    """
    linearisation = iterate.linearisation
    size = norm(iterate.residual.values)
    wanted = atol(iterate)
    residuals: list[float] = []
    while size > wanted:
        values = iterate.residual.values
        update, convergence = solver.solve(linearisation.picard, values, wanted / size, task)
        residuals[-1:] = [residual * size / first for residual in convergence.residuals]
        state = iterate.state - update
        iterate = Iterate(state, linearisation, linearisation.residual(state))
        reached = wanted
        wanted = atol(iterate)
        # Each pass must gain a factor of 2, so the passes end at round-off at the latest.
        size = norm(iterate.residual.values) if wanted < reached / 2 else 0.0
    return iterate, tuple(residuals) or (0.0,)
