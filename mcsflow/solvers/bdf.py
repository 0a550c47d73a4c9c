"""One time step by BDF2, with variable steps.

In a short step the wind is extrapolated, which makes the step linear. In a long one that would
create no energy either, but can make a stable flow oscillate. So there the wind is the new flow
itself. A step is long if the Courant number of the old flow or of the new one says so.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsflow.common.errors import ConvergenceError
from mcsflow.common.parallel import largest, warn
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.divergence import outflows
from mcsflow.meshes.topology import Topology
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.state import State
from mcsflow.physics.time_step import TimeLevel, TimeStep
from mcsflow.solvers.convergence import Goal, Solution, converge
from mcsflow.solvers.initial_guess import creeping_flow
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.options import Options
from mcsflow.solvers.task import Task


class Extrapolation:
    """The polynomials through the last levels of a run, at the new `time`.

    `levels` has the newest first. One that lies very close to the next is passed over, and `ages`
    has the places of the others.
    """

    def __init__(self, levels: Sequence[TimeLevel], time: float) -> None:
        self.time = time
        self.length = time - levels[0].time
        self.is_first = len(levels) == 1
        self.ages = [0]
        for age, level in enumerate(levels[1:], 1):
            if levels[self.ages[-1]].time - level.time > self.length / TUNING.max_step_ratio:
                self.ages.append(age)
        self.levels = [levels[age] for age in self.ages]
        self.times = np.array([level.time for level in self.levels])
        self.shift = float((1 / (time - self.times[:2])).sum())
        self.wind_weights = lagrange_weights(self.times[:2], time)
        self.history_weights = self.wind_weights / (time - self.times[:2])

    @cached_property
    def predicted_level(self) -> TimeLevel:
        """The parabola through three levels, at the new time."""
        weights = lagrange_weights(self.times, self.time)
        x, outlets = self._combined(weights)
        pairs = ((pressure, capacitor) for pressure, capacitor in outlets.tolist())
        pressures = dict(zip(self.levels[0].outlets, pairs, strict=True))
        return TimeLevel(self.time, x, pressures, self._scalars(weights))

    def step(self, dissipation: float, shear_rate: float, last_shift: float | None) -> TimeStep:
        """∂u/∂t as the derivative of the polynomial through the new value and the last two.

        For equal steps that is (3 u − 4 u₁ + u₂) / (2 Δt). The wind is 2 u₁ − u₂.
        """
        shift = self.shift
        if last_shift and math.isclose(shift, last_shift, rel_tol=1e-12):
            shift = last_shift  # The mass term can then be kept.
        history, outlets = self._combined(self.history_weights)
        wind, _ = self._combined(self.wind_weights)
        scalars = self._scalars(self.history_weights)
        return TimeStep(
            self.time, shift, history, outlets[:, 1], wind, dissipation, shear_rate, scalars
        )

    def _scalars(self, factors: np.ndarray) -> dict[str, np.ndarray]:
        pairs = list(zip(factors, self.levels, strict=False))
        return {
            name: np.asarray(sum(factor * level.scalars[name] for factor, level in pairs))
            for name in self.levels[0].scalars
        }

    def _combined(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = list(zip(factors, self.levels, strict=False))
        x = sum(factor * level.unknowns for factor, level in pairs)
        outlets = sum(f * np.reshape([*level.outlets.values()], (-1, 2)) for f, level in pairs)
        return np.asarray(x), np.asarray(outlets)


def lagrange_weights(times: np.ndarray, now: float) -> np.ndarray:
    """The weights of the values at `times`, in their polynomial's value at `now`."""
    return np.array([math.prod((now - s) / (t - s) for s in times if s != t) for t in times])


@dataclass(frozen=True)
class StepTolerances:
    """By which factor a linear and a nonlinear step lower the predictor's residual.

    Either also stops at `rtol` times the forces. If Newton's method fails in a long step, that
    `may_fall_back` on the extrapolated wind.
    """

    linear: float
    nonlinear: float
    rtol: float
    may_fall_back: bool

    @classmethod
    def of(cls, options: Options, is_default: bool, is_controlled: bool) -> "StepTolerances":
        """If the user's rtol `is_default`, the predictor's residual stands for the step's error."""
        reduction = TUNING.controlled_rtol if is_controlled else TUNING.predictor_rtol
        linear = options.rtol
        nonlinear = options.overall_rtol
        if is_default and "ksp_rtol" not in options.given:
            linear = reduction
        if is_default and nonlinear:
            nonlinear = reduction
        return cls(linear, nonlinear, options.overall_rtol, may_fall_back=not is_controlled)

    def goal(self, equations: FlowEquations, is_first: bool) -> Goal:
        reduction = self.linear if equations.is_linear else self.nonlinear
        return Goal(min(self.rtol, reduction), reduction, is_first)


def advance(
    equations: FlowEquations,
    solver: LaggedSolver,
    start: State,
    past: Extrapolation,
    tolerances: StepTolerances,
    task: Task,
) -> Solution:
    """Solve the equations of a step, from its predictor `start`. Collective."""
    rebuild = False
    step = equations.step
    assert step is not None and step.wind is not None

    def solved(equations: FlowEquations, start: State, rebuild: bool) -> Solution:
        goal = tolerances.goal(equations, past.is_first)
        return converge(equations, solver, start, goal, task, rebuild)

    def is_long(wind: np.ndarray) -> bool:
        return equations.convects and _is_long(equations.problem.topology, wind, past.length)

    try:
        if equations.shear_rate is not None and not task.comm.allreduce(start.kinematic.any()):
            equations, start = creeping_flow(equations, solver, start, task)
        extrapolated = None
        if not is_long(step.wind):
            extrapolated = solved(equations, start, False)
            if extrapolated.reason or not is_long(equations.with_bcs(extrapolated.state)):
                return extrapolated
            start = extrapolated.state  # The flow has become fast within the step.
            rebuild = True
        implicit = solved(replace(equations, step=replace(step, wind=None)), start, rebuild)
        if implicit.reason is None or task.interrupted() or not tolerances.may_fall_back:
            return implicit
        return _fallback(extrapolated or solved(equations, start, True), implicit, task)
    except ConvergenceError as error:
        message = f"The step to the time {step.time:g} failed: try a shorter dt. {error}"
        raise ConvergenceError(message, error.reason, error.history) from error


def _fallback(extrapolated: Solution, failed: Solution, task: Task) -> Solution:
    """The step with the extrapolated wind, with a warning and with the iterations of both."""
    step = failed.linearisation.equations.step
    assert step is not None
    if extrapolated.reason is None:
        warn(
            task.comm,
            f"In the step to the time {step.time:g}, Newton's method stopped with {failed.reason}. "
            "The step was taken with an extrapolated wind instead, which is inaccurate in so long "
            "a step: take a shorter dt.",
        )
    newton = failed.convergence.newton_iterations + extrapolated.convergence.newton_iterations
    convergence = Convergence(task.iterations, extrapolated.convergence.residuals, newton)
    return replace(extrapolated, convergence=convergence)


def _is_long(topology: Topology, wind: np.ndarray, length: float) -> bool:
    """Whether the step's Courant number is too large for an extrapolated wind.

    That number is how often the wind replaces the fluid in the cells at a vertex. Cell by cell, a
    single sliver would make every step a long one.
    """
    through_cells = abs(outflows(topology, wind)).sum(axis=1) / 2
    rates = topology.vertices.sums(through_cells) / topology.star_volumes
    return length * largest(topology.comm, rates) > TUNING.max_semi_implicit_courant


def new_level(solution: Solution, time: float) -> TimeLevel:
    """What later steps need of a step's solution."""
    equations = solution.linearisation.equations
    outlets = equations.problem.outlets
    x = equations.with_bcs(solution.state)
    pressures = solution.state.outlets
    capacitors = pressures - equations.relation.proximal * outlets.fluxes(x)
    pairs = zip(pressures.tolist(), capacitors.tolist(), strict=True)
    at_outlets = dict(zip(outlets.keys, pairs, strict=True))
    return TimeLevel(time, x, at_outlets, has_own_wind=equations.has_implicit_convection)
