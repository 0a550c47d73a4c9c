"""The solves with the flow's transposed Jacobian, each from a guess that earlier ones give."""

import numpy as np

from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.linearisation import Linearisation
from mcsflow.physics.state import State
from mcsflow.solvers.bdf import lagrange_weights
from mcsflow.solvers.convergence import Goal
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.norm import RELIABLE_RESIDUAL, ResidualNorm
from mcsflow.solvers.task import Task


class TransposedSystem:
    """Jᵀ λ = b at one linearisation. Making it sets the solver up. Every method is collective.

    One long solve gets a set-up of its own, unless the flow's serves. Short ones share theirs.
    """

    def __init__(self, solver: LaggedSolver, linearisation: Linearisation, task: Task) -> None:
        equations = linearisation.equations
        self.solver = solver
        self.task = task
        self.jacobian: Jacobian = linearisation.jacobian().T
        self.is_lagged = equations.step is not None or equations.drives_itself
        if self.is_lagged:
            solver.prepare(self.jacobian, task, rebuild=equations.step is None)
        else:
            solver.linear.prepare(self.jacobian, task)
        if solver.linear.nullspace:
            raise cannot_differentiate(
                "a flow whose conditions leave a rigid motion free",
                "hold the fluid with NoSlip, a slip length or a drag",
            )
        self._norm = ResidualNorm(equations, solver.linear.set_up)

    def size(self, residual: State) -> float:
        """A residual's norm. The outlets are eliminated, so their residuals act as forces."""
        rest = residual.like(kinematic=residual.kinematic, pressure=residual.pressure)
        outlets = self.jacobian.problem.outlets
        outlets.add_forces(self.jacobian.resistances * residual.outlets, rest.kinematic)
        return self._norm(rest)

    def correction(self, residual: State, atol: float, reduction: float = 0.0) -> State:
        """What lowers the residual to `atol`, or its part without a gradient by `reduction`.

        It meets the continuity equation to round-off.
        """
        linear = self.solver.linear
        rhs = residual.copy()
        gradient_part = linear.set_up.projection.remove_gradient(rhs.kinematic)
        size = self.size(rhs)
        change = rhs.like(outlets=rhs.outlets)
        if size > atol:
            rtol = max(atol / size, reduction, RELIABLE_RESIDUAL)
            if self.is_lagged:
                change, _ = self.solver.solve(self.jacobian, rhs, rtol, self.task)
            else:
                change, _ = linear.correct(self.jacobian, rhs, rtol, self.task, None)
        linear.set_up.projection.project(change.kinematic, residual.pressure)
        change.pressure += gradient_part
        return change


class TransposedSolver:
    """It serves one steady flow again and again, or the steps of one run from the last backwards.

    With a `goal` that has a reduction, a step stops as a forward one does.
    """

    def __init__(self, solver: LaggedSolver, goal: Goal) -> None:
        self.solver = solver
        self.goal = goal
        self._solutions: list[tuple[float, State]] = []  # with their times, the last one first

    def solve(self, system: TransposedSystem, rhs: State, time: float | None) -> State:
        """λ for the step to `time`, or for a steady flow. Collective."""
        if time is not None:  # A new sweep has no use for the steps of the last one.
            self._solutions = [(t, state) for t, state in self._solutions if t > time]
        whole = system.size(rhs)
        solution = rhs.like()
        residual = rhs
        reduction = 0.0
        if self._solutions:
            times, states = zip(*self._solutions, strict=True)
            weights = lagrange_weights(np.array(times), time or 0.0)
            predicted = rhs.like(weights @ np.array([state.values for state in states]))
            left = rhs - system.jacobian @ predicted
            if system.size(left) < whole:
                solution, residual, reduction = predicted, left, self.goal.reduction
        solution += system.correction(residual, self.goal.rtol * whole, reduction)
        self._solutions = (
            [(0.0, solution)] if time is None else [(time, solution), *self._solutions[:2]]
        )
        return solution
