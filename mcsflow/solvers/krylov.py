"""Running a Krylov method, and making sure that it has converged."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from mcsflow.backend.petsc import default_options
from mcsflow.backend.progress import log
from mcsflow.common.errors import ConvergenceError
from mcsflow.common.tuning import TUNING
from mcsflow.solvers.config import KrylovConfig

_CURE = (
    "Allow more iterations or a longer restart (ksp_max_it, ksp_gmres_restart), improve distorted "
    "cells, keep HDG's alpha at its default or more, or use solver='direct'."
)
_CURE_OF_DIRECT = (
    "The factorisation is too inaccurate, or too few iterations (ksp_max_it) were allowed to "
    "correct it: look for flat cells and extreme contrasts, or try solver='multigrid'."
)
_FACTORISATIONS = ("lu", "cholesky")
_MUMPS_SINGULAR = (-6, -10)  # values of INFOG(1)
_MUMPS_OUT_OF_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)
LEAST_RESIDUAL = 2e-15  # times |x|: the least that double precision can show


@dataclass(frozen=True)
class Convergence:
    """The Krylov iterations of a solve, and the relative residual norms that it computed.

    With Newton's method the norms are its own, and the Krylov iterations are counted in all.
    """

    iterations: int
    residuals: tuple[float, ...]
    newton_iterations: int = 0


class Monitor:
    """Keeps each iteration's residual norm, logs every tenth, and stops if `interrupted()`.

    The norms are relative to `reference`, or else to the first.
    """

    def __init__(
        self, interrupted: Callable[[], bool], level: int, reference: float | None
    ) -> None:
        self.interrupted = interrupted
        self.level = level
        self.reference = reference
        self.norms: dict[int, float] = {}  # A restart reports its iteration twice.

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        if ksp.getNormType() != ksp.NormType.NONE:
            self.reference = self.reference or residual or 1.0
            norm = residual / self.reference
            is_news = iteration > 0 and iteration % 10 == 0 and iteration not in self.norms
            if is_news and ksp.comm.rank == 0:
                log.log(self.level, "  iteration %d: residual %.1e", iteration, norm)
            self.norms[iteration] = norm
        if self.interrupted():
            ksp.setTolerances(max_it=iteration)


def create(config: KrylovConfig, pc: PETSc.PC, max_iterations: int | None = None) -> PETSc.KSP:
    """A KSP round `pc`, with its prefix. `max_iterations` lowers the default limit."""
    prefix = pc.getOptionsPrefix()
    ksp = PETSc.KSP().create(pc.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setType(config.method)
    ksp.setGMRESRestart(config.restart)
    if config.method == "gmres" and config.side == "right":
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.setTolerances(max_it=min(config.max_iterations, max_iterations or config.max_iterations))
    twice = {"ksp_orthogonalization_cgs_refinement_type": "refine_always"}
    with default_options(prefix, twice if config.reorthogonalise else {}):
        ksp.setFromOptions()
    ksp.setPC(pc)
    return ksp


def check_factorisation(pc: PETSc.PC) -> None:
    """Raise if `pc` is a factorisation that has failed, which PETSc only notes. Collective."""
    if pc.getType() not in _FACTORISATIONS:
        return
    if not pc.comm.tompi4py().allreduce(bool(pc.getFailedReason())):
        return
    package = pc.getFactorSolverType()
    message = f"The factorisation of the matrix by {package.upper()} failed"
    if package == "mumps":
        code = pc.getFactorMatrix().getMumpsInfog(1)
        message += f" with INFOG(1) = {code}"
        if code in _MUMPS_SINGULAR:
            message += ": the matrix is singular to working precision"
        elif code in _MUMPS_OUT_OF_MEMORY:
            message += (
                ": it ran out of memory or work space. Allow more (mat_mumps_icntl_14, "
                "mat_mumps_icntl_23), or use solver='multigrid', which needs far less"
            )
    raise ConvergenceError(f"{message}.", "DIVERGED_PCSETUP_FAILED")


def solve(
    ksp: PETSc.KSP,
    b: PETSc.Vec,
    x: PETSc.Vec,
    rtol: float,
    guess: PETSc.Vec | None,
    interrupted: Callable[[], bool],
    level: int,
    enough: float = 0.0,
) -> Convergence:
    """Bring the residual to `rtol` times that of x = 0, from `guess` if that is a better start.

    Options can make PETSc call anything converged, so the true residual has the last word. This
    overwrites b and the guess. `level` is that of the log. A solve that stops short still
    passes if its relative residual is at most `enough`.
    """
    size = b.norm()
    if size == 0:
        return Convergence(0, (0.0,))
    b.scale(1 / size)
    matrix = ksp.getOperators()[0]
    load = b
    reference = None
    atol = ksp.atol
    ksp.setUp()
    if guess is not None:
        guess.scale(1 / size)
        rest = b - matrix @ guess
        if _measure(ksp, rest, x) < (at_rest := _measure(ksp, b, x)):
            load = rest
            reference = at_rest
    monitor = Monitor(interrupted, level, reference)
    ksp.setMonitor(monitor)
    ksp.setTolerances(rtol=rtol, atol=max(atol, rtol * (reference or 0)))
    ksp.solve(load, x)
    if load is not b:
        x.axpy(1, guess)

    b.scale(-1)
    matrix.multAdd(x, b, b)
    residual = b.norm()
    wanted = max(rtol, atol)
    history = tuple(monitor.norms.values())
    if not residual <= max(enough, _allowed(ksp, wanted, x.norm())):
        reason = failure_reason(ksp)
        cure = _CURE_OF_DIRECT if ksp.pc.getType() in _FACTORISATIONS else _CURE
        raise ConvergenceError(
            f"The solve stopped with {reason} after {ksp.its} iterations, short of the tolerance "
            f"{wanted:.1e}; the true residual is {residual:.1e}. {outline(history)}{cure}",
            reason,
            history,
        )
    x.scale(size)
    return Convergence(ksp.its, history or (residual,))


def _measure(ksp: PETSc.KSP, residual: PETSc.Vec, work: PETSc.Vec) -> float:
    """The norm by which the method judges a residual."""
    if ksp.getNormType() != ksp.NormType.PRECONDITIONED:
        return residual.norm()
    ksp.pc.apply(residual, work)
    return work.norm()


def _allowed(ksp: PETSc.KSP, wanted: float, length: float) -> float:
    """The true residual that passes, for |b| = 1 and |x| = `length`.

    The scaled matrix has a norm near one, so an error e in x leaves a residual of about |e|.
    """
    if ksp.reason > 0 and ksp.reason != ksp.ConvergedReason.CONVERGED_ITS:
        return TUNING.true_residual_slack * max(wanted, LEAST_RESIDUAL) * max(length, 1)
    return max(wanted, min(LEAST_RESIDUAL * length, wanted**0.5))


def failure_reason(solver: PETSc.KSP | PETSc.SNES) -> str:
    """PETSc's name for why a solver failed, or ours if PETSc calls it converged."""
    names = {code: name for name, code in vars(solver.ConvergedReason).items() if name.isupper()}
    return names[solver.reason] if solver.reason < 0 else "DIVERGED_TRUE_RESIDUAL"


def outline(history: Sequence[float]) -> str:
    """Six of the residual norms, as a sentence of a message."""
    if not history:
        return ""
    shown = sorted({round(i * (len(history) - 1) / 5) for i in range(6)})
    return "History: " + ", ".join(f"{history[i]:.1e} at iteration {i}" for i in shown) + ". "
