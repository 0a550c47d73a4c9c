"""What the tape needs of a steady solve."""

from collections.abc import Collection

from mcsflow.adjoint.equations import AdjointEquations
from mcsflow.adjoint.lagrangian import Key
from mcsflow.adjoint.solved import Solved
from mcsflow.adjoint.tape import Gradient, Stage
from mcsflow.adjoint.transposed import TransposedSolver
from mcsflow.adjoint.weights import Weights
from mcsflow.common.tuning import TUNING
from mcsflow.flows.flow import Flow
from mcsflow.simulation.given_flow import GivenFlow
from mcsflow.simulation.steady_flow import SteadyFlow
from mcsflow.solvers.convergence import Goal
from mcsflow.solvers.task import running


class SteadyReplay:
    """It keeps the solver's set-up, and starts from the `last` flow. Collective."""

    def __init__(self, steady: SteadyFlow | GivenFlow, last: Flow) -> None:
        self.steady = steady
        self.last = last
        self._transposed: TransposedSolver | None = None

    def replay(self, earlier: Stage | None) -> Stage:
        with running(self.last.mesh.comm) as task:
            self.last = self.steady.solve(self.last, task)
        return Stage(self.last)

    def gradient(
        self,
        earlier: Stage | None,
        stage: Stage,
        weights: Weights,
        wanted: Collection[Key],
        follows_past: bool,
    ) -> Gradient:
        assert stage.flow is not None
        with running(stage.flow.mesh.comm) as task:
            solved = self.steady.solved(stage.flow, task)
            return AdjointEquations(solved, weights, self._solver(solved), task).gradient(wanted)

    def _solver(self, solved: Solved) -> TransposedSolver | None:
        """It shares the flow's own, whose set-up serves a symmetric problem as it is."""
        if isinstance(self.steady, GivenFlow) or self.steady.workspace is None:
            return None
        solver = self.steady.workspace.solver
        if self._transposed is None or self._transposed.solver is not solver:
            rtol = self.steady.options.rtol
            if solved.linearisation and not solved.linearisation.equations.is_linear:
                rtol **= TUNING.adjoint_rtol_power
            self._transposed = TransposedSolver(solver, Goal(rtol))
        return self._transposed
