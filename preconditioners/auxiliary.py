"""The auxiliary space preconditioner: patch sweeps round a correction in a smaller space."""

from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from mcsflow.backend.petsc import event
from mcsflow.common.settings import explained
from mcsflow.common.tuning import TUNING

from . import multigrid
from .base import Preconditioner, nested_pc, view_nested
from .smoother import PatchSmoother, SmootherConfig


@dataclass(frozen=True)
class CycleConfig:
    """The shape of a cycle. The defaults give a symmetric one that suits any definite A."""

    symmetric: bool = explained(
        "If not, two forward sweeps follow the correction. That saves a product and iterations.",
        True,
    )
    overcorrection: bool = explained(
        "GAMG's correction is lengthened if A has no nearly rigid parts.", False
    )
    gamg_threshold: float = explained(
        "It is above 0 for a contrast, but not on stretched cells, where that is very dear.", 0.0
    )
    smoothing_iterations: int | None = explained(
        "Of multigrid in P1, on stretched cells or with convection. None leaves the usual.", None
    )
    krylov_smoothing: bool = explained(
        "SOR alone can diverge on P1 with convection. GMRES tames it, but then FGMRES is needed.",
        False,
    )
    smoother: SmootherConfig = SmootherConfig()


@dataclass(frozen=True, eq=False)
class PostSmoother:
    """A last Jacobi iteration, x += weights · (b − matrix x).

    It is for rows of A that the smoother misjudges, as it reads a preconditioning operator. The
    matrix need agree with A only in the rows whose weight is not zero.
    """

    matrix: PETSc.Mat
    weights: PETSc.Vec


class AuxiliarySpace(Preconditioner):
    """A forward sweep, a correction in the range of `embedding`, and a backward sweep.

    `coarse_matrix` stands for embeddingᵀ A embedding, and carries its near null space. If `inner`
    is given, one such cycle solves with it. Otherwise PETSc's multigrid does, for which the
    `prolongations` lead from the coarsest level up to the auxiliary space.

    Options:

    smoother_*   those of PatchSmoother
    coarse_*     those of a PETSc KSP for the auxiliary space. The default is one V-cycle with
                 Chebyshev-Jacobi smoothing: pc_type mg, with Galerkin operators, if there are
                 prolongations, and otherwise pc_type gamg. The coarsest geometric level gets
                 MUMPS, or GAMG if it is large. A `coarse_matrix` that is marked as not symmetric
                 gets SOR and plain aggregates.
    """

    def __init__(
        self,
        smoother: PatchSmoother,
        embedding: PETSc.Mat,
        coarse_matrix: PETSc.Mat,
        prolongations: Sequence[PETSc.Mat] = (),
        *,
        config: CycleConfig | None = None,
        post_smoother: PostSmoother | None = None,
        inner: "AuxiliarySpace | None" = None,
    ) -> None:
        self.patches = smoother
        self.embedding = embedding
        self.coarse_matrix = coarse_matrix
        self.prolongations = prolongations
        self.config = config or CycleConfig()
        self.post_smoother = post_smoother
        self.inner = inner
        self.coarse = PETSc.KSP()
        self.residual = PETSc.Vec()
        self.step = PETSc.Vec()

    def update(
        self,
        embedding: PETSc.Mat,
        coarse_matrix: PETSc.Mat,
        config: CycleConfig,
        post_smoother: PostSmoother | None,
        keep_aggregates: bool,
    ) -> None:
        """Follow new values of A. The patches stay, and GAMG's aggregates do if told to."""
        self.embedding = embedding
        self.coarse_matrix = coarse_matrix
        self.config = config
        self.post_smoother = post_smoother
        self.patches.update(config.smoother)
        if not keep_aggregates:
            self.coarse.destroy()
        with event("CoarseSetUp"):
            multigrid.update(self.coarse, coarse_matrix)
        if self.coarse:  # It has copied the values.
            self.coarse_matrix = self.coarse.getOperators()[1]

    def create(self, pc: PETSc.PC) -> None:
        self.smoother = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        self.matrix = pc.getOperators()[1]
        self.smoother = self.smoother or self.patches.install(nested_pc(pc, "smoother_"))
        self.smoother.setOperators(self.matrix, self.matrix)
        self.smoother.setUp()
        self.coarse_solver(pc.getOptionsPrefix() or "").incrementTabLevel(1, pc)
        self.overcorrection = multigrid.overcorrect(self.coarse, self.config.overcorrection)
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
        defaults = self._multigrid_options(kind)
        if defaults and self.config.smoothing_iterations is not None:
            defaults["mg_levels_ksp_max_it"] = self.config.smoothing_iterations
        with event("CoarseSetUp"):
            if kind == "mg" and self.prolongations[0].size[1] > TUNING.largest_factorised:
                multigrid.set_up_above_gamg(ksp, defaults, self._multigrid_options("gamg"))
            else:
                multigrid.set_up(ksp, defaults)
        return ksp

    def _multigrid_options(self, kind: str) -> dict[str, object]:
        """The defaults for the pc_type "mg" or "gamg". Any other has none."""
        mumps = {f"mg_coarse_{name}": value for name, value in multigrid.MUMPS.items()}
        if kind == "gamg":
            options = multigrid.gamg_options(self.config.gamg_threshold)
        elif kind == "mg":
            options = {"pc_type": "mg", "pc_mg_galerkin": "both", "mg_coarse_pc_type": "cholesky"}
            options |= mumps
        else:
            return {}
        if self.is_symmetric:
            return options | {
                "mg_levels_ksp_type": "chebyshev",
                "mg_levels_ksp_chebyshev_kind": "opt_fourth",
                "mg_levels_ksp_max_it": TUNING.chebyshev_iterations,
                "mg_levels_pc_type": "jacobi",
            }
        return options | {
            "mg_levels_ksp_type": "gmres" if self.config.krylov_smoothing else "richardson",
            "mg_levels_ksp_max_it": TUNING.sor_iterations,
            "mg_levels_pc_type": "sor",
            "pc_gamg_agg_nsmooths": 0,
            "mg_coarse_pc_type": "lu",
            **mumps,
        }

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.config.symmetric or self.patches.additive:
            self.smoother.apply(b, x)
            self.embedding.multAdd(self._coarse_correction(self._residual(b, x)), x, x)
            self._sweep_back(b, x)
        else:
            self.embedding.mult(self._coarse_correction(b), x)
            self.patches.improve(x, (1, 1), b)
        if self.post_smoother:
            rest = self._residual(b, x, self.post_smoother.matrix)
            rest.pointwiseMult(self.post_smoother.weights, rest)
            x.axpy(1, rest)

    def _sweep_back(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self.patches.additive:
            self.step = self.step or b.duplicate()
            self.smoother.applyTranspose(self._residual(b, x), self.step)
            x.axpy(1, self.step)
        else:
            self.patches.improve(x, (-1,))

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not (self.config.symmetric and self.is_symmetric):
            what = "its faster form" if self.is_symmetric else "A"
            raise ValueError(f"The cycle has no transpose, as {what} is not symmetric: use GMRES.")
        self.apply(pc, b, x)

    @property
    def is_symmetric(self) -> bool:
        """Whether A is symmetric, as far as the coarse matrix says."""
        if self.inner:
            return self.inner.is_symmetric
        known, symmetric = self.coarse_matrix.isSymmetricKnown()
        return symmetric or not known

    def _coarse_correction(self, residual: PETSc.Vec) -> PETSc.Vec:
        self.embedding.multTranspose(residual, self.coarse_b)
        with event("CoarseSolve"):
            self.coarse.solve(self.coarse_b, self.coarse_x)
        self.coarse_x.scale(self.overcorrection)
        return self.coarse_x

    def _residual(self, b: PETSc.Vec, x: PETSc.Vec, matrix: PETSc.Mat = None) -> PETSc.Vec:
        self.residual = self.residual or b.duplicate()
        (matrix or self.matrix).mult(x, self.residual)
        self.residual.aypx(-1, b)
        return self.residual

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        view_nested(viewer, "Patch smoother", self.smoother)
        view_nested(viewer, "Auxiliary-space correction", self.coarse)
