"""What the tape needs of the start of a run, and of each step."""

import logging
from collections.abc import Collection, Iterator
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, no_annotations

from mcsflow.adjoint import outlets, start
from mcsflow.adjoint.blocks import Record
from mcsflow.adjoint.equations import AdjointEquations
from mcsflow.adjoint.lagrangian import Key, Lagrangian
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.tape import Gradient, Stage, given_stage, record_flow, record_of, record_stage
from mcsflow.adjoint.transposed import TransposedSolver
from mcsflow.adjoint.weights import Kind, Result, Weights
from mcsflow.common.coefficients import expression
from mcsflow.flows.flow import Flow, run_of
from mcsflow.simulation.dynamics import Dynamics, FlowDynamics
from mcsflow.simulation.stepper import Stepper
from mcsflow.solvers import bdf
from mcsflow.solvers.convergence import Goal
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.linear import SaddlePointSolver
from mcsflow.solvers.task import running


class RunReplay:
    """What the blocks of one run share. The arguments are those of `Stepper`. Collective."""

    def __init__(self, dynamics: Dynamics, tolerances: bdf.StepTolerances, clock: Any) -> None:
        self._dynamics = dynamics
        self.tolerances = tolerances
        self.clock = clock
        self._transposed: TransposedSolver | None = None

    @no_annotations
    def dynamics(self, time: float) -> Dynamics:
        """Those on the mesh as it is now, with the clock at this time."""
        if self.clock is not None:
            self.clock.assign(time)
        self._dynamics = self._dynamics.on_present_mesh()
        return self._dynamics

    def solver(self) -> TransposedSolver | None:
        """It has a set-up of its own, since a schedule takes turns between the two directions."""
        if not isinstance(self._dynamics, FlowDynamics):
            return None
        problem = self._dynamics.workspace.problem
        if self._transposed is None or self._transposed.solver.linear.problem is not problem:
            solver = LaggedSolver(SaddlePointSolver(problem, self._dynamics.options))
            goal = Goal(self._dynamics.options.rtol, self.tolerances.linear)
            self._transposed = TransposedSolver(solver, goal)
        return self._transposed


class StepReplay:
    """A replay keeps the `time` of the step, even if a tolerance has chosen it."""

    def __init__(self, run: RunReplay, time: float) -> None:
        self.run = run
        self.time = time

    def replay(self, earlier: Stage | None) -> Stage:
        assert earlier is not None and earlier.run is not None
        dynamics = self.run.dynamics(self.time)
        stepper = Stepper(dynamics, self.run.tolerances, self.run.clock, earlier.run, earlier.flow)
        flow = stepper.step(self.time)
        return Stage(flow, run_of(flow))

    def gradient(
        self,
        earlier: Stage | None,
        stage: Stage,
        weights: Weights,
        wanted: Collection[Key],
        follows_past: bool,
    ) -> Gradient:
        assert earlier is not None and earlier.run is not None and stage.flow is not None
        dynamics = self.run.dynamics(self.time)
        with running(dynamics.topology.comm, logging.DEBUG) as task:
            solved = dynamics.solved_step(earlier.run, stage.flow, self.run.tolerances, task)
            equations = AdjointEquations(solved, weights, self.run.solver(), task)
            return equations.gradient(wanted, follows_past)


class StartReplay:
    """The arguments are those of `evolve`. If `initial` is on the tape, it is the earlier stage.

    `is_moved` tells that it was a flow on another mesh.
    """

    def __init__(
        self,
        run: RunReplay,
        initial: Any,
        since: float | None,
        period: float | None,
        is_moved: bool,
    ) -> None:
        self.run = run
        self.initial = initial
        self.since = since
        self.period = period
        self.is_moved = is_moved
        self.time = initial.time if isinstance(initial, Flow) else 0.0

    def _initial(self, earlier: Stage | None) -> Any:
        if earlier is not None and self.is_moved:
            raise cannot_differentiate(
                "through an initial flow on another mesh",
                "compute it on the problem's mesh, or while the tape is paused",
            )
        return self.initial if earlier is None else earlier.flow

    def replay(self, earlier: Stage | None) -> Stage:
        initial = self._initial(earlier)
        dynamics = self.run.dynamics(self.time)
        run = dynamics.first_run(initial, self.since, self.period, self.run.clock)
        return Stage(initial if isinstance(initial, Flow) else None, run)

    def gradient(
        self,
        earlier: Stage | None,
        stage: Stage,
        weights: Weights,
        wanted: Collection[Key],
        follows_past: bool,
    ) -> Gradient:
        assert stage.run is not None
        if self.period is not None:
            raise cannot_differentiate(
                "the start that period= finds", "give each Windkessel a start"
            )
        initial = self._initial(earlier if follows_past else None)
        dynamics = self.run.dynamics(self.time)
        lagrangian = Lagrangian(dynamics.dofs, wanted)
        weights = Weights(weights)
        is_of_flow = isinstance(initial, Flow) and (follows_past or lagrangian.moves)
        if is_of_flow and initial.report.order != dynamics.dofs.order:
            raise cannot_differentiate(
                "through an initial flow of another order", "start from initial=flow.velocity"
            )
        if isinstance(dynamics, FlowDynamics):
            _add_flow(lagrangian, dynamics, initial, stage, weights)
        if (system := dynamics.system) is not None:
            known = initial.scalars if isinstance(initial, Flow) else {}
            for name, terms in system.terms.items():
                if name not in known and Result(Kind.SCALAR, name) in weights:
                    own = weights.pop(Result(Kind.SCALAR, name))
                    start.add_initial_scalar(lagrangian, terms, terms.model.initial, own)
        return [lagrangian.take(key) for key in wanted], weights


def recorded(
    flows: Iterator[Flow], first: StartReplay, stage: Stage, earlier: Record | None
) -> Iterator[Flow]:
    """The flows of a run from its first `stage`, each on the tape if that is running.

    A step that is taken while it is paused counts as given, like all that went before.
    """
    run = first.run
    dynamics = run.dynamics(first.time)
    record = given_stage(stage)
    if annotate_tape():
        record = record_stage(
            stage, first, dynamics.inputs(first.time, run.clock, first.initial), earlier
        )

    def steps(record: Record) -> Iterator[Flow]:
        for flow in flows:
            if annotate_tape():
                if isinstance(run.clock, fd.Function):
                    run.clock.assign(flow.time)  # for the user's own forms
                inputs = dynamics.inputs(flow.time, run.clock)
                flow = record_flow(flow, StepReplay(run, flow.time), inputs, record, dynamics.given)
            record = record_of(flow) or given_stage(Stage(flow, run_of(flow)))
            yield flow

    return steps(record)


def _add_flow(
    lagrangian: Lagrangian, dynamics: FlowDynamics, initial: Any, stage: Stage, weights: Weights
) -> None:
    """Add the outlets' start and the initial velocity. What the initial flow gives is left."""
    assert stage.run is not None
    problem = dynamics.workspace.problem
    resumed = run_of(initial) if isinstance(initial, Flow) else None
    keys = problem.outlets.keys
    charged = resumed.charged if resumed else ()
    for age, level in enumerate(stage.run.levels):
        fresh = [
            0.0 if key in charged else weights.pop(Result(Kind.CAPACITOR, key, age), 0.0)
            for key in keys
        ]
        by_unknowns = outlets.add_start(
            lagrangian, problem.outlets, level.unknowns, np.array(fresh)
        )
        weights.add(Result(Kind.UNKNOWNS, age=age), by_unknowns)
    if not isinstance(initial, Flow | None):
        velocity = expression(initial, (3,), "The initial velocity")
        start.add_initial_velocity(lagrangian, problem, velocity, weights.of(Kind.UNKNOWNS))
