"""Running a Krylov method, and making sure that it has converged."""

from collections.abc import Sequence

from petsc4py import PETSc

from mcsflow.errors import ConvergenceError
from mcsflow.progress import log

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_CURE = (
    "Allow more steps or a longer restart (ksp_max_it, ksp_gmres_restart), improve stretched "
    "cells, keep HDG's alpha at 6 or more, or use solver='direct'."
)
ROUND_OFF = 2e-15  # times |x|: the least residual that double precision can show


class Monitor:
    """Keeps each step's residual norm, and logs every tenth."""

    def __init__(self) -> None:
        self.norms: dict[int, float] = {}  # A restart reports its step twice.

    def __call__(self, ksp: PETSc.KSP, step: int, residual: float) -> None:
        if step % 10 == 0 and step and step not in self.norms and ksp.comm.rank == 0:
            log.info("  step %d: residual %.1e", step, residual)
        self.norms[step] = residual


def solve(ksp: PETSc.KSP, monitor: Monitor, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> list[float]:
    """Reduce the residual by the factor `rtol`, from x = 0. It overwrites b.

    Returns each step's residual norm over |b|.

    Whatever the options make PETSc say, the verdict rests on the residual computed afresh.
    """
    size = b.norm()
    if size == 0:
        return [0.0]
    b.scale(1 / size)
    monitor.norms.clear()
    ksp.setTolerances(rtol=rtol)
    ksp.solve(b, x)
    history = list(monitor.norms.values())

    product = b.duplicate()
    ksp.getOperators()[0].mult(x, product)
    b.axpy(-1, product)
    product.destroy()
    residual, wanted = b.norm(), max(rtol, ksp.atol)
    if not residual <= max(_allowed(ksp, wanted), min(ROUND_OFF * x.norm(), wanted**0.5)):
        reason = _REASONS[ksp.reason] if ksp.reason < 0 else "DIVERGED_TRUE_RESIDUAL"
        raise ConvergenceError(
            f"The solve stopped with {reason} after {ksp.its} steps, at a relative residual of "
            f"{residual:.1e} in place of {wanted:.1e}. {_outline(history)} {_CURE}",
            reason,
            history,
        )
    x.scale(size)
    return history if len(history) > ksp.its else [1.0] * ksp.its + [residual]


def _allowed(ksp: PETSc.KSP, wanted: float) -> float:
    """The true residual that passes. A left preconditioner puts the tolerance on another norm."""
    if ksp.reason < 0:
        return wanted
    on_left = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
    return (
        wanted**0.5 if on_left and ksp.reason != ksp.ConvergedReason.CONVERGED_ITS else 10 * wanted
    )


def check(ksp: PETSc.KSP, what: str) -> None:
    """Raise if one of the solves with the pressure Laplacian has failed."""
    if ksp.reason < 0:
        reason = _REASONS[ksp.reason]
        raise ConvergenceError(
            f"{what} stopped with {reason} after {ksp.its} steps: improve flat cells, lessen the "
            "viscosity's contrast, or change the laplacian_* options.",
            reason,
            ksp.getConvergenceHistory().tolist(),
        )


def _outline(history: Sequence[float]) -> str:
    shown = sorted({round(i * (len(history) - 1) / 5) for i in range(6)}) if history else []
    return "History: " + ", ".join(f"{history[i]:.1e} at step {i}" for i in shown) + "."
