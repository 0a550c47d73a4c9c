"""From a problem to its steady flow."""

from collections.abc import Mapping
from typing import Any

from pyadjoint import annotate_tape

from mcsflow.adjoint.tape import record_flow
from mcsflow.backend.lifetimes import collect
from mcsflow.common.coefficients import Data
from mcsflow.common.errors import InputError
from mcsflow.discretisation.method import Definition
from mcsflow.flows.flow import Flow
from mcsflow.flows.postprocess import timed
from mcsflow.flows.resolution import warn_if_unresolved
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation.given_flow import GivenFlow
from mcsflow.simulation.other_mesh import start_on
from mcsflow.simulation.replay import SteadyReplay
from mcsflow.simulation.settings import Settings
from mcsflow.simulation.steady_flow import SteadyFlow
from mcsflow.simulation.transport_problem import TransportProblem
from mcsflow.solvers.options import Options
from mcsflow.solvers.task import running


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
        self._steady: SteadyFlow | GivenFlow
        if isinstance(problem, TransportProblem):
            self._steady = GivenFlow(problem, Options(solver, rtol, solver_parameters))
        else:
            topology = model_of(problem).topology
            settings = Settings(
                topology, method, order, solver, rtol, alpha, stabilise, solver_parameters
            )
            self._steady = SteadyFlow(problem, settings)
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
        with running(comm) as task:
            if initial is not None and initial.mesh is not self._problem.mesh:
                with task.phase("load", quiet=True):
                    initial = start_on(initial, self._problem.mesh, self._order)
            flow = self._steady.solve(initial, task)
            self._steady.options.warn_of_unused(comm)
            warn_if_unresolved(flow)
        flow = timed(flow, task.phases)
        if not annotate_tape():
            return flow
        replay = SteadyReplay(self._steady, flow)
        return record_flow(flow, replay, self._steady.inputs(), given=self._steady.given)


StokesSolver = FlowSolver


def _check_initial(initial: Any) -> None:
    if not isinstance(initial, Flow | None):
        raise InputError(f"initial is a {type(initial).__name__}: give a Flow, or None.")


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
