"""A two-level cycle: patch sweeps round a correction in an auxiliary space."""

from collections.abc import Sequence

from petsc4py import PETSc

from mcsflow.backend.petsc import event

from . import multigrid
from .base import Preconditioner, nested_pc, view_nested
from .smoother import PatchSmoother

LARGEST_FACTORISED = 5000  # unknowns of the coarsest geometric level; beyond, GAMG goes on

_CHEBYSHEV = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_chebyshev_kind": "opt_fourth",
    "mg_levels_ksp_max_it": 6,
    "mg_levels_pc_type": "jacobi",
}
_MUMPS = {f"mg_coarse_{name}": value for name, value in multigrid.MUMPS.items()}
_ALGEBRAIC = {
    **_CHEBYSHEV,
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 400,
}
_GEOMETRIC = {
    **_CHEBYSHEV,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    **_MUMPS,
    "mg_coarse_pc_type": "cholesky",
}
_NOT_SYMMETRIC = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
    "pc_gamg_agg_nsmooths": 0,
    **_MUMPS,
    "mg_coarse_pc_type": "lu",
}


class AuxiliarySpace(Preconditioner):
    """A forward sweep, a correction in the range of `embedding`, and a backward sweep.

    The cycle is symmetric if A is. `coarse_matrix` stands for embedding' A embedding, and carries
    its near null space. `prolongations`, from the coarsest level up, lead to the auxiliary space.
    `threshold` is the default of GAMG's pc_gamg_threshold. If the attribute `polish` holds a
    matrix and a diagonal, a Jacobi step with them ends the cycle. That is for some rows of A, which
    the matrix has too, if the smoother's stand-in misjudges them.

    The attribute `inner` may hold another such cycle, which then serves the auxiliary space.

    If the attribute `is_brisk` is set, the cycle gives up its symmetry, which GMRES does not need.
    Both sweeps follow the correction, which saves a product with A, and run forward, which saves
    steps. The smoother may keep 16 bits, and GAMG is made stronger (`multigrid.strengthen`). That
    suits an A with no nearly rigid parts.

    Options:

    smoother_*   those of PatchSmoother
    coarse_*     those of a PETSc KSP for the auxiliary space. The default is one V-cycle with
                 six Chebyshev-Jacobi steps a side: pc_type mg, with Galerkin operators, if there
                 are prolongations, and otherwise pc_type gamg. The coarsest geometric
                 level gets MUMPS, or GAMG if it is large.
                 A `coarse_matrix` that is marked as not symmetric gets two SOR steps a side.
    """

    def __init__(
        self,
        smoother: PatchSmoother,
        embedding: PETSc.Mat,
        coarse_matrix: PETSc.Mat,
        prolongations: Sequence[PETSc.Mat] = (),
        threshold: float = 0.0,
    ) -> None:
        self.threshold = threshold
        self.patches = smoother
        self.embedding = embedding
        self.coarse_matrix = coarse_matrix
        self.prolongations = prolongations
        self.coarse = PETSc.KSP()
        self.residual = PETSc.Vec()
        self.step = PETSc.Vec()
        self.inner: AuxiliarySpace | None = None
        self.is_brisk = False
        self.polish: tuple[PETSc.Mat, PETSc.Vec] | None = None

    def refill(self, embedding: PETSc.Mat, coarse_matrix: PETSc.Mat, aggregates: bool) -> None:
        """Follow new values of A. GAMG keeps its `aggregates` if told to."""
        self.embedding = embedding
        coarse = self.coarse
        kept_matrix = self.coarse_matrix
        self.coarse = PETSc.KSP()
        self.coarse_matrix = coarse_matrix  # also if the refill fails
        with event("CoarseSetUp"):
            if aggregates and multigrid.refill(coarse, coarse_matrix):
                self.coarse = coarse
                self.coarse_matrix = kept_matrix
            else:
                coarse.destroy()

    def create(self, pc: PETSc.PC) -> None:
        self.smoother = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        self.matrix = pc.getOperators()[1]
        self.smoother = self.smoother or self.patches.install(nested_pc(pc, "smoother_"))
        self.patches.leanest = "short" if self.is_brisk else "single"
        self.smoother.setOperators(self.matrix, self.matrix)
        self.smoother.setUp()
        self.coarse_solver(pc.getOptionsPrefix() or "").incrementTabLevel(1, pc)
        self.length = multigrid.strengthen(self.coarse, self.is_brisk)
        self.coarse_x, self.coarse_b = self.coarse_matrix.createVecs()

    def coarse_solver(self, prefix: str) -> PETSc.KSP:
        """The solver in the auxiliary space. The first call sets it up, under this PC's prefix."""
        self.coarse = self.coarse or self._new_coarse_solver(prefix + "coarse_")
        return self.coarse

    def _new_coarse_solver(self, prefix: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.coarse_matrix.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.coarse_matrix)
        ksp.setType("preonly")
        if self.inner:
            self.inner.install(ksp.pc)
            ksp.setFromOptions()
            ksp.setUp()
            return ksp
        kind = PETSc.Options(prefix).getString("pc_type", "mg" if self.prolongations else "gamg")
        if kind == "mg":
            if not self.prolongations:
                raise ValueError("Geometric multigrid needs a refined level of a MeshHierarchy.")
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(self.prolongations) + 1)
            for level, prolongation in enumerate(self.prolongations, 1):
                ksp.pc.setMGInterpolation(level, prolongation)
        algebraic = {**_ALGEBRAIC, "pc_gamg_threshold": self.threshold}
        defaults = {"mg": _GEOMETRIC, "gamg": algebraic}.get(kind, {})
        if defaults and not self.is_symmetric:
            defaults = {**defaults, **_NOT_SYMMETRIC}
        with event("CoarseSetUp"):
            if kind == "mg" and self.prolongations[0].size[1] > LARGEST_FACTORISED:
                below = algebraic if self.is_symmetric else {**algebraic, **_NOT_SYMMETRIC}
                multigrid.set_up_above_gamg(ksp, defaults, below)
            else:
                multigrid.set_up(ksp, defaults)
        return ksp

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.is_brisk and not self.patches.additive:
            self.embedding.mult(self._coarse_correction(b), x)
            self.patches.improve(x, (1, 1), b)
        else:
            self.smoother.apply(b, x)
            self.embedding.multAdd(self._coarse_correction(self._residual(b, x)), x, x)
            self._sweep_back(b, x)
        if self.polish:
            matrix, weights = self.polish
            rest = self._residual(b, x, matrix)
            rest.pointwiseMult(weights, rest)
            x.axpy(1, rest)

    def _sweep_back(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.patches.additive:
            self.step = self.step or b.duplicate()
            self.smoother.applyTranspose(self._residual(b, x), self.step)
            x.axpy(1, self.step)
        else:
            self.patches.improve(x, (-1,))

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.is_brisk or not self.is_symmetric:
            what = "its faster form" if self.is_symmetric else "A"
            raise ValueError(f"The cycle has no transpose, as {what} is not symmetric: use GMRES.")
        self.apply(pc, b, x)

    @property
    def is_symmetric(self) -> bool:
        if self.inner:
            return self.inner.is_symmetric
        known, symmetric = self.coarse_matrix.isSymmetricKnown()
        return symmetric or not known

    def _coarse_correction(self, residual: PETSc.Vec) -> PETSc.Vec:
        self.embedding.multTranspose(residual, self.coarse_b)
        with event("CoarseSolve"):
            self.coarse.solve(self.coarse_b, self.coarse_x)
        self.coarse_x.scale(self.length)
        return self.coarse_x

    def _residual(self, b: PETSc.Vec, x: PETSc.Vec, matrix: PETSc.Mat = None) -> PETSc.Vec:
        self.residual = self.residual or b.duplicate()
        (matrix or self.matrix).mult(x, self.residual)
        self.residual.aypx(-1, b)
        return self.residual

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        view_nested(viewer, "Patch smoother", self.smoother)
        view_nested(viewer, "Auxiliary-space correction", self.coarse)
