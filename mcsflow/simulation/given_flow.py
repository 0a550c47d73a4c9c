"""The solver of a TransportProblem, steady and in time."""

from dataclasses import replace
from typing import Any

from mcsflow.adjoint.inputs import Inputs
from mcsflow.adjoint.solved import Solved
from mcsflow.common.errors import InputError
from mcsflow.discretisation.orders import ORDERS
from mcsflow.flows.flow import Flow, level_of, unknowns_of, with_scalars, with_tape, without_run
from mcsflow.flows.run import Run
from mcsflow.physics.time_step import TimeLevel
from mcsflow.simulation import carrying
from mcsflow.simulation.dynamics import Trial
from mcsflow.simulation.initial import averaged_from, fresh_run, resumed_run
from mcsflow.simulation.transport_problem import TransportProblem, checked
from mcsflow.solvers import bdf
from mcsflow.solvers.options import Options
from mcsflow.solvers.step_control import Measure
from mcsflow.solvers.task import Task
from mcsflow.transport.system import ScalarSolve, ScalarSystem


class GivenFlow:
    """The `Dynamics` of scalars in a flow that stays as it is. Every method is collective."""

    def __init__(self, problem: TransportProblem, options: Options) -> None:
        self.problem = problem
        self.options = options
        self.topology, self.scalars = checked(problem)
        self.given = problem.flow
        flow = with_tape(without_run(problem.flow), None)
        report = replace(flow.report, iterations=0, newton_steps=0, residuals=(0.0,))
        self.flow = replace(flow, report=replace(report, ranks=self.topology.comm.size))
        self.dofs = ORDERS[report.order](self.topology)
        self.unknowns = unknowns_of(flow, self.dofs)
        self.system = ScalarSystem(self.dofs, self.scalars, (), options)

    def solve(self, initial: Flow | None, task: Task) -> Flow:
        """The flow with the steady scalars."""
        scalars = carrying.steady_solve(
            self.system, initial.scalars if initial else {}, self.options
        )
        self.system.check(self.unknowns, is_steady=True)
        self._finish(scalars, task)
        return with_scalars(self.flow, self.topology, scalars.results)

    def _finish(self, scalars: ScalarSolve, task: Task) -> None:
        checked(self.problem)
        with task.phase("scalars"):
            scalars.finish(self.unknowns, self.flow.velocity)

    def first_run(self, initial: Any, since: float | None, period: float | None, clock: Any) -> Run:
        if period is not None:
            raise InputError(
                "period sets the start of Windkessels, and there is none: leave it out."
            )
        if not isinstance(initial, Flow | None):
            raise InputError("The flow is given, so initial must be a Flow with scalars, or None.")
        run = resumed_run(initial, self.dofs) or fresh_run(
            self.unknowns, self.flow.velocity, self.topology
        )
        levels = tuple(replace(level, unknowns=self.unknowns, outlets={}) for level in run.levels)
        run = replace(averaged_from(run, since), levels=levels, capacitors=())
        return carrying.run_with_scalars(run, self.system, initial)

    def measures(self) -> list[Measure]:
        return carrying.measures(self.system)

    def attempt(
        self, past: bdf.Extrapolation, run: Run, tolerances: bdf.StepTolerances, task: Task
    ) -> Trial:
        scalars = carrying.step_solve(self.system, past, past.step(0.0, 0.0, None), tolerances)
        self._finish(scalars, task)
        flow = replace(self.flow, time=past.time)
        level = TimeLevel(past.time, self.unknowns, {}, scalars.values)
        return Trial(level, True, lambda: with_scalars(flow, self.topology, scalars.results))

    def inputs(self, time: float = 0.0, clock: Any = None, initial: Any = None) -> Inputs:
        data = [self.flow.velocity, self.problem.scalars, *(s.data() for s in self.scalars)]
        fixed = {"the mesh, in a TransportProblem": [self.topology.mesh]}
        return Inputs(self.topology.mesh, data, fixed, [clock], initial)

    def on_present_mesh(self) -> "GivenFlow":
        checked(self.problem)
        return self

    def solved(self, flow: Flow, task: Task) -> Solved:
        """The equations at one of its steady results, for the present data."""
        return self._solved(flow, carrying.steady_solve(self.system, flow.scalars, self.options))

    def solved_step(
        self, run: Run, flow: Flow, tolerances: bdf.StepTolerances, task: Task
    ) -> Solved:
        past = bdf.Extrapolation(run.levels, flow.time)
        step = past.step(0.0, 0.0, None)
        scalars = carrying.step_solve(self.system, past, step, tolerances, level_of(flow).scalars)
        return replace(self._solved(flow, scalars), past=past)

    def _solved(self, flow: Flow, scalars: ScalarSolve) -> Solved:
        return Solved(flow, self.dofs, self.unknowns, None, scalars, self.inputs().functions)
