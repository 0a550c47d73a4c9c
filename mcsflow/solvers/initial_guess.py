"""Where Newton's method starts, if the user gives no flow."""

from dataclasses import replace

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.rigid_motions import FreeMotions, free_motions, motion_unknowns
from mcsflow.physics.state import State
from mcsflow.problems.materials import trial_rate
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.norm import Iterate, ResidualNorm
from mcsflow.solvers.task import Task

SPEEDS = (-15.0, 15.0)  # the powers of ten between which a speed lies, in any units
BISECTIONS = 8  # which find it to about 15%


def creeping_flow(
    equations: FlowEquations, solver: LaggedSolver, start: State, task: Task
) -> tuple[FlowEquations, State]:
    """A rough solution of the `creeping` equations, linearised at `start`. Collective.

    They take a law at one shear rate. A secant method on its logarithm makes that the flow's own
    typical rate, so any units will do. If a rigid motion is free, the equations that are returned
    lack the little of their load that drives it.
    """
    linear = solver.linear
    tried: list[tuple[float, float]] = []
    log_rate = np.log(trial_rate(equations.problem.model, equations.problem.dofs))
    while True:
        iterate = Iterate.at(equations.creeping(float(np.exp(log_rate))), start)
        jacobian = iterate.linearisation.picard
        solver.prepare(jacobian, task, rebuild=True)
        if linear.nullspace and not tried:
            correction = linear.nullspace.balancing_force(-iterate.residual.values.kinematic)
            equations = replace(equations, load=equations.load.plus(correction))
            iterate.residual.values.kinematic -= correction
        iterate = iterate.without_gradient(linear.set_up.projection)
        residual = iterate.residual.values
        norm = ResidualNorm(equations, linear.set_up)
        if norm(residual) <= norm.goal(iterate, 0):
            return equations, iterate.state
        update, _ = solver.solve(jacobian, residual, TUNING.initial_guess_rtol, task)
        flow = iterate.state - update

        rate = equations.typical_rate(flow)
        gap = np.log(rate) - log_rate if rate else 0.0
        if abs(gap) < TUNING.rate_tolerance or len(tried) == TUNING.max_secant_iterations:
            return equations, flow
        slope = (gap - tried[-1][1]) / (log_rate - tried[-1][0]) if tried else -1.0
        tried.append((log_rate, gap))
        step = gap / min(slope, -TUNING.min_secant_slope)
        log_rate -= np.clip(step, -TUNING.max_secant_step, TUNING.max_secant_step)


def braked_motion(creeping: FlowEquations, motions: FreeMotions) -> State | None:
    """The rigid motion at which a nonlinear term balances the load, if there is one. Collective.

    A term such as |u| u has no derivative at rest, and so brakes the `motions` only once they move.
    This is the multiple a r of the motion r that the load drives, with ⟨R(a r), r⟩ = 0.
    """
    problem = creeping.problem
    rest = creeping.rest()
    flows = motion_unknowns(problem.dofs, motions.weights) * ~problem.dirichlet_mask

    def forces(state: State) -> np.ndarray:
        return problem.comm.allreduce(np.tensordot(flows, creeping.residual(state).kinematic, 2))

    drive = -forces(rest)
    if not drive.any():
        return None
    direction = np.tensordot(drive / np.linalg.norm(drive), flows, 1)
    low, high = SPEEDS
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        state = rest + rest.like(kinematic=10**middle * direction)
        if forces(state) @ drive < 0:
            low = middle
        else:
            high = middle
    if low == SPEEDS[0] or high == SPEEDS[1]:
        return None
    free = free_motions(problem, creeping.linearise(state).block, creeping.relation.resistance)
    return None if free.weights.size else state
