"""The steady solution of the equations."""

from mcsflow.common.errors import InputError
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.rigid_motions import free_motions
from mcsflow.physics.state import State
from mcsflow.problems.materials import trial_rate
from mcsflow.solvers.convergence import Goal, Solution, converge
from mcsflow.solvers.initial_guess import braked_motion, creeping_flow
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.task import Task


def solve_steady(
    equations: FlowEquations, solver: LaggedSolver, initial: State | None, task: Task
) -> Solution:
    """Collective. `initial` may be overwritten."""
    if equations.is_linear:
        solution = _linear(equations, solver, initial, task)
    else:
        with task.phase("solve"):
            solution = _nonlinear(equations, solver, initial, task)
    if nullspace := solver.linear.nullspace:
        nullspace.remove(solution.state.kinematic, equations.load.values)
    return solution


def _linear(
    equations: FlowEquations, solver: LaggedSolver, guess: State | None, task: Task
) -> Solution:
    """One solve of J δ = −R(rest). It keeps no residual, and so takes the least memory."""
    linear = solver.linear
    with task.phase("load", quiet=True):
        linearisation = equations.linearise()
    linear.prepare(linearisation.picard, task)
    with task.phase("load", quiet=True):
        rhs = linearisation.residual(equations.rest()).values
        rhs.values *= -1
    offset = equations.relation.offset
    if guess is not None:
        guess.outlets -= offset
    rtol = linear.options.tolerance(equations.load.has_dirichlet_data)
    state, convergence = linear.solve(linearisation.picard, rhs, rtol, task, guess=guess)
    state.outlets += offset
    return Solution(state, linearisation, convergence, linear.set_up.config.report)


def _nonlinear(
    equations: FlowEquations, solver: LaggedSolver, start: State | None, task: Task
) -> Solution:
    """Newton's method, from `start` or from a creeping flow."""
    problem = equations.problem
    creeping = equations.creeping(trial_rate(problem.model, problem.dofs))
    motions = free_motions(problem, creeping.linearise().block, creeping.relation.resistance)
    if motions.weights.size:
        start = None if creeping.is_linear else braked_motion(creeping, motions)
        if start is None and equations.convects:
            raise InputError(
                "The boundary conditions leave a rigid motion free, so a steady flow with inertia "
                "is not determined: use evolve, or hold the fluid with NoSlip, a slip length or a "
                "drag."
            )
    rebuild = start is not None
    if start is None:
        equations, start = creeping_flow(equations, solver, equations.rest(), task)
    goal = Goal(solver.linear.options.overall_rtol)
    return converge(equations, solver, start, goal, task, rebuild)
