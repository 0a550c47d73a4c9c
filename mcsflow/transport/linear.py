"""The Jacobian of some scalars as a PETSc matrix, and the Krylov method for it."""

import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import default_options
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import as_vector
from mcsflow.preconditioners import discontinuous
from mcsflow.preconditioners.multigrid import MUMPS
from mcsflow.solvers.options import Options
from mcsflow.solvers.staleness import Ageing
from mcsflow.transport.equations import Budget, ScalarEquations
from mcsflow.transport.space import ScalarSpace

PREFIX = "scalar_"


class ScalarLinearSolver:
    """It keeps its multigrid until that costs more iterations than a new one. Collective.

    The system is scaled, so that its residual depends on no units: the unknowns are the values over
    `of_values`, and the equations are multiplied by `of_residuals`.
    """

    def __init__(
        self, space: ScalarSpace, count: int, options: Options, transpose: bool = False
    ) -> None:
        self.space = space
        self.options = options
        self.transpose = transpose
        size = count * space.size
        rows = (size * space.count, None)
        self.matrix = PETSc.Mat().createBAIJ((rows, rows), size, nnz=(5, 4), comm=space.comm)
        self.ksp = PETSc.KSP()
        self.scale = np.ones((space.count, count))
        self.sizes = np.ones(count)
        self.iterations = 0
        self.ageing = Ageing(TUNING.scalar_setup_cost)
        self._held: Callable[[], ScalarEquations | None] = lambda: None

    @property
    def of_values(self) -> np.ndarray:
        return (self.scale * self.sizes)[..., None]

    @property
    def of_residuals(self) -> np.ndarray:
        return (self.scale / self.sizes)[..., None]

    def holds(self, equations: ScalarEquations) -> bool:
        """Whether the matrix is the Jacobian of these equations, at any values."""
        return self._held() is equations

    def take(self, equations: ScalarEquations, sizes: np.ndarray) -> Budget:
        """`prepare` for the equations' Jacobian, in scales that suit scalars of these `sizes`."""
        jacobian = equations.jacobian()
        budget = Budget(equations, jacobian)
        self._rescale(budget.diagonal, sizes)
        self.prepare(jacobian)
        if equations.is_linear:
            self._held = weakref.ref(equations)  # Their blocks are as large as the matrix.
        return budget

    def _rescale(self, diagonal: np.ndarray, sizes: np.ndarray) -> None:
        """Choose the scales for these diagonal blocks and values, unless the present ones serve."""
        scale = diagonal**-0.5
        changes = np.append((scale / self.scale) ** 2, sizes / self.sizes)
        differ = bool((abs(np.log(changes)) > np.log(TUNING.rebuild_row_change)).any())
        if self.space.comm.allreduce(differ or not self.ksp):
            self.scale = scale
            self.sizes = sizes
            self.ageing.is_due = True

    def prepare(self, jacobian: np.ndarray) -> None:
        """Take these block rows as the matrix. The options must be inserted."""
        space = self.space
        matrix = self.matrix
        self._held = lambda: None
        if matrix.assembled:
            matrix.zeroEntries()
        if space.count:
            rows = space.columns[:, :1].copy()
            matrix.setValuesBlockedRCV(rows, space.columns, jacobian.reshape(len(rows), -1), True)
        matrix.assemble()
        if self.transpose:
            matrix.transpose(PETSc.Mat()).copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        left, right = (
            as_vector(space.comm, scale.repeat(space.size, axis=2))
            for scale in (self.of_residuals, self.of_values)
        )
        matrix.diagonalScale(left, right)
        if self.ageing.is_due:
            self._set_up()

    def _set_up(self) -> None:
        prefix = self.options.prefix + PREFIX
        if not self.ksp:
            self.ksp.create(self.space.comm).setOptionsPrefix(prefix)
        pc = PETSc.PC().create(self.space.comm)
        pc.setOptionsPrefix(prefix)
        self.ksp.setPC(pc)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType("fgmres")
        self.ksp.setTolerances(max_it=TUNING.max_iterations)
        self.ksp.setGMRESRestart(TUNING.max_restart)
        default = "lu" if self.options.is_direct else "mg"
        if PETSc.Options(prefix).getString("pc_type", default) == "mg":
            discontinuous.set_up(self.ksp, self.space.embedding(self.scale))
        else:
            with default_options(prefix, {"pc_type": default, **MUMPS}):
                self.ksp.setFromOptions()
                self.ksp.setUp()
        self.ageing.renew()

    def count(self) -> None:
        """Judge the multigrid by the solve that has just ended."""
        self.iterations += self.ksp.its
        self.ageing.count(self.ksp.its, self.ksp.rtol)

    def solve(self, rhs: np.ndarray, rtol: float) -> np.ndarray:
        """A solution of the scaled system, whose residual is `rtol` times `rhs` if it converged."""
        self.ksp.setTolerances(rtol=rtol)
        solution = self._applied(self.ksp.solve, rhs)
        self.count()
        return solution

    def cycle(self, rhs: np.ndarray) -> np.ndarray:
        """What the preconditioner alone makes of the scaled system."""
        self.iterations += 1
        return self._applied(self.ksp.pc.apply, rhs)

    def _applied(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None], b: np.ndarray) -> np.ndarray:
        rhs, solution = self._vectors
        rhs.array[:] = b
        solution.zeroEntries()
        apply(rhs, solution)
        return solution.array_r.copy()

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """They are kept, since under MPI dropped ones hold their memory until a clean-up."""
        return self.matrix.createVecs()
