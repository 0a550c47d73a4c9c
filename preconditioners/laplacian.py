"""The cell Laplacian B K Bᵀ, and what it can do for a saddle point."""

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import event
from mcsflow.common.tuning import TUNING

from . import multigrid

EPSILON = 2e-16  # of double precision


def multigrid_options(threshold: float) -> dict[str, object]:
    """The options of GAMG for a scalar Laplacian."""
    return multigrid.gamg_options(threshold) | {
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": TUNING.laplacian_chebyshev_iterations,
        "mg_levels_pc_type": "jacobi",
    }


class PressureLaplacian:
    """L = B K Bᵀ, for the divergence B and the diagonal K = `weights`.

    `constant` is the constant pressure. `singular` says that Bᵀ maps it to zero.

    Options, under `prefix`: those of a PETSc KSP. The default is CG with GAMG, and
    `threshold` as pc_gamg_threshold. Each call sets the tolerance that it needs. Options can make
    PETSc call anything converged, so it also sets `excess`: its true residual, over that tolerance
    or over what rounding allows.
    """

    def __init__(
        self,
        B: PETSc.Mat,
        weights: PETSc.Vec,
        constant: PETSc.Vec,
        singular: bool,
        prefix: str,
        threshold: float = 0.0,
    ) -> None:
        self.singular = singular
        self.constant = constant.copy()
        self.constant.normalize()
        self.work = constant.duplicate()
        self.prefix = prefix
        self.defaults = multigrid_options(threshold) | {
            "ksp_type": "cg",
            "ksp_norm_type": "unpreconditioned",
            "ksp_max_it": TUNING.max_iterations,
        }
        self.ksp = PETSc.KSP()
        self.excess = 0.0
        self.update(B, weights)

    def update(self, B: PETSc.Mat, weights: PETSc.Vec) -> None:
        """Take new values, for which the constant pressure is the same. Keeps the aggregates."""
        with event("LaplaceSetUp"):
            self.B = B
            self.weighted = B.copy()  # B K
            self.weighted.diagonalScale(R=weights)
            matrix = _product_with_transpose(self.weighted, B)
            if self.singular:
                pin_first_row(matrix)
            multigrid.update(self.ksp, matrix)
            if self.ksp:
                return
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=[self.constant], comm=B.comm))
            self.ksp.create(B.comm)
            self.ksp.setOptionsPrefix(self.prefix)
            self.ksp.setOperators(matrix)
            self.ksp.setConvergenceHistory(reset=True)
            multigrid.set_up(self.ksp, self.defaults)

    def remove_constant(self, p: PETSc.Vec) -> None:
        if self.singular:
            p.axpy(-p.dot(self.constant), self.constant)

    def cycle(self, b: PETSc.Vec, p: PETSc.Vec) -> None:
        """p ≈ L⁻¹ b, by one application of the preconditioner."""
        b.copy(self.work)
        self.remove_constant(self.work)
        self.ksp.pc.apply(self.work, p)
        self.remove_constant(p)

    def remove_gradient(self, f: PETSc.Vec) -> PETSc.Vec:
        """Take Bᵀ p out of f so that what is left is least, and return p."""
        self.weighted.mult(f, self.work)
        p = self._solve(rtol=TUNING.laplacian_rtol, atol=0)
        p.scale(-1)
        self.B.multTransposeAdd(p, f, f)
        p.scale(-1)
        return p

    def project(self, u: PETSc.Vec, g: PETSc.Vec) -> None:
        """Change u by the least that makes B u = g to round-off."""
        self.B.mult(u, self.work)
        self.work.aypx(-1, g)
        correction = self._solve(rtol=TUNING.laplacian_rtol, atol=EPSILON * u.norm() / 10)
        self.weighted.multTransposeAdd(correction, u, u)

    def _solve(self, rtol: float, atol: float) -> PETSc.Vec:
        self.remove_constant(self.work)
        p = self.work.duplicate()
        self.ksp.setTolerances(rtol=rtol, atol=max(atol, np.finfo(float).tiny))
        with event("LaplaceSolve"):
            self.ksp.solve(self.work, p)
        self.excess = self._excess(p, max(rtol * self.work.norm(), atol))
        self.remove_constant(p)
        return p

    def _excess(self, p: PETSc.Vec, wanted: float) -> float:
        matrix = self.ksp.getOperators()[0]
        attainable = EPSILON * matrix.norm(PETSc.NormType.INFINITY) * p.norm()
        residual = (matrix @ p - self.work).norm()
        return residual / max(wanted, attainable) if residual else 0.0


def _product_with_transpose(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """left rightᵀ, without the work arrays that PETSc keeps with a product."""
    transposed = right.transpose(PETSc.Mat())
    product = left.matMult(transposed)
    result = product.copy()
    product.destroy()
    transposed.destroy()
    return result


def pin_first_row(matrix: PETSc.Mat) -> None:
    """Make a matrix with a one-dimensional kernel regular. Consistent systems keep a solution."""
    first, last = matrix.getOwnershipRange()
    diagonal = matrix.getDiagonal()
    if first == 0 < last:
        diagonal.array[0] = 2 * diagonal.array_r[0] or 1
    matrix.setDiagonal(diagonal)
