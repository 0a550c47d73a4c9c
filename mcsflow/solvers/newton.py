"""Newton's method under PETSc's SNES, with the control of its steps."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.lifetimes import Context
from mcsflow.backend.petsc import default_options
from mcsflow.backend.progress import log
from mcsflow.common.errors import ConvergenceError
from mcsflow.discretisation.speeds import greatest_speed
from mcsflow.physics.equations import Linearisation
from mcsflow.physics.viscosity_jacobian import Strain
from mcsflow.preconditioners.base import view_nested
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.norm import Norm

_REASONS = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()}
_DEFAULTS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_rtol": 0,
    "snes_stol": 0,
    "snes_divergence_tolerance": "unlimited",
    "snes_ksp_ew": True,
    "snes_ksp_ew_rtol0": 0.1,
    "snes_ksp_ew_rtolmax": 0.1,
}
MOST_STEPS = 150  # of the Krylov method, after which an easier linear system is cheaper
AIM = 0.5
HARM = 2.0  # a step's defect over the residual: the one sought, and the most allowed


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

    A steady flow with inertia advances in pseudo-time. That step grows while the linearisation
    predicts the new residual well, and shrinks when it does not.

    Attributes:
        point: the last iterate.
        norms: those of the residuals so far.
        reason, failure: after `run`, why the goal was missed, and the linear solve's error.
    """

    def __init__(
        self,
        corrector: LaggedSolver,
        point: Linearisation,
        norm: Norm,
        goal: Callable[[Linearisation], float],
    ) -> None:
        self.corrector = corrector
        self.momentum = corrector.momentum
        self.comm = corrector.comm
        self.point = point
        self.latest = point
        self.norm = norm
        self.goal = goal
        self.norms = [norm(point.residual)]
        self.is_steady = self.momentum.step is None
        self.before: Strain | None = None if self.is_steady else point.strain
        self.failure: Exception | None = None
        self.refusals = 0
        self.renew = self.is_steady
        self.shift = 0.0
        if self.is_steady and self.momentum.model.convects:
            topology = self.momentum.topology
            speed = greatest_speed(
                self.momentum.dofs, self.momentum.load.lift(topology, point.state.x)
            )
            self.shift = speed / topology.width

    def run(self) -> None:
        x = self.norm.vector(self.point.state)
        options = self.corrector.options
        self.seen = x.array_r.copy()
        self.snes = snes = PETSc.SNES().create(self.comm)
        snes.setOptionsPrefix(options.prefix)
        jacobian = PETSc.Mat().createPython((x.sizes, x.sizes), self, comm=self.comm).setUp()
        snes.setFunction(self.function, x.duplicate())
        snes.setJacobian(self.jacobian, jacobian, jacobian)
        snes.ksp.setOptionsPrefix(options.prefix + "newton_")  # The ksp_ options act within it.
        snes.ksp.setType("python")
        snes.ksp.setPythonContext(_Linear(self))
        snes.ksp.pc.setType("none")
        # A time step with a wind that follows has a way out, and need not try for long.
        can_fall_back = self.momentum.wind_follows and not self.is_steady
        has_law = self.momentum.gauge is not None
        defaults = _DEFAULTS | {"snes_max_it": (12 if can_fall_back else 60) * (1 + has_law)}
        with options.inserted("snes_"), default_options(options.prefix, defaults):
            snes.setFromOptions()
            snes.setMonitor(self.monitor)
            snes.setLineSearchPreCheck(self.control)
            self.allowed = max(snes.atol, snes.rtol * self.norms[0])
            snes.setTolerances(atol=max(self.allowed, self.goal(self.point)))
            snes.solve(None, x)
        self.reason = None
        if not self.norm(self.point.residual) <= snes.atol:
            self.reason = _REASONS[snes.reason] if snes.reason < 0 else "DIVERGED_TRUE_RESIDUAL"
        snes.destroy()
        jacobian.destroy()
        if self.failure and not isinstance(self.failure, ConvergenceError):
            raise self.failure

    def _at(self, x: PETSc.Vec) -> Linearisation:
        if self.comm.allreduce(not np.array_equal(x.array_r, self.seen)):
            self.latest = self.momentum.at(self.norm.state(x))
            self.seen = x.array_r.copy()
        return self.latest

    @_guarded
    def function(self, snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        F.axpby(-1, 0, self.norm.vector(self._at(x).residual, is_residual=True))

    @_guarded
    def monitor(self, snes: PETSc.SNES, step: int, size: float) -> None:
        if step:
            self.before = self.point.strain
            self.point = self._at(snes.getSolution())
            self.norms.append(size)
            if self.comm.rank == 0:
                level = logging.INFO if self.is_steady else logging.DEBUG
                log.log(level, "  Newton step %d: residual %.1e", step, size / self.norms[0])

    @_guarded
    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        equations = self.momentum.derivative(self._at(x), self.shift, self.before)
        self.corrector.prepare(equations, self.renew)

    @_guarded
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        state = self.norm.state(x)
        product = self.momentum.coupling(state)
        self.corrector.block.add_product(state.x, product.x)
        self.norm.vector(product, is_residual=True).copy(y)

    @_guarded
    def linear_solve(self, ksp: PETSc.KSP, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """If it fails in pseudo-time, y stays zero, and `control` shortens that step."""
        corrector = self.corrector
        steps = self.corrector.steps
        rtol = min(max(ksp.rtol, 0.3 * self.snes.atol / b.norm()), 0.3)
        rtol = corrector.options.rtol if "ksp_rtol" in corrector.options.given else rtol
        try:
            residual = self.norm.state(b, is_residual=True)
            most = MOST_STEPS if self.momentum.wind_follows else None
            self.norm.vector(corrector.solve(residual, rtol, most)).copy(y)
            self.refusals = 0
        except ConvergenceError:
            self.refusals += 1
            if corrector.stop() or not self.shift or self.refusals > 3:
                raise
        finally:
            ksp.its = corrector.steps - steps

    @_guarded
    def control(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Judge the step from x to x − y, and shorten it if it does harm."""
        if self.refusals:
            speed = greatest_speed(self.momentum.dofs, self.point.state.x)
            least = 0.1 * speed / self.momentum.topology.width
            self.shift = max(4 * self.shift, least)
            self.renew = True
            return False
        defect = self._defect(x, y)
        self.shift *= np.clip(defect / AIM, 0.1, 4)
        for _ in range(5):
            if defect > HARM:
                y.scale(0.5)
                defect = self._defect(x, y)
        if defect == np.inf:
            y.zeroEntries()
        size = self.point.state.x.size
        sums = self.comm.allreduce(np.array([v.array_r[:size] @ v.array_r[:size] for v in (x, y)]))
        self.renew = sums[1] > 0.01 * sums[0]
        self.snes.setTolerances(atol=max(self.allowed, self.goal(self._at(x - y))))
        return True

    def _defect(self, x: PETSc.Vec, y: PETSc.Vec) -> float:
        """The residual of the step in pseudo-time at x − y, over that at x."""
        residual = self._at(x - y).residual
        if self.shift:
            inertia = self.shift * self.momentum.momenta(self.norm.state(y).x)[0]
            residual = replace(residual, x=residual.x + inertia)
        ratio = self.norm(residual) / self.norms[-1]
        return ratio if np.isfinite(ratio) else np.inf


class _Linear(Context):
    """The SNES's KSP, which hands over to the corrector's."""

    def __init__(self, newton: Newton) -> None:
        self.newton = newton

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.newton.linear_solve(ksp, b, y)
        reasons = PETSc.KSP.ConvergedReason
        ksp.reason = reasons.DIVERGED_BREAKDOWN if self.newton.failure else reasons.CONVERGED_RTOL

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        view_nested(viewer, "FGMRES, preconditioned by", self.newton.corrector.system.saddle.pc)
