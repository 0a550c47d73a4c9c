"""One solve of the general equations: steady, or a time step."""

from dataclasses import dataclass, replace

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.physics.equations import Linearisation, State
from mcsflow.physics.rigid_motions import free_motions
from mcsflow.problems.materials import trial_rate
from mcsflow.solvers.krylov import Iteration
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.newton import Newton
from mcsflow.solvers.norm import Norm

ROUGHLY = 1e-2  # the tolerance of the linear flows from which Newton's method starts


@dataclass(frozen=True)
class Outcome:
    """The last iterate, divergence-free. `reason` tells why it misses the goal, or is None."""

    point: Linearisation
    iteration: Iteration
    reason: str | None = None
    cause: Exception | None = None


def steady(corrector: LaggedSolver, initial: np.ndarray | None, rtol: float) -> Outcome:
    """The steady flow for the data that have been posed, perhaps from `initial` unknowns."""
    momentum = corrector.momentum
    model = corrector.momentum.model
    start = momentum.rest()
    drifts = free_motions(model, momentum.at(start, trial_rate(model)).block).weights.size
    if drifts and model.convects:
        raise InputError(
            "The boundary conditions leave a rigid motion free, so a steady flow with inertia is "
            "not determined: use evolve, or hold the fluid with NoSlip, a slip length or a drag."
        )
    corrector.is_due = True
    if initial is not None and not drifts:
        start = State(initial * ~model.fixed, start.p, momentum.outlets.at_start(initial)[:, 0])
    elif drifts or not model.is_linear:
        start = linear_start(corrector, start)
    outcome = converge(corrector, start, rtol, rtol * model.is_linear)
    if drift := corrector.system.drift:
        drift.remove(outcome.point.state.x, momentum.load)
    return outcome


def converge(
    corrector: LaggedSolver, start: State, rtol: float, fall: float, is_first: bool = False
) -> Outcome:
    """Bring the residual to `rtol` of the forces, or by `fall` from that of `start`. Collective.

    As in the linear solve, the gradient part of the residual goes to the pressure first. The step
    that `is_first` in a run has no prediction to start from.
    """
    momentum = corrector.momentum
    point = momentum.at(start)
    corrector.prepare(point.equations)
    point = corrector.without_gradient(point)
    norm = Norm(corrector)
    first = norm(point.residual)

    if is_first:  # Then the residual is the step's whole change, and its error about the square.
        fall = min(fall, 0.02 * first / (norm.goal(point, 1) or 1)) if first else fall

    def goal(point: Linearisation) -> float:
        return max(fall * first, norm.goal(point, rtol))

    reason = None
    cause = None
    iteration = Iteration(corrector.steps, (0.0,))
    if not momentum.is_linear:
        newton = Newton(corrector, point, norm, goal)
        newton.run()
        point = newton.point
        reason = newton.reason
        cause = newton.failure
        history = tuple(size / (first or 1) for size in newton.norms)
        iteration = Iteration(corrector.steps, history, len(history) - 1)
    elif first > (wanted := goal(point)):
        point = replace(
            point, state=point.state.plus(corrector.solve(point.residual, wanted / first))
        )
        iteration = Iteration(corrector.steps, corrector.iteration.residuals)
    state = corrector.divergence_free(point.state)
    return Outcome(replace(point, state=state), iteration, reason, cause)


def linear_start(corrector: LaggedSolver, state: State) -> State:
    """A rough flow without steady convection, in which a law is taken at one shear rate.

    A secant method on the logarithm makes that the flow's own, so any units will do.
    """
    momentum = corrector.momentum
    tried: list[tuple[float, float]] = []
    guess = np.log(trial_rate(momentum.model))
    while True:
        point = momentum.at(state, rate=float(np.exp(guess)))
        corrector.prepare(point.equations, renew=True)
        if (drift := corrector.system.drift) and not tried:
            f = point.residual.x.copy()
            drift.balance(f, 1.0)
            momentum.load = momentum.load.plus(f - point.residual.x)
            point = replace(point, residual=replace(point.residual, x=f))
        point = corrector.without_gradient(point)
        norm = Norm(corrector)
        if norm(point.residual) <= norm.goal(point, 0):
            return point.state
        flow = point.state.plus(corrector.solve(point.residual, ROUGHLY))
        if not momentum.gauge:
            return flow
        whole = momentum.load.lift(momentum.topology, flow.x)
        gap = np.log(momentum.typical_rate(whole, momentum.gauge(whole)) or np.exp(guess)) - guess
        if abs(gap) < 0.5 or len(tried) == 6:
            return flow
        slope = (gap - tried[-1][1]) / (guess - tried[-1][0]) if tried else -1.0
        tried.append((guess, gap))
        guess -= np.clip(gap / min(slope, -0.1), -30, 30)
