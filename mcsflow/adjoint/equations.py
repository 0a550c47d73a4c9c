"""The adjoint equations ∂L/∂(unknowns) = 0, and the gradient ∂L/∂(data) that follows from them.

The Lagrangian itself gives their residual. The transposed Jacobians only correct it, so the
gradient is right even where Newton's method has left a small coupling out.
"""

from collections.abc import Callable, Collection
from functools import cached_property, partial

import numpy as np

from mcsflow.adjoint import scalars
from mcsflow.adjoint.boundary_values import changing_regions
from mcsflow.adjoint.lagrangian import Key
from mcsflow.adjoint.momentum import add_flow
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.solved import Multipliers, Pass, Solved
from mcsflow.adjoint.transposed import TransposedSolver, TransposedSystem
from mcsflow.adjoint.weights import Weights
from mcsflow.common.errors import ConvergenceError
from mcsflow.common.tuning import TUNING
from mcsflow.physics.state import State
from mcsflow.solvers.task import Task
from mcsflow.transport.equations import ScalarEquations
from mcsflow.transport.linear import PREFIX, ScalarLinearSolver
from mcsflow.transport.system import Group

MOST_CORRECTIONS = 100  # as many as a diffusivity that depends on its scalar may need
STALLED = 0.95  # A correction that leaves more of the residual has gained nothing.
LEAST_GAIN = 0.01  # of a correction. Its projection would undo a smaller one.
ROUND_OFF = 1e-9  # of the first residual. A solve that stalls below this has converged.

Correction = tuple[float, Callable[[float], None]]
"""The size of a residual, and what lowers it by a given factor."""


class AdjointEquations:
    """They belong to a functional with these `weights`. Every method is collective.

    `solver` is None if the flow was given.
    """

    def __init__(
        self, solved: Solved, weights: Weights, solver: TransposedSolver | None, task: Task
    ) -> None:
        self.solved = solved
        self.weights = weights
        self.solver = solver
        self.task = task
        self.multipliers = Multipliers()
        self.active = solved.scalars.system.active if solved.scalars else None
        self._sizes: dict[Group | None, float] = {}
        self._prepared: dict[Group, ScalarLinearSolver] = {}

    def gradient(
        self, wanted: Collection[Key], follows_past: bool = False
    ) -> tuple[list[np.ndarray | None], Weights]:
        """The derivatives by the wanted inputs, and if asked for, those by the earlier run."""
        for group in scalars.groups_backwards(self.solved):
            if group is not self.active:
                self._settle_group(group)
        if self.solver and self.active:
            self._settle(
                None, partial(self._coupled_correction, self.active), self.solver.goal.rtol
            )
        elif self.solver:
            time = self.solved.past.time if self.solved.past else None
            self.multipliers.flow = self.solver.solve(self._system, self._flow_defect(), time)
        work = self._pass(wanted, follows_past=follows_past)
        earlier = work.earlier or Weights()
        if follows_past:
            for result, weight in self.weights.items():
                if result.age:
                    earlier.add(result._replace(age=result.age - 1), weight)
        return [work.lagrangian.take(key) for key in wanted], earlier

    def _pass(
        self, wanted: Collection[Key], follows_flow: bool = False, follows_past: bool = False
    ) -> Pass:
        work = Pass(self.solved, self.weights, self.multipliers, wanted, follows_flow, follows_past)
        if self.solved.linearisation is not None and changing_regions(work):
            work.flow.is_followed = True
        scalars.add_scalars(work)
        if self.solved.linearisation is not None and self._reaches_flow(work):
            add_flow(work)
        return work

    def _reaches_flow(self, work: Pass) -> bool:
        """Whether the flow's part of the Lagrangian has any of the derivatives that are wanted."""
        lagrangian = work.lagrangian
        if work.flow.is_followed or lagrangian.moves or work.earlier is not None:
            return True
        fields = [terms.model.field for terms in self.active.members] if self.active else []
        return lagrangian.holds(*self.solved.inputs, *fields)

    def _settle(
        self, block: Group | None, correction: Callable[[], Correction], rtol: float
    ) -> None:
        """Correct a block until its residual is `rtol` times the greatest that it has had."""
        sizes = [np.inf]
        for _ in range(MOST_CORRECTIONS):
            size, correct = correction()
            greatest = self._sizes[block] = max(size, self._sizes.get(block, 0.0))
            has_stalled = not size <= STALLED * sizes[-1]
            if size <= (max(rtol, ROUND_OFF) if has_stalled else rtol) * greatest:
                return
            if has_stalled:
                break
            sizes.append(size)
            correct(min(rtol * greatest / size / 2, LEAST_GAIN))
        what = " and ".join(map(repr, block.names)) if block else "the flow with its scalars"
        raise ConvergenceError(
            f"The adjoint solve for {what} has stalled at the relative residual "
            f"{size / greatest:.1e}: give a larger rtol, or data that vary less with the scalars.",
            "DIVERGED_ADJOINT",
            sizes[1:],
        )

    # The flow

    def _flow_defect(self) -> State:
        work = self._pass((), follows_flow=True)
        problem = work.linearisation.equations.problem
        return problem.state(work.flow.by_unknowns, work.pressure, work.outlets)

    def _coupled_correction(self, active: Group) -> Correction:
        """With the active scalars' equations solved, the flow's residual is the reduced one."""
        self._settle_group(active)
        defect = self._flow_defect()
        size = self._system.size(defect)

        def correct(rtol: float) -> None:
            change = self._system.correction(defect, rtol * size, TUNING.response_rtol)
            flow = self.multipliers.flow
            self.multipliers.flow = change if flow is None else flow + change

        return size, correct

    @cached_property
    def _system(self) -> TransposedSystem:
        assert self.solver is not None and self.solved.linearisation is not None
        if self.active:
            scalars.set_wind(self.solved, self.active)
        return TransposedSystem(self.solver.solver, self.solved.linearisation, self.task)

    # The scalars

    def _settle_group(self, group: Group) -> None:
        self._settle(group, partial(self._group_correction, group), group.linear.options.rtol)

    def _group_correction(self, group: Group) -> Correction:
        defect = scalars.defect(self._pass([terms.model.field for terms in group.members]), group)
        if defect is None:
            return 0.0, lambda _: None
        linear = self._transposed(group)
        scaled = defect * linear.of_residuals

        def correct(rtol: float) -> None:
            with linear.options.inserted(PREFIX):
                changes = (
                    linear.solve(scaled.ravel(), rtol).reshape(scaled.shape) * linear.of_values
                )
            known = self.multipliers.scalars
            for name, change in zip(group.names, changes.swapaxes(0, 1), strict=True):
                known[name] = known.get(name, 0) + change

        return self.task.comm.allreduce(float(np.vdot(scaled, scaled))) ** 0.5, correct

    def _transposed(self, group: Group) -> ScalarLinearSolver:
        if group not in self._prepared:
            for terms in group.members:
                if terms.model.is_limited:
                    raise cannot_differentiate(
                        f"the limiter of {terms.model.name!r}", "leave its bounds out"
                    )
            solve = self.solved.scalars
            assert solve is not None
            scalars.set_wind(self.solved, group)
            equations = ScalarEquations(group.members, solve.system.advection, solve.step)
            equations.residual(np.stack([solve.values[name] for name in group.names], axis=1))
            self._prepared[group] = group.solver_for(equations, transpose=True)
        return self._prepared[group]
