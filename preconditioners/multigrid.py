"""PETSc's multigrid solvers, set up with little memory, and given new values."""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import default_options

CACHED = 5000  # rows up to which the form of a matrix matters little
# MUMPS's estimate of its work space differs from run to run, and it fails if that is too small.
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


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
    """As `set_up` for PCMG, whose coarsest level gets the defaults `below`.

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


def refill(ksp: PETSc.KSP, matrix: PETSc.Mat) -> bool:
    """Give GAMG the values of `matrix`, and keep its aggregates. False if that cannot be done."""
    if not ksp or ksp.pc.getType() != "gamg":
        return False
    own = ksp.getOperators()[1]
    if own.getInfo()["nz_used"] != matrix.getInfo()["nz_used"]:
        return False
    matrix.copy(own, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    _setup_and_free_products(ksp)
    return True


def strengthen(ksp: PETSc.KSP, wanted: bool) -> float:
    """The factor for the result of one GAMG cycle, whose least eigenvalue is 0.3 to 0.4 if deep.

    A deep one also visits its second level twice. The lower ones would only add messages.
    """
    pc = ksp.pc
    if (ksp.type, pc.type) != ("preonly", "gamg") or (levels := pc.getMGLevels()) < 3:
        return 1.0
    if levels > 3 and not PETSc.Options(ksp.getOptionsPrefix()).hasName("pc_mg_cycle_type"):
        pc.setMGCycleTypeOnLevel(levels - 1, pc.MGCycleType.W if wanted else pc.MGCycleType.V)
    return 1.0 if not wanted else 1.1 if levels == 3 else 1.3


def _setup_and_free_products(ksp: PETSc.KSP) -> None:
    """Without the work arrays that PETSc keeps with matrix products, unless it is told to."""
    faster = {"matptap_via": "rap"} if ksp.comm.size == 1 else {}
    with default_options(None, {"mat_product_clear": True, **faster}):
        try:
            ksp.setUp()
        except PETSc.Error:
            ksp.incRef()  # PETSc can crash when it destroys a GAMG that is half built.
            raise
    if ksp.comm.tompi4py().allreduce(_has_failed(ksp.pc)):
        raise SetUpError(
            f"The solver with the options {ksp.getOptionsPrefix()}* could not be set up. A "
            "factorisation fails so if it runs out of work space: choose another, such as GAMG."
        )
    if all(ksp.getOperators()[1].isSymmetricKnown()):
        _multiply_by_blocks(ksp.pc)


def _levels(pc: PETSc.PC) -> int:
    """Zero if it is no multigrid."""
    return pc.getMGLevels() if pc.getType() in ("mg", "gamg") else 0


def _has_failed(pc: PETSc.PC) -> bool:
    return bool(pc.getFailedReason() or (_levels(pc) and _has_failed(pc.getMGCoarseSolve().pc)))


def _multiply_by_blocks(pc: PETSc.PC) -> None:
    """GAMG needs AIJ matrices, but its smoothers take half the time with symmetric blocks."""
    for level in range(1, _levels(pc)):
        smoother = pc.getMGSmoother(level)
        matrix = smoother.getOperators()[1]
        if matrix.getBlockSize() > 1 and matrix.size[0] > CACHED:
            # A copy is converted, or PETSc would take the matrix for changed, and start again.
            blocked = matrix.copy()
            blocked.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            blocked.convert("sbaij")
            smoother.setOperators(blocked, matrix)
