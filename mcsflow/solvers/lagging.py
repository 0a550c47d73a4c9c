"""Linear solves for a sequence of matrices, whose preconditioner is rebuilt when that pays."""

from mcsflow.common.errors import ConvergenceError
from mcsflow.common.tuning import TUNING
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.state import State
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.linear import SaddlePointSolver
from mcsflow.solvers.recycling import Corrections
from mcsflow.solvers.staleness import Ageing, RowSizes, has_drifted
from mcsflow.solvers.task import Task


class LaggedSolver:
    """It counts the iterations that an old preconditioner costs, against the cost of a new one.

    Every method is collective.
    """

    def __init__(self, linear: SaddlePointSolver) -> None:
        self.linear = linear
        self.corrections = Corrections()
        self._ageing = Ageing(TUNING.setup_cost, TUNING.lag_lookahead)
        self._row_sizes: RowSizes | None = None

    def prepare(self, jacobian: Jacobian, task: Task, rebuild: bool = False) -> None:
        """Rebuild the preconditioner for this matrix, if told to or if that is due.

        It is due as well if the matrix has left the scales in which its residual is measured.
        """
        jacobian = jacobian.without_response()
        is_due = rebuild or self._ageing.is_due or not self.linear.is_ready
        if is_due or self._row_sizes is None or self._row_sizes.differ_in(jacobian.block):
            self._row_sizes = None
            self.linear.prepare(jacobian, task, inexact=True)
            self._row_sizes = RowSizes(self.linear.set_up.system.block, jacobian.block)
            self._ageing.renew()

    def has_drifted(self, jacobian: Jacobian, state: State) -> bool:
        """Whether this matrix and that of the last set-up give a flow very different forces."""
        if not self.linear.is_ready:
            return True
        block = jacobian.without_response().block
        return has_drifted(self.linear.set_up.system.block, block, state.kinematic)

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
        is_current = self._row_sizes and self._row_sizes.entries == jacobian.block.entries
        if not (self._ageing.is_fresh or is_current):
            limit = int(self._ageing.expected(rtol)) + TUNING.lag_patience
            try:
                solution, convergence = self.linear.correct(jacobian, rhs, rtol, task, limit)
            except ConvergenceError:
                if task.interrupted():
                    raise
            else:
                self._ageing.count(convergence.iterations, rtol)
                return solution, convergence
            self.prepare(jacobian, task, rebuild=True)
        solution, convergence = self.linear.correct(
            jacobian, rhs, rtol, task, max_iterations, enough
        )
        self._ageing.count(convergence.iterations, rtol)
        return solution, convergence
