"""Running a Krylov method, and making sure that it has converged."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.progress import log
from mcsflow.common.errors import ConvergenceError
from mcsflow.preconditioners import PressureLaplacian

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_CURE = (
    "Allow more steps or a longer restart (ksp_max_it, ksp_gmres_restart), improve distorted "
    "cells, keep HDG's alpha at its default or more, or use solver='direct'."
)
ROUND_OFF = 2e-15  # times |x|: the least residual that double precision can show


@dataclass(frozen=True)
class Iteration:
    """How many steps a solve took, and the relative residual norms that it computed.

    With Newton's method those are its own, and the steps are the Krylov method's in all.
    """

    steps: int
    residuals: tuple[float, ...]
    newton_steps: int = 0


class Monitor:
    """Keeps each step's residual norm, logs every tenth, and ends the iteration on `stop()`."""

    def __init__(self) -> None:
        self.level = logging.INFO
        self.start(lambda: False, None)

    def start(self, stop: Callable[[], bool], reference: float | None) -> None:
        """The norms are relative to `reference`, or else to the first."""
        self.stop = stop
        self.reference = reference
        self.norms: dict[int, float] = {}  # A restart reports its step twice.

    def __call__(self, ksp: PETSc.KSP, step: int, residual: float) -> None:
        if ksp.getNormType() != ksp.NormType.NONE:
            self.reference = self.reference or residual or 1.0
            if step % 10 == 0 and step and step not in self.norms and ksp.comm.rank == 0:
                log.log(self.level, "  step %d: residual %.1e", step, residual / self.reference)
            self.norms[step] = residual / self.reference
        if self.stop():
            ksp.setTolerances(max_it=step)


@dataclass(frozen=True)
class KrylovConfig:
    """A Krylov method, before the options have their say. It `is_ours` if they have none."""

    kind: str
    restart: int
    is_left: bool
    is_ours: bool

    @classmethod
    def choose(
        cls, given: Mapping[str, Any], cells: int, mild: bool, is_brief: bool
    ) -> "KrylovConfig":
        """The defaults that suit the size and the viscosity, under the options `given`.

        On a `mild` problem the preconditioner goes on the left, where the residual stands for the
        error. That would miss the stress in a stiff inclusion, whose motion is nearly all rigid. So
        otherwise it goes on the right, where the residual is the true one. So it does in a solve
        that `is_brief`, where FGMRES also saves a last preconditioning.
        """
        is_free = not {"ksp_type", "ksp_pc_side", "ksp_norm_type"} & set(given)
        kind = "fgmres" if is_brief and is_free else str(given.get("ksp_type", "gmres"))
        is_left = mild and not is_brief
        is_ours = is_free and "ksp_gmres_restart" not in given
        return cls(kind, restart(cells, is_left), is_left, is_ours)

    @property
    def forgives_rounding(self) -> bool:
        """Whether it can do with a cycle that is linear only to about 1e-6.

        FGMRES can, and GMRES on the left if it restarts before its residual has fallen so far.
        """
        return self.kind == "fgmres" or (self.is_ours and self.is_left and self.restart <= 12)

    def create(self, comm: MPI.Comm) -> PETSc.KSP:
        ksp = PETSc.KSP().create(comm)
        ksp.setType(self.kind)
        ksp.setGMRESRestart(self.restart)
        if self.kind == "gmres" and not self.is_left:
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        return ksp


def restart(cells: int, is_left: bool) -> int:
    """A long one helps hard problems, but its vectors would limit the size of large ones."""
    budget, least = (2_500_000, 10) if is_left else (3_000_000, 40)
    return min(max(budget // cells, least), 100)


def solve(
    ksp: PETSc.KSP,
    monitor: Monitor,
    b: PETSc.Vec,
    x: PETSc.Vec,
    rtol: float,
    stop: Callable[[], bool],
    guess: PETSc.Vec | None = None,
) -> Iteration:
    """Bring the residual to `rtol` times that of x = 0, from `guess` if that is a better start.

    Options can make PETSc call anything converged, so the true residual has the last word. It
    overwrites b and the guess.
    """
    size = b.norm()
    if size == 0:
        return Iteration(0, (0.0,))
    b.scale(1 / size)
    matrix = ksp.getOperators()[0]
    load = b
    reference = None
    atol = ksp.atol
    ksp.setUp()
    if guess is not None:
        guess.scale(1 / size)
        rest = b - matrix @ guess
        if _measure(ksp, rest, x) < (whole := _measure(ksp, b, x)):
            load = rest
            reference = whole
    monitor.start(stop, reference)
    ksp.setTolerances(rtol=rtol, atol=max(atol, rtol * (reference or 0)))
    ksp.solve(load, x)
    if load is not b:
        x.axpy(1, guess)

    b.scale(-1)
    matrix.multAdd(x, b, b)
    residual = b.norm()
    wanted = max(rtol, atol)
    history = tuple(monitor.norms.values())
    if not residual <= _allowed(ksp, wanted, x.norm()):
        reason = _REASONS[ksp.reason] if ksp.reason < 0 else "DIVERGED_TRUE_RESIDUAL"
        raise ConvergenceError(
            f"The solve stopped with {reason} after {ksp.its} steps, short of the tolerance "
            f"{wanted:.1e}; the true residual is {residual:.1e}. {outline(history)}{_CURE}",
            reason,
            history,
        )
    x.scale(size)
    return Iteration(ksp.its, history or (residual,))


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
        return 100 * max(wanted, ROUND_OFF) * max(length, 1)
    return max(wanted, min(ROUND_OFF * length, wanted**0.5))


def check(laplacian: PressureLaplacian, what: str) -> None:
    """Raise if the last solve with the pressure Laplacian has failed, whatever PETSc says."""
    ksp = laplacian.ksp
    if not laplacian.excess <= 100:
        reason = _REASONS[ksp.reason] if ksp.reason < 0 else "DIVERGED_TRUE_RESIDUAL"
        raise ConvergenceError(
            f"{what} stopped with {reason} after {ksp.its} steps, {laplacian.excess:.0e} times "
            "above its tolerance: change the laplacian_* options, improve flat cells, or lessen "
            "the viscosity's contrast.",
            reason,
            ksp.getConvergenceHistory().tolist(),
        )


def outline(history: Sequence[float]) -> str:
    if not history:
        return ""
    shown = sorted({round(i * (len(history) - 1) / 5) for i in range(6)})
    return "History: " + ", ".join(f"{history[i]:.1e} at step {i}" for i in shown) + ". "
