"""The steady solves of a flow."""

from contextlib import ExitStack

from mcsflow.adjoint.inputs import Inputs
from mcsflow.adjoint.solved import Solved
from mcsflow.backend.garbage import collect_if_due, gc_paused
from mcsflow.flows.flow import Flow, unknowns_of
from mcsflow.meshes.cellwise import cell_values
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.state import State
from mcsflow.problems.model import Model
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation import carrying
from mcsflow.simulation.settings import Settings, Workspace
from mcsflow.solvers.steady import solve_steady
from mcsflow.solvers.task import Task
from mcsflow.transport.coupling import coupled
from mcsflow.transport.system import ScalarSolve


class SteadyFlow:
    """The steady solves of a flow, and the `workspace` of the last. Every method is collective."""

    given = None

    def __init__(self, problem: StokesProblem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.options = settings.options
        self.workspace: Workspace | None = None

    def solve(self, initial: Flow | None, task: Task) -> Flow:
        model = model_of(self.problem)
        cells = model.topology.cell_count // task.comm.size
        with ExitStack() as paused:
            paused.enter_context(gc_paused(cells))
            collect_if_due(cells)
            workspace, equations, scalars = self._read(model, initial, task)
            if not equations.is_linear:  # Newton's method leaves garbage in every iteration.
                paused.close()
            if task.interrupted():
                raise KeyboardInterrupt  # `Interrupts` puts the signal's own in its place.
            start = None if initial is None else _state_of(initial, workspace.problem)
            solution = solve_steady(equations, workspace.solver, start, task)
            return carrying.steady_flow(solution, self.settings.solver, scalars, task)

    def _read(
        self, model: Model, initial: Flow | None, task: Task
    ) -> tuple[Workspace, FlowEquations, ScalarSolve | None]:
        method = self.settings.method()
        if self.workspace is None or not self.workspace.suits(model, method):
            self.workspace = None  # Two at once might not fit.
            self.workspace = self.settings.workspace(model, method, task)
        workspace = self.workspace
        with task.phase("load"):
            if (system := workspace.scalars) is None:
                return workspace, FlowEquations.read(workspace.problem, method), None
            scalars = carrying.steady_solve(
                system, initial.scalars if initial else {}, self.options
            )
            equations = FlowEquations.read(workspace.problem, method)
            carrying.check(system, equations)
            return workspace, coupled(equations, scalars), scalars

    def solved(self, flow: Flow, task: Task) -> Solved:
        """The equations at one of its flows, for the present data."""
        workspace, equations, scalars = self._read(model_of(self.problem), flow, task)
        state = _state_of(flow, workspace.problem)
        linearisation = equations.linearise(state)
        x = equations.with_bcs(state)
        return Solved(
            flow, workspace.problem.dofs, x, linearisation, scalars, self.inputs().functions
        )

    def inputs(self) -> Inputs:
        assert self.workspace is not None
        return self.settings.inputs(self.problem, self.workspace)


def _state_of(flow: Flow, problem: DiscreteProblem) -> State:
    x = unknowns_of(flow, problem.dofs)
    pressure = cell_values(flow.pressure).mean(axis=1)
    return problem.state(x, pressure, problem.outlets.pressures(x))
