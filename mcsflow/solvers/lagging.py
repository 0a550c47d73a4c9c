"""Linear solves for a sequence of matrices, whose preconditioner is rebuilt when that pays."""

import numpy as np

from mcsflow.common.errors import ConvergenceError
from mcsflow.common.tuning import TUNING
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.state import State
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.linear import SaddlePointSolver
from mcsflow.solvers.recycling import Corrections
from mcsflow.solvers.staleness import RowSizes
from mcsflow.solvers.task import Task


class LaggedSolver:
    """It counts the iterations that an old preconditioner costs, against the cost of a new one.

    Every method is collective.
    """

    def __init__(self, linear: SaddlePointSolver) -> None:
        self.linear = linear
        self.corrections = Corrections()
        self._needs_setup = True
        self._is_fresh = False
        self._row_sizes: RowSizes | None = None
        self._iterations_per_decade = 0.0  # of the preconditioner when it was fresh
        self._excess_iterations = 0.0  # of all solves since then

    def prepare(self, jacobian: Jacobian, task: Task, rebuild: bool = False) -> None:
        """Rebuild the preconditioner for this matrix, if told to or if that is due.

        It is due as well if the matrix has left the scales in which its residual is measured.
        """
        jacobian = jacobian.without_response()
        is_due = rebuild or self._needs_setup or not self.linear.is_ready
        if is_due or self._row_sizes is None or self._row_sizes.differ_in(jacobian.block):
            self._row_sizes = None
            self.linear.prepare(jacobian, task, inexact=True)
            self._row_sizes = RowSizes(self.linear.set_up.system.block, jacobian.block)
            self._needs_setup = False
            self._is_fresh = True
            self._excess_iterations = 0.0

    def solve(
        self,
        jacobian: Jacobian,
        rhs: State,
        rtol: float,
        task: Task,
        max_iterations: int | None = None,
        enough: float = 0.0,
    ) -> tuple[State, Convergence]:
        """Lower the residual by `rtol`. If an old preconditioner fails to, a new one is tried.

        At `max_iterations` that one fails, unless it has lowered the residual by `enough`.
        """
        decades = max(-np.log10(rtol), 1)
        if not self._is_fresh:
            expected = self._iterations_per_decade * decades
            limit = int(expected) + TUNING.lag_patience
            try:
                solution, convergence = self.linear.correct(jacobian, rhs, rtol, task, limit)
            except ConvergenceError:
                if task.interrupted():
                    raise
            else:
                excess = max(convergence.iterations - expected, 0)
                self._excess_iterations += excess
                foreseen = self._excess_iterations + TUNING.lag_lookahead * excess
                self._needs_setup = foreseen > TUNING.setup_cost
                return solution, convergence
            self.prepare(jacobian, task, rebuild=True)
        solution, convergence = self.linear.correct(
            jacobian, rhs, rtol, task, max_iterations, enough
        )
        self._is_fresh = False
        # Half an iteration allows for the rounding of the count to a whole number.
        self._iterations_per_decade = (convergence.iterations + 0.5) / decades
        return solution, convergence
