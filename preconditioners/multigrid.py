"""PETSc's multigrid solvers, set up with little memory, and given new values."""

from collections.abc import Mapping

from petsc4py import PETSc

from .base import default_options


def set_up(ksp: PETSc.KSP, defaults: Mapping[str, object]) -> None:
    """Set up a solver from the user's options, and `defaults` for those that are not set."""
    with default_options(ksp.getOptionsPrefix(), defaults):
        ksp.setFromOptions()
        _set_up_lean(ksp)


def refill(ksp: PETSc.KSP, matrix: PETSc.Mat) -> bool:
    """Give GAMG the values of `matrix`, and keep its aggregates. False if that cannot be done."""
    if not ksp or ksp.pc.getType() != "gamg":
        return False
    own = ksp.getOperators()[1]
    if own.getInfo()["nz_used"] != matrix.getInfo()["nz_used"]:
        return False
    matrix.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    _set_up_lean(ksp)
    return True


def _set_up_lean(ksp: PETSc.KSP) -> None:
    """Without the work arrays that PETSc keeps with matrix products, unless it is told to."""
    faster = {"matptap_via": "rap"} if ksp.comm.size == 1 else {}
    with default_options(None, {"mat_product_clear": True, **faster}):
        try:
            ksp.setUp()
        except PETSc.Error:
            ksp.incRef()  # PETSc can crash when it destroys a GAMG that is half built.
            raise
