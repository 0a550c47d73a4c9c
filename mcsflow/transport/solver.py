"""The solution of some scalars' equations, by PETSc's SNES as it is."""

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import default_options
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.parallel import largest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import as_vector
from mcsflow.solvers.convergence import Goal
from mcsflow.solvers.krylov import failure_reason, outline
from mcsflow.solvers.norm import RELIABLE_RESIDUAL
from mcsflow.transport.equations import ScalarEquations
from mcsflow.transport.linear import PREFIX, ScalarLinearSolver

PASSES = 3  # Two find the size of any scalar, unless that is round-off and so keeps changing.
WIDEST_RATIO = 1e50  # of two scalars' weights. It spans any units, and overflows nothing.


def solve_scalars(
    equations: ScalarEquations, linear: ScalarLinearSolver, start: np.ndarray, goal: Goal
) -> np.ndarray:
    """The values that meet the goal, which the fields then hold. Collective.

    If the equations are linear, the whole domain's budget closes to round-off at any tolerance.
    """
    values = start
    with linear.options.inserted(PREFIX):
        for _ in range(PASSES):
            values = _converged(equations, linear, values, goal)
            # A scalar that is far larger or smaller than foreseen has had the wrong weight.
            surprise = abs(np.log(_sizes(equations, values) / linear.sizes)).max()
            if surprise <= 2 * np.log(TUNING.rebuild_row_change):
                break
    equations.assign(values)
    return values


def _converged(
    equations: ScalarEquations, linear: ScalarLinearSolver, start: np.ndarray, goal: Goal
) -> np.ndarray:
    """If an old multigrid fails, a new one is tried."""
    while True:
        attempt = _Attempt(equations, linear, start, goal)
        was_fresh = linear.ageing.is_fresh
        values = attempt.run()
        if attempt.reason is None:
            return values
        if was_fresh:
            raise attempt.error()
        linear.ageing.is_due = True


def _sizes(equations: ScalarEquations, values: np.ndarray) -> np.ndarray:
    """The greatest value of each scalar, over that of the first. One that is zero counts as 1."""
    if len(equations.group) == 1:
        return np.ones(1)
    sizes = np.array(
        [largest(equations.space.comm, abs(own)) or 1 for own in values.swapaxes(0, 1)]
    )
    return np.clip(sizes / sizes[0], 1 / WIDEST_RATIO, WIDEST_RATIO)


class _Attempt:
    """One SNES solve, in the scales that suit its start."""

    def __init__(
        self, equations: ScalarEquations, linear: ScalarLinearSolver, start: np.ndarray, goal: Goal
    ) -> None:
        self.equations = equations
        self.linear = linear
        self.comm = equations.space.comm
        self.residual = equations.residual(start)
        equations.require_finite(self.residual)
        self.budget = linear.take(equations, _sizes(equations, start))

        self.x = as_vector(self.comm, start / linear.of_values)
        self.seen = self.x.array_r.copy()  # where `residual` was evaluated
        first = as_vector(self.comm, self.residual * linear.of_residuals)
        self.norms = [first.norm()]
        self.wanted = goal.rtol * (linear.matrix @ self.x - first).norm()
        if goal.reduction and not goal.is_first:
            self.wanted = max(self.wanted, goal.reduction * self.norms[0])
        else:
            self.wanted = min(self.wanted, TUNING.scalar_least_reduction * self.norms[0])
        self.reason: str | None = None
        self.cause: Exception | None = None

    def run(self) -> np.ndarray:
        linear = self.linear
        prefix = linear.options.prefix + PREFIX
        snes = PETSc.SNES().create(self.comm)
        snes.setOptionsPrefix(prefix)
        snes.setFunction(self._function, self.x.duplicate())
        snes.setJacobian(self._jacobian, linear.matrix, linear.matrix)
        defaults: dict[str, object] = {"snes_max_it": TUNING.max_newton_iterations, "snes_stol": 0}
        if any(terms.diffusivity_holds(self.equations.fields) for terms in self.equations.group):
            defaults["snes_linesearch_type"] = "secant"  # It does not rely on the Jacobian.
        with default_options(prefix, defaults):
            snes.setFromOptions()
        own = snes.ksp
        snes.setKSP(linear.ksp)
        snes.setConvergenceTest(self._test)
        snes.solve(None, self.x)
        # Options can make PETSc call anything converged, so the true residual has the last word.
        residual = self.x.duplicate()
        self._function(snes, self.x, residual)
        if not residual.norm() <= self._goal(self.x):
            failed = snes.reason == snes.ConvergedReason.DIVERGED_LINEAR_SOLVE
            self.reason = failure_reason(linear.ksp if failed else snes)
        snes.setKSP(own)  # It resets its KSP when it is destroyed.
        snes.destroy()
        if self.cause and not isinstance(self.cause, InputError):
            raise self.cause
        values = self._values(self.x)
        return values if self.reason else values + self.budget.closing(self.residual)

    def _values(self, x: PETSc.Vec) -> np.ndarray:
        return x.array_r.reshape(self.residual.shape) * self.linear.of_values

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        """Values at which the data fail get NaN, from which the line search steps back."""
        if self.comm.allreduce(not np.array_equal(x.array_r, self.seen)):
            self.seen = x.array_r.copy()
            try:
                self.residual = self.equations.residual(self._values(x))
            except Exception as error:
                self.cause = error
                self.residual = np.full_like(self.residual, np.nan)
        F.array[:] = (self.residual * self.linear.of_residuals).ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        linear = self.linear
        rtol = TUNING.goal_safety * self._goal(x) / self.norms[-1]
        if not self.equations.is_linear:
            rtol = max(rtol, TUNING.scalar_newton_rtol)
            if snes.its:
                linear.prepare(self.equations.jacobian())
        linear.ksp.setTolerances(rtol=max(rtol, RELIABLE_RESIDUAL))

    def _goal(self, x: PETSc.Vec) -> float:
        return max(self.wanted, RELIABLE_RESIDUAL * x.norm())

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if iteration:
            self.norms.append(norms[2])
            self.linear.count()
        reasons = snes.ConvergedReason
        return reasons.CONVERGED_FNORM_ABS if norms[2] <= self._goal(self.x) else reasons.ITERATING

    def error(self) -> ConvergenceError:
        history = [norm / self.norms[0] for norm in self.norms]
        cure = "Give a diffusivity where the fluid circulates or rests, or use solver='direct'."
        if not self.equations.is_linear:
            cure = "Give a better `initial`, or use evolve, with short steps."
        cause = f" On the way: {self.cause}" if self.cause else ""
        return ConvergenceError(
            f"The solve for {self.equations.names} stopped with {self.reason}. "
            f"{outline(history)}{cure}{cause}",
            self.reason or "",
            history,
        )
