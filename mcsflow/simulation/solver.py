"""From a problem to a flow."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from mcsflow.backend.garbage import Litter
from mcsflow.backend.lifetimes import collect
from mcsflow.backend.progress import phase
from mcsflow.common.coefficients import Data
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.common.interrupts import Interrupts
from mcsflow.common.parallel import largest, smallest
from mcsflow.flows.flow import Flow, unknowns_of
from mcsflow.flows.postprocess import flow_of, make_flow, timed
from mcsflow.meshes.cellwise import cell_values
from mcsflow.physics.linearisation import Equations, other_terms
from mcsflow.physics.loads import Loads
from mcsflow.physics.stabilisation import is_wanted
from mcsflow.physics.term import a_block, fingerprint
from mcsflow.physics.terms.viscous import METHODS, Definition, Viscous
from mcsflow.problems.conditions import Outlet
from mcsflow.problems.materials import Materials, materials_of
from mcsflow.problems.model import Model
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.simulation import tape
from mcsflow.simulation.settings import Settings
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.linear import SaddleSystem
from mcsflow.solvers.nonlinear import steady


class StokesSolver:
    """Solves a problem, and keeps the matrix and the preconditioner for the next time. Collective.

    Args:
        problem: a StokesProblem or a NavierStokesProblem.
        method: "mcs", "hdg", or a function of (spaces, nu) that returns a Slate A-block.
        order: 1 for the paper's methods, or 2, which also takes curved cells.
        solver: "multigrid", or "direct" for MUMPS.
        rtol: the factor by which the residual must fall; in a linear problem, 100 times more if
            velocities are given.
        alpha: HDG's penalty: by default 6, and 15 at order 2. MCS has none.
        stabilise: whether to add the penalties for stretched cells. "auto" judges the mesh.
        initial: a Flow on the same mesh, from which the iteration starts.
        solver_parameters: PETSc options, also those of Newton's SNES, over the solver's defaults.
    """

    def __init__(
        self,
        problem: StokesProblem,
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
        topology = model_of(problem).topology
        _check_initial(initial, problem)
        self._settings = Settings(
            topology, method, order, solver, rtol, alpha, stabilise, solver_parameters
        )
        self._problem = problem
        self._initial = initial
        self._options = self._settings.options
        self._loads: Loads | None = None
        self._system: SaddleSystem | None = None
        self._corrector: LaggedSolver | None = None
        self._digest = b""
        self._nu = np.empty(0)  # of the terms that the system holds

    def solve(self, initial: Flow | None = None) -> Flow:
        """The flow for the present values of the problem's Constants and Functions.

        New loads and boundary values need no new set-up. New coefficients refill the matrices, and
        only a moved mesh starts afresh. `initial` takes the place of the solver's own.
        """
        _check_initial(initial, self._problem)
        model = model_of(self._problem)
        comm = self._problem.mesh.comm
        is_plain = model.is_linear and not model.regions_of(Outlet)
        phases: dict[str, float] = {}
        cells = model.topology.cell_count // comm.size
        young = Litter.kept_young(cells) if is_plain else nullcontext()
        with Interrupts(comm) as interrupts, stop_annotating(), young:
            Litter.make_room(cells)
            if self._settings.is_new(model):
                with phase(comm, "set-up", phases):
                    self._settings.discrete(model)
            model = self._settings.discrete(model)
            route = self._solve_plain if is_plain else self._solve_general
            flow, equations = route(model, initial or self._initial, interrupts, phases)
            self._options.warn_of_unused(comm)
            collect(comm)
            interrupts.check()
        tape.record(equations)
        return timed(flow, phases)

    def _solve_general(
        self, model: Model, initial: Flow | None, interrupts: Interrupts, phases: dict[str, float]
    ) -> tuple[Flow, Equations]:
        comm = model.topology.comm
        settings = self._settings
        with phase(comm, "load", phases):
            if self._corrector is None or self._corrector.momentum.model is not model:
                self._corrector = settings.corrector(model)
            corrector = self._corrector
            momentum = self._corrector.momentum
            momentum.pose(settings.method)
        with phase(comm, "solve", phases):
            corrector.begin(interrupts.pending, phases)
            start = unknowns_of(initial, model.dofs) if initial else None
            options = self._options
            rtol = (
                options.tolerance(momentum.load.has_dirichlet_data)
                if model.is_linear
                else options.overall_rtol
            )
            outcome = steady(corrector, start, rtol)
        with phase(comm, "results", phases):
            return flow_of(outcome, settings.solver), outcome.point.equations

    def _solve_plain(
        self, model: Model, initial: Flow | None, interrupts: Interrupts, phases: dict[str, float]
    ) -> tuple[Flow, Equations]:
        """One linear solve, which keeps no residuals and so takes the least memory."""
        comm = model.topology.comm
        with phase(comm, "load", phases):
            equations = self._equations(model)
            digest = fingerprint(equations.terms)
        interrupts.check()
        # A system is kept only if it comes through in good order.
        system = self._system
        self._system = None
        if system is None or comm.allreduce(digest != self._digest):
            with phase(comm, "set-up", phases):
                system = self._filled(system, equations)
                self._digest = digest
                self._nu = equations.viscous.nu
        with phase(comm, "solve", phases):
            start = _start(initial, equations)
            try:
                x, pressure, iteration = system.solve(equations, interrupts.pending, start)
            except (ConvergenceError, InputError):
                self._system = system
                raise
            self._system = system
        with phase(comm, "results", phases):
            block = system.saddle.block
            solver = self._settings.solver
            return make_flow(equations, block, x, pressure, solver, iteration), equations

    def _equations(self, model: Model) -> Equations:
        if self._loads is None or self._loads.model is not model:
            self._loads = Loads(model)
            self._system = None
        materials = materials_of(model)
        method = self._settings.method
        is_viscous = method.name in METHODS and materials.drag is None and model.extra is None
        factor = self._multiple(materials) if is_viscous else None
        nu = 2 * materials.viscosity if factor is None else self._nu
        # PETSc's own preconditioners get the matrix that Slate makes of the forms.
        grad_div = self._options.grad_div
        fast = self._options.is_ours("pc_type")
        viscous = Viscous(model.dofs.spaces, method, nu, grad_div, fast, materials.variation)
        stabilised = is_wanted(self._settings.stabilise, model.topology)
        others = other_terms(model, materials, viscous, stabilised)
        load = self._loads.evaluate(materials)
        return Equations(model, materials, load, viscous, others, stabilised, factor or 1.0)

    def _multiple(self, materials: Materials) -> float | None:
        """The number by which the viscosity is a multiple of the system's, if there is one."""
        if self._system is None:
            return None
        comm = self._problem.mesh.comm
        ratios = 2 * materials.viscosity / self._nu
        low = smallest(comm, ratios)
        high = largest(comm, ratios)
        return low if high - low <= 1e-14 * low else None

    def _filled(self, system: SaddleSystem | None, equations: Equations) -> SaddleSystem:
        model = equations.model
        collect(model.topology.comm)
        block = a_block(model.dofs, equations.terms)
        system = system or SaddleSystem(model, self._options, model.has_fields)
        system.fill(block, equations)
        return system


def _check_initial(initial: Any, problem: StokesProblem) -> None:
    if not isinstance(initial, Flow | None):
        raise InputError(f"initial is a {type(initial).__name__}: give a Flow, or None.")
    if initial is not None and initial.mesh is not problem.mesh:
        raise InputError(
            "The initial flow lives on another mesh: make the problem on initial.mesh, or leave "
            "initial out."
        )


def _start(initial: Flow | None, equations: Equations) -> tuple[np.ndarray, np.ndarray] | None:
    if initial is None:
        return None
    pressure = cell_values(initial.pressure).mean(axis=1) / equations.factor
    return unknowns_of(initial, equations.model.dofs), pressure


def solve(
    problem: StokesProblem,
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
    """The flow of a problem. The arguments are those of `StokesSolver`. Collective."""
    flow = StokesSolver(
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
