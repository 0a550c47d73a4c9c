"""Newton's method under PETSc's SNES, with backtracking, and pseudo-time where that fails."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.lifetimes import Context
from mcsflow.backend.petsc import default_options
from mcsflow.backend.progress import log
from mcsflow.common.errors import ConvergenceError
from mcsflow.common.tuning import TUNING
from mcsflow.physics.state import State
from mcsflow.preconditioners.base import view_nested
from mcsflow.solvers.krylov import failure_reason
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.norm import Iterate, ResidualNorm
from mcsflow.solvers.outlet_coupling import view_configuration
from mcsflow.solvers.pseudo_time import PseudoTime
from mcsflow.solvers.relaxation import Relaxation
from mcsflow.solvers.staleness import decades
from mcsflow.solvers.task import Task


@dataclass(frozen=True, eq=False)
class NewtonResult:
    """The last iterate, and the residual norms of all.

    `reason` tells why the goal was missed, or is None. `cause` is the last linear solve's error.
    """

    iterate: Iterate
    norms: list[float]
    reason: str | None
    cause: Exception | None


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a callback's exception from PETSc, which would be left in disorder, and stop."""

    @wraps(method)
    def guarded(self: "Newton", *arguments: Any) -> Any:
        try:
            return None if self.failure else method(self, *arguments)
        except Exception as error:
            self.failure = error
            return None

    return guarded


class Newton(Context):
    """One nonlinear solve, and the context of the SNES's matrix. Collective.

    An update is halved until the residual falls. If a steady flow with inertia needs a halving, or
    its linear solve fails, `PseudoTime` takes over. Its steps grow while the linearisation predicts
    the new residual well, and shrink when it does not. `goal` gives the norm that the residual must
    reach, at an iterate.
    """

    def __init__(
        self,
        solver: LaggedSolver,
        start: Iterate,
        norm: ResidualNorm,
        goal: Callable[[Iterate], float],
        task: Task,
    ) -> None:
        self.solver = solver
        self.norm = norm
        self.goal = goal
        self.task = task
        self.comm = task.comm
        self.options = solver.linear.options
        self.equations = start.linearisation.equations
        self.is_steady = self.equations.step is None
        self.allows_pseudo_time = self.is_steady and self.equations.convects

        self.accepted = start
        self.latest = start  # the last that was evaluated, at the entries `seen`
        self.x = norm.vector(start.state)
        self.seen = self.x.array_r.copy()
        self.norms = [norm(start.residual.values)]
        # The weights of a law's derivative. A step's predictor is near enough for all of it.
        self.weights: np.ndarray | float = 0.0 if self.is_steady else 1.0
        self.jacobian = start.linearisation.picard
        self.rebuild = self.is_steady
        self.linear_failures = 0
        self.failure: Exception | None = None
        self.least_goal = 0.0  # that of the options snes_atol and snes_rtol
        self.pseudo_time: PseudoTime | None = None
        self.relaxation = None
        if self.is_steady and self.equations.drives_itself:
            self.relaxation = Relaxation(self.jacobian, self.norms[0] / (norm.goal(start, 1) or 1))
        self.snes = PETSc.SNES()

    def run(self) -> NewtonResult:
        x = self.x
        prefix = self.options.prefix
        snes = self.snes.create(self.comm)
        snes.setOptionsPrefix(prefix)
        matrix = PETSc.Mat().createPython((x.sizes, x.sizes), self, comm=self.comm).setUp()
        snes.setFunction(self.form_function, x.duplicate())
        snes.setJacobian(self.form_jacobian, matrix, matrix)
        snes.ksp.setOptionsPrefix(prefix + "newton_")  # The ksp_ options act within it.
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(_LinearSolve(self))
        snes.ksp.pc.setType("none")
        with self.options.inserted("snes_"), default_options(prefix, self._defaults()):
            snes.setFromOptions()
            snes.setMonitor(self.accept)
            snes.setLineSearchPreCheck(self.adapt_step)
            self.least_goal = max(snes.atol, snes.rtol * self.norms[0])
            self._aim_at(self.accepted)
            snes.solve(None, x)
        has_converged = self.norm(self.accepted.residual.values) <= snes.atol
        reason = None if has_converged else failure_reason(snes)
        snes.destroy()
        matrix.destroy()
        if self.failure and not isinstance(self.failure, ConvergenceError):
            raise self.failure
        return NewtonResult(self.accepted, self.norms, reason, self.failure)

    def _defaults(self) -> dict[str, object]:
        limit = TUNING.max_newton_iterations
        if self.equations.has_implicit_convection and not self.is_steady:
            limit = TUNING.max_newton_iterations_in_step
        if self.equations.shear_rate is not None:
            limit *= TUNING.law_iteration_factor
        forcing = TUNING.eisenstat_walker_rtol
        if self.equations.convects or self.equations.shear_rate is not None:
            forcing = TUNING.eisenstat_walker_rtol_damped
        # Newton's error after one iteration is about the square of the start's, so a start that
        # is near, as a time step's predictor is, deserves a first update to that many digits.
        forces, _ = self.norm.sizes(self.accepted)
        first = min(forcing, self.norms[0] / forces) if forces and self.norms[0] else forcing
        return {
            "snes_type": "newtonls",
            "snes_linesearch_type": "none",
            "snes_max_it": limit,
            "snes_rtol": 0,
            "snes_stol": 0,
            "snes_divergence_tolerance": "unlimited",
            "snes_ksp_ew": True,
            "snes_ksp_ew_rtol0": first,
            "snes_ksp_ew_rtolmax": forcing,
        }

    def _aim_at(self, iterate: Iterate) -> None:
        goal = max(self.least_goal, self.goal(iterate), self.norm.round_off_of_law(iterate))
        self.snes.setTolerances(atol=goal)

    def _at(self, x: PETSc.Vec) -> Iterate:
        if self.comm.allreduce(not np.array_equal(x.array_r, self.seen)):
            self.latest = Iterate.at(self.equations, self.norm.state(x))
            self.seen = x.array_r.copy()
        return self.latest

    @_guarded
    def form_function(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        self.norm.vector(self._at(x).residual.values, is_residual=True).copy(F)

    @_guarded
    def form_jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        iterate = self._at(x)
        self.jacobian = iterate.linearisation.damped_jacobian(self.weights)
        if self.pseudo_time:
            self.jacobian = self.pseudo_time.added_to(self.jacobian, iterate.residual.values)
        if self.relaxation:
            self.jacobian = self.relaxation.applied_to(self.jacobian)
            # Many of its updates change the scalars' forces far more than the flow's own matrix.
            self.rebuild = self.rebuild and self.solver.has_drifted(self.jacobian, iterate.state)
        self.solver.prepare(self.jacobian, self.task, self.rebuild)

    @_guarded
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.norm.vector(self.jacobian @ self.norm.state(x), is_residual=True).copy(y)

    @_guarded
    def accept(self, snes: PETSc.SNES, iteration: int, size: float) -> None:
        if iteration == 0:
            return
        earlier = self.accepted.linearisation.law
        self.accepted = self._at(snes.getSolution())
        if earlier and (law := self.accepted.linearisation.law):
            self.weights = law.weights_after(earlier, self.weights)
        self.norms.append(size)
        if self.comm.rank == 0:
            log.log(
                logging.INFO if self.is_steady else logging.DEBUG,
                "  Newton iteration %d: residual %.1e, after %d Krylov iterations in all",
                iteration,
                size / self.norms[0],
                self.task.iterations,
            )

    @_guarded
    def linear_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve J y = b. If that fails and a pseudo-time step can be shortened, y stays zero."""
        safety = TUNING.goal_safety
        forcing = ksp.rtol
        if self.pseudo_time:  # It prevents the overshoot of a more exact update.
            forcing = min(forcing, TUNING.eisenstat_walker_rtol)
        rtol = min(max(forcing, safety * self.snes.atol / b.norm()), safety)
        if "ksp_rtol" in self.options.given:
            rtol = self.options.rtol
        limit = None
        if self.equations.has_implicit_convection:
            limit = int(TUNING.max_inner_iterations * decades(rtol))
        enough = TUNING.useful_reduction if self.allows_pseudo_time else 0.0
        before = self.task.iterations
        try:
            rhs = self.norm.state(b, is_residual=True)
            update, _ = self.solver.solve(self.jacobian, rhs, rtol, self.task, limit, enough)
            self.norm.vector(update).copy(y)
            self.linear_failures = 0
        except ConvergenceError:
            self.linear_failures += 1
            is_hopeless = self.linear_failures > TUNING.max_linear_failures
            if self.task.interrupted() or not self.allows_pseudo_time or is_hopeless:
                raise
        finally:
            ksp.its = self.task.iterations - before

    @_guarded
    def adapt_step(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Judge the update from x to x − y, and halve it if it does harm. True if y may be new."""
        if self.linear_failures:
            self._adapt_pseudo_time(np.inf)
            self.rebuild = True
            return False
        if self.relaxation:
            growth = self.relaxation.growth(self.norm.state(y))
            if self.relaxation.is_too_long(growth):
                self.relaxation.shorten(growth)
                y.zeroEntries()
                return True
        # Only steady convection must lower the residual. Pseudo-time and a law may raise it.
        is_monotone = self.allows_pseudo_time and not (
            self.pseudo_time or self.equations.shear_rate
        )
        bound = 1 if is_monotone else TUNING.max_defect
        whole_defect = self._correct(x, y) if self.pseudo_time else self._defect(x, y)
        defect = whole_defect
        halvings = 0
        while defect > bound and halvings < TUNING.max_halvings:
            y.scale(0.5)
            halvings += 1
            defect = self._defect(x, y)
        if self.pseudo_time or (self.allows_pseudo_time and halvings):
            self._adapt_pseudo_time(whole_defect)
        if self.relaxation:
            self.relaxation.adapt(growth, whole_defect)
        if defect == np.inf:
            y.zeroEntries()
        count = self.accepted.state.kinematic.size
        own = [v.array_r[:count] @ v.array_r[:count] for v in (x, y)]
        size, change = np.sqrt(self.comm.allreduce(np.array(own)))
        self.rebuild = self.pseudo_time is not None or change > TUNING.rebuild_update * size
        self._aim_at(self._at(x - y))
        return True

    def _adapt_pseudo_time(self, defect: float) -> None:
        """Start pseudo-time, or adapt its steps to the defect of the last update."""
        if self.pseudo_time:
            self.pseudo_time.adapt(defect)
        else:
            self.pseudo_time = PseudoTime(self.accepted.linearisation.data)

    def _correct(self, x: PETSc.Vec, y: PETSc.Vec) -> float:
        """Add second-order corrections to the update y while they lower its defect. Return that.

        Each is a few Krylov iterations on the remainder, with the same matrix. A long update leaves
        a remainder that is large only in single cells, where the smoother removes it.
        """
        defect = self._defect(x, y)
        solve = partial(
            self.solver.linear.correct,
            rtol=TUNING.eisenstat_walker_rtol_damped,
            task=self.task,
            max_iterations=TUNING.correction_iterations,
            enough=np.inf,
        )
        for _ in range(TUNING.max_corrections):
            if not TUNING.corrected_defect < defect < np.inf:
                break
            correction, _ = solve(self.jacobian, self._remainder(x, y))
            corrected = y + self.norm.vector(correction)
            if (lower := self._defect(x, corrected)) >= defect:
                break
            corrected.copy(y)
            defect = lower
        return defect

    def _remainder(self, x: PETSc.Vec, y: PETSc.Vec) -> State:
        """R(x − y) less what was added to J, times y. It is zero if J and its solve are exact."""
        residual = self._at(x - y).residual.values
        for added in (self.pseudo_time, self.relaxation):
            if added:
                residual = residual - added.forces(self.norm.state(y))
        return residual

    def _defect(self, x: PETSc.Vec, y: PETSc.Vec) -> float:
        """The size of the remainder over that of R(x)."""
        ratio = self.norm(self._remainder(x, y)) / self.norms[-1]
        return ratio if np.isfinite(ratio) else np.inf


class _LinearSolve(Context):
    """The SNES's KSP, which hands over to the linear solver."""

    def __init__(self, newton: Newton) -> None:
        self.newton = newton

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.newton.linear_solve(ksp, b, y)
        reasons = PETSc.KSP.ConvergedReason
        ksp.reason = reasons.DIVERGED_BREAKDOWN if self.newton.failure else reasons.CONVERGED_RTOL

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if (linear := self.newton.solver.linear).is_ready:
            view_nested(viewer, "FGMRES, preconditioned by", linear.set_up.pc)
            view_configuration(viewer, linear.set_up.config.report)
