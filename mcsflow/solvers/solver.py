"""From a problem to a flow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcsflow.common.coefficients import Data
from mcsflow.common.errors import InputError
from mcsflow.common.limits import check_size
from mcsflow.common.parallel import largest, smallest
from mcsflow.common.progress import phase
from mcsflow.flows.flow import Flow
from mcsflow.methods import choice
from mcsflow.methods.operators import Form
from mcsflow.problems.loads import Loads, right_side
from mcsflow.problems.problem import StokesProblem, cell_viscosity, fixed_unknowns, is_closed
from mcsflow.solvers.options import Options
from mcsflow.solvers.results import make_flow
from mcsflow.solvers.system import SaddleSystem


class StokesSolver:
    """Solves a problem, and keeps the matrix and the preconditioner for the next time. Collective.

    Args:
        problem: what to solve.
        method: "mcs" or "hdg".
        solver: "multigrid", or "direct" for MUMPS.
        rtol: the factor by which the residual must fall; 100 times more if velocities are given.
        alpha: HDG's penalty, 6 by default. MCS has none.
        solver_parameters: PETSc options, over the solver's defaults.
    """

    def __init__(
        self,
        problem: StokesProblem,
        method: str = "mcs",
        *,
        solver: str = "multigrid",
        rtol: float = 1e-8,
        alpha: Data = None,
        solver_parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(problem, StokesProblem):
            raise InputError(f"The problem is a {type(problem).__name__}: give a StokesProblem.")
        choice.check_method(method, alpha)
        self._options = Options(solver, rtol, solver_parameters)
        self._check_size(problem)
        self._problem, self._method, self._solver, self._alpha = problem, method, solver, alpha
        self._loads: Loads | None = None
        self._system: SaddleSystem | None = None

    def solve(self) -> Flow:
        """The flow for the present values of the problem's Constants and Functions.

        New loads and boundary values need no new set-up, nor does a viscosity that has changed by
        one factor everywhere. Any other viscosity does, and so do a new alpha and a moved mesh.
        """
        comm = self._problem.mesh.comm
        phases: dict[str, float] = {}
        with phase(comm, "load", phases):
            self._follow_mesh()
            viscosity = cell_viscosity(self._problem)
            alpha = choice.check_method(self._method, self._alpha)
            form = Form(self._method, 2 * viscosity, alpha)
            self._loads = self._loads or Loads(self._problem)
            load = self._loads.evaluate(viscosity)
        if self._system is None or (factor := self._factor_over(self._system, form)) is None:
            with phase(comm, "set-up", phases):
                self._system = None  # so that two are never in memory at once
                self._system, factor = self._set_up(form), 1.0
        with phase(comm, "solve", phases):
            # The system holds the viscosity over `factor`, which divides forces and pressure.
            x, g = right_side(self._problem._topology, self._system.form, load, factor)
            pressure, residuals = self._system.solve(x, g, self._options.tolerance(load.lifted))
        self._options.warn_of_unused(comm)
        with phase(comm, "results", phases):
            flow = make_flow(
                self._problem, form, load, x, factor * pressure, self._solver, residuals
            )
        return replace(
            flow, report=replace(flow.report, seconds=sum(phases.values()), phases=phases)
        )

    def _check_size(self, problem: StokesProblem) -> None:
        factorises = self._options.values.get("pc_type") in ("lu", "cholesky")
        check_size(problem.mesh.comm, len(problem._topology.volumes), factorises)

    def _follow_mesh(self) -> None:
        mesh, known = self._problem.mesh, self._problem._topology.points
        if mesh.comm.allreduce(not np.array_equal(mesh.coordinates.dat.data_ro_with_halos, known)):
            self._problem, self._loads, self._system = replace(self._problem), None, None

    def _factor_over(self, system: SaddleSystem, form: Form) -> float | None:
        """The number by which `form` is a multiple of the system's, if there is one."""
        comm, ratios = self._problem.mesh.comm, form.nu / system.form.nu
        low, high = smallest(comm, ratios), largest(comm, ratios)
        return low if form.alpha == system.form.alpha and high - low <= 1e-14 * low else None

    def _set_up(self, form: Form) -> SaddleSystem:
        problem = self._problem
        return SaddleSystem(
            problem._topology, form, fixed_unknowns(problem), is_closed(problem), self._options
        )


def solve(
    problem: StokesProblem,
    method: str = "mcs",
    *,
    solver: str = "multigrid",
    rtol: float = 1e-8,
    alpha: Data = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Flow:
    """The flow of a problem. The arguments are those of `StokesSolver`. Collective."""
    return StokesSolver(
        problem, method, solver=solver, rtol=rtol, alpha=alpha, solver_parameters=solver_parameters
    ).solve()
