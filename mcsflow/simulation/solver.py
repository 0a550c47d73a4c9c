"""From a problem to its steady flow."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from pyadjoint import stop_annotating

from mcsflow.backend.garbage import collect_if_due, gc_paused
from mcsflow.backend.lifetimes import collect
from mcsflow.common.coefficients import Data
from mcsflow.common.errors import InputError
from mcsflow.common.interrupts import Interrupts
from mcsflow.discretisation.method import Definition
from mcsflow.flows.flow import Flow, unknowns_of
from mcsflow.flows.postprocess import timed
from mcsflow.flows.resolution import warn_if_unresolved
from mcsflow.meshes.cellwise import cell_values
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.state import State
from mcsflow.problems.model import Model
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation import carrying, tape
from mcsflow.simulation.given_flow import GivenFlow
from mcsflow.simulation.other_mesh import start_on
from mcsflow.simulation.settings import Settings, Workspace
from mcsflow.simulation.transport_problem import TransportProblem
from mcsflow.solvers.options import Options
from mcsflow.solvers.steady import solve_steady
from mcsflow.solvers.task import Task
from mcsflow.transport.coupling import coupled
from mcsflow.transport.system import ScalarSolve


class FlowSolver:
    """Finds a steady flow, and keeps the matrix and the preconditioner for the next. Collective.

    Args:
        problem: a StokesProblem, a NavierStokesProblem or a TransportProblem.
        method: "mcs" for the mass-conserving mixed stress method, "hdg" for the hybridised
            discontinuous Galerkin method, or a function of (spaces, nu) that returns a Slate
            A-block.
        order: 1 for the paper's methods, or 2, which also takes curved cells.
        solver: "multigrid", or "direct" for MUMPS.
        rtol: the factor by which the residual must fall; in a linear problem, 100 times more if
            velocities are given.
        alpha: HDG's penalty: by default 6, and 15 at order 2. MCS has none.
        stabilise: whether to add the penalties for stretched cells. "auto" judges the mesh.
        initial: a Flow on this mesh or another, from which the iteration starts, with its scalars.
        solver_parameters: PETSc options, also those of Newton's SNES, over the solver's defaults.
    """

    def __init__(
        self,
        problem: StokesProblem | TransportProblem,
        method: str | Definition = "mcs",
        *,
        order: int = 1,
        solver: str = "multigrid",
        rtol: float = 1e-8,
        alpha: Data = None,
        stabilise: bool | str = "auto",
        initial: Flow | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        self._steady: _SteadyFlow | GivenFlow
        if isinstance(problem, TransportProblem):
            self._steady = GivenFlow(problem, Options(solver, rtol, solver_parameters))
        else:
            topology = model_of(problem).topology
            settings = Settings(
                topology, method, order, solver, rtol, alpha, stabilise, solver_parameters
            )
            self._steady = _SteadyFlow(problem, settings)
        _check_initial(initial)
        self._problem = problem
        self._order = problem.flow.report.order if isinstance(problem, TransportProblem) else order
        self._initial = initial

    def solve(self, initial: Flow | None = None) -> Flow:
        """The flow for the present values of the problem's Constants and Functions.

        In a linear problem, new loads and boundary values need no new set-up. New coefficients
        update the matrices, and only a moved mesh starts afresh. `initial` takes the place of the
        solver's own.
        """
        _check_initial(initial)
        initial = initial or self._initial
        comm = self._problem.mesh.comm
        with Interrupts(comm) as interrupts, stop_annotating():
            task = Task(comm, interrupts.pending)
            if initial is not None and initial.mesh is not self._problem.mesh:
                with task.phase("load", quiet=True):
                    initial = start_on(initial, self._problem.mesh, self._order)
            flow = self._steady.solve(initial, task)
            self._steady.options.warn_of_unused(comm)
            collect(comm)
            interrupts.check()
        tape.record(self._steady.inputs)
        warn_if_unresolved(flow)
        return timed(flow, task.phases)


StokesSolver = FlowSolver


class _SteadyFlow:
    """The steady solves of a flow, and the `workspace` of the last. Every method is collective."""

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

    def inputs(self) -> list[Any]:
        assert self.workspace is not None
        return self.workspace.inputs(self.settings.method())


def _check_initial(initial: Any) -> None:
    if not isinstance(initial, Flow | None):
        raise InputError(f"initial is a {type(initial).__name__}: give a Flow, or None.")


def _state_of(flow: Flow, problem: DiscreteProblem) -> State:
    x = unknowns_of(flow, problem.dofs)
    pressure = cell_values(flow.pressure).mean(axis=1)
    return problem.state(x, pressure, problem.outlets.pressures(x))


def solve(
    problem: StokesProblem | TransportProblem,
    method: str | Definition = "mcs",
    *,
    order: int = 1,
    solver: str = "multigrid",
    rtol: float = 1e-8,
    alpha: Data = None,
    stabilise: bool | str = "auto",
    initial: Flow | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Flow:
    """The steady flow of a problem. The arguments are those of `FlowSolver`. Collective."""
    flow = FlowSolver(
        problem,
        method,
        order=order,
        solver=solver,
        rtol=rtol,
        alpha=alpha,
        stabilise=stabilise,
        solver_parameters=solver_parameters,
    ).solve(initial)
    collect(problem.mesh.comm)
    return flow
