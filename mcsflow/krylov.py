"""Running a Krylov method, and making sure that it has converged."""

import numpy as np
from petsc4py import PETSc

from mcsflow.errors import ConvergenceError
from mcsflow.options import Options
from mcsflow.progress import log

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
_CURE = (
    "Allow more steps or a longer restart (ksp_max_it, ksp_gmres_restart), try vertex patches "
    "or solver='direct', and for HDG keep alpha at 6 or more."
)


def solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, options: Options) -> list[float]:
    """Solve from x = 0, and return the residual norms over the first one."""
    size = b.norm()
    if size == 0:
        return [0.0]
    b.scale(1 / size)
    ksp.setConvergenceHistory(ksp.max_it + 2, reset=True)
    ksp.solve(b, x)
    history = ksp.getConvergenceHistory().tolist()
    check(ksp, "The Stokes solve")
    x.scale(size)
    return history


def check(ksp: PETSc.KSP, what: str) -> None:
    if ksp.reason < 0:
        reason = _REASONS[ksp.reason]
        raise ConvergenceError(f"{what} stopped with {reason} after {ksp.its} steps", reason)
