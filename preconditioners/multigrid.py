"""PETSc's multigrid solvers, set up with little memory, and given new values."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import default_options
from mcsflow.common.tuning import TUNING

MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": TUNING.mumps_extra_workspace}


class SetUpError(ArithmeticError):
    """A solver has failed in a way that PETSc only notes, and would give infinities."""


def set_up(ksp: PETSc.KSP, defaults: Mapping[str, object]) -> None:
    """Set up a solver from the user's options, and `defaults` for those that are not set."""
    with default_options(ksp.getOptionsPrefix(), defaults):
        ksp.setFromOptions()
        _setup_and_free_products(ksp)


def set_up_above_gamg(
    ksp: PETSc.KSP, defaults: Mapping[str, object], below: Mapping[str, object]
) -> None:
    """Set up PCMG, whose coarsest level gets the defaults `below`.

    GAMG needs the near null space there, on a matrix that exists only once PCMG is set up.
    """
    if PETSc.Options(ksp.getOptionsPrefix()).hasName("mg_coarse_pc_type"):
        return set_up(ksp, defaults)
    set_up(ksp, {**defaults, "mg_coarse_pc_type": "none"})
    vectors = ksp.getOperators()[1].getNearNullSpace().getVecs()
    for level in range(ksp.pc.getMGLevels() - 1, 0, -1):
        vectors = _injected(ksp.pc.getMGInterpolation(level), vectors)
    coarsest = ksp.pc.getMGCoarseSolve()
    coarsest.getOperators()[1].setNearNullSpace(span(vectors))
    return set_up(coarsest, below)


def span(vectors: Sequence[PETSc.Vec]) -> PETSc.NullSpace:
    """The space of some vectors, which it makes orthonormal.

    PETSc's own way rounds by where they lie in memory. GAMG magnifies that, and the same solve
    would then repeat its flow only to the tolerance.
    """
    for i, vector in enumerate(vectors):
        for earlier in vectors[:i]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
    return PETSc.NullSpace().create(False, vectors, vectors[0].comm)


def _injected(prolongation: PETSc.Mat, vectors: list[PETSc.Vec]) -> list[PETSc.Vec]:
    """The vectors' entries at the coarse nodes: those whose rows have a single entry."""
    coarse, is_kept = prolongation.createVecs()
    is_kept.array[:] = np.diff(prolongation.getValuesCSR()[0]) == 1
    found = [coarse.duplicate() for _ in vectors]
    for vector, target in zip(vectors, found, strict=True):
        prolongation.multTranspose(is_kept * vector, target)
    return found


def gamg_options(threshold: float) -> dict[str, object]:
    return {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": TUNING.gamg_coarsest_rows,
        "pc_gamg_threshold": threshold,
    }


def update(ksp: PETSc.KSP, matrix: PETSc.Mat) -> None:
    """Give GAMG the values of `matrix`, and keep its aggregates.

    If that cannot be done, `ksp` is destroyed, and is then false.
    """
    own = ksp.getOperators()[1] if ksp and ksp.pc.getType() == "gamg" else None
    if own is None or own.getInfo()["nz_used"] != matrix.getInfo()["nz_used"]:
        ksp.destroy()
        return
    matrix.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    _setup_and_free_products(ksp)


def overcorrect(ksp: PETSc.KSP, wanted: bool) -> float:
    """The factor on the result of one GAMG cycle, which corrects too little.

    A deep cycle is also made to visit its second level twice. A full W-cycle would only add
    messages.
    """
    pc = ksp.pc
    if (ksp.type, pc.type) != ("preonly", "gamg") or (levels := pc.getMGLevels()) < 3:
        return 1.0
    if levels > 3 and not PETSc.Options(ksp.getOptionsPrefix()).hasName("pc_mg_cycle_type"):
        pc.setMGCycleTypeOnLevel(levels - 1, pc.MGCycleType.W if wanted else pc.MGCycleType.V)
    if not wanted:
        return 1.0
    return TUNING.overcorrection if levels == 3 else TUNING.overcorrection_deep


def _setup_and_free_products(ksp: PETSc.KSP) -> None:
    """Set up, without the work arrays that PETSc keeps with matrix products unless told to.

    A solver that fails is destroyed, so that nobody goes on with it.
    """
    faster = {"matptap_via": "rap"} if ksp.comm.size == 1 else {}
    with default_options(None, {"mat_product_clear": True, **faster}):
        try:
            ksp.setUp()
        except PETSc.Error:
            ksp.incRef()  # PETSc can crash when it destroys a GAMG that is half built.
            ksp.destroy()
            raise
    if ksp.comm.tompi4py().allreduce(_has_failed(ksp.pc)):
        prefix = ksp.getOptionsPrefix()
        ksp.destroy()
        raise SetUpError(
            f"The solver with the options {prefix}* could not be set up. A "
            "factorisation fails so if it runs out of work space: choose another, such as GAMG."
        )
    if all(ksp.getOperators()[1].isSymmetricKnown()):
        _multiply_by_blocks(ksp.pc)


def _levels(pc: PETSc.PC) -> int:
    """The number of levels, or zero if it is no multigrid."""
    return pc.getMGLevels() if pc.getType() in ("mg", "gamg") else 0


def _has_failed(pc: PETSc.PC) -> bool:
    return bool(pc.getFailedReason() or (_levels(pc) and _has_failed(pc.getMGCoarseSolve().pc)))


def _multiply_by_blocks(pc: PETSc.PC) -> None:
    """GAMG needs AIJ matrices, but its smoothers take half the time with symmetric blocks."""
    for level in range(1, _levels(pc)):
        smoother = pc.getMGSmoother(level)
        matrix = smoother.getOperators()[1]
        if matrix.getBlockSize() > 1 and matrix.size[0] > TUNING.blocked_rows:
            # A copy is converted, or PETSc would take the matrix for changed, and start again.
            blocked = matrix.copy()
            blocked.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            blocked.convert("sbaij")
            smoother.setOperators(blocked, matrix)
