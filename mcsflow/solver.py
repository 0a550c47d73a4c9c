"""From a problem to a flow."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow import kernels, methods
from mcsflow.coefficients import Data
from mcsflow.errors import InputError
from mcsflow.flow import Flow, Report
from mcsflow.limits import check_size
from mcsflow.loads import Load, Loads
from mcsflow.operators import ABlock, Form
from mcsflow.options import Options
from mcsflow.parallel import largest, smallest
from mcsflow.problem import StokesProblem, cell_viscosity, fixed_unknowns, is_closed
from mcsflow.progress import phase
from mcsflow.spaces import NORMAL, Spaces
from mcsflow.system import SaddleSystem
from mcsflow.totals import boundary_pieces


class StokesSolver:
    """Solves a problem, and keeps the matrix and the preconditioner for the next time. Collective.

    Args:
        problem: what to solve.
        method: "mcs" or "hdg".
        solver: "multigrid", or "direct" for MUMPS.
        rtol: the factor by which the residual must fall.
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
        methods.check_method(method, alpha)
        self._options = Options(solver, rtol, solver_parameters)
        check_size(problem._topology, direct=not self._options.is_ours("pc_type"))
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
            alpha = methods.check_method(self._method, self._alpha)
            form = Form(self._method, 2 * viscosity, alpha)
            self._loads = self._loads or Loads(self._problem)
            load = self._loads.evaluate(viscosity)
        if self._system is None or (factor := self._factor_over(self._system, form)) is None:
            with phase(comm, "set-up", phases):
                self._system = None  # so that two are never in memory at once
                self._system, factor = self._set_up(form), 1.0
        with phase(comm, "solve", phases):
            unknowns, pressure, residuals = self._solve(self._system, factor, load)
        self._options.warn_of_unused()
        with phase(comm, "results", phases):
            fields = self._results(form, load, unknowns, pressure)
        topology = self._problem._topology
        report = Report(
            method=self._method,
            solver=self._solver,
            cells=topology.cell_count,
            unknowns=6 * topology.facets.count + topology.cell_count,
            ranks=comm.size,
            iterations=len(residuals) - 1,
            seconds=sum(phases.values()),
            phases=phases,
            residuals=tuple(residuals),
        )
        return Flow(report=report, **fields)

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

    def _solve(
        self, system: SaddleSystem, factor: float, load: Load
    ) -> tuple[np.ndarray, np.ndarray, list[float]]:
        topology = self._problem._topology
        f = np.zeros((topology.facets.owned, 6))
        f[:, NORMAL] = load.force
        f[topology.exterior] += load.traction
        f /= factor
        g = np.zeros(len(topology.volumes))
        if topology.comm.allreduce(bool(load.values.any())):
            given = np.zeros_like(f)
            given[topology.exterior] = load.values
            ABlock(topology, system.form).add_product(-given, f)
            fluxes = topology.facets.with_copies(kernels.flux_weight() * given[:, 0])
            g = (topology.outward * fluxes[topology.facets.of_cells]).sum(axis=1)
        unknowns, pressure, residuals = system.solve(f, g)
        unknowns[topology.exterior] += load.values
        if system.closed:
            volumes = topology.volumes
            integral, volume = topology.comm.allreduce(np.array([volumes @ pressure, volumes.sum()]))
            pressure -= integral / volume
        return unknowns, factor * pressure, residuals

    def _results(
        self, form: Form, load: Load, unknowns: np.ndarray, pressure: np.ndarray
    ) -> dict[str, Any]:
        topology = self._problem._topology
        block, viscous = ABlock(topology, form), np.zeros_like(unknowns)
        block.add_product(unknowns, viscous)
        facets = topology.exterior
        residual = viscous[facets]
        residual[:, NORMAL] -= load.force[facets]
        to_flux = kernels.flux_weight() * topology.sense(facets)
        residual[:, 0] -= to_flux * pressure[topology.facet_cell[facets]]

        spaces = Spaces(topology.mesh)
        state = spaces.unpack(unknowns)
        viscosity = _function(spaces.pressure, form.nu / 2, "viscosity")
        return {
            "velocity": _function(spaces.velocity, state.dat[0].data_ro, "velocity"),
            "pressure": _function(spaces.pressure, pressure, "pressure"),
            "vorticity": _function(spaces.vorticity, state.dat[2].data_ro, "vorticity"),
            "viscosity": viscosity,
            "dissipation": topology.comm.allreduce(float(np.vdot(unknowns, viscous))),
            "_pieces": boundary_pieces(topology, block.library, unknowns, pressure, residual),
            "_interior_tags": tuple(sorted(topology.interior_tags)),
            "_recover_stress": partial(methods.stress, form.method, viscosity, state),
        }


def _function(space: Any, values: np.ndarray, name: str) -> fd.Function:
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function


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
