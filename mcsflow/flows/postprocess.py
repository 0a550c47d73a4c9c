"""From a solution of the equations to a Flow."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np

from mcsflow.common.errors import ConvergenceError
from mcsflow.discretisation import kernels, method, penalties
from mcsflow.discretisation.interpolation import marker
from mcsflow.discretisation.operators.a_block import Role
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.discretisation.spaces import filled
from mcsflow.flows.estimate import Inertia, error_indicator
from mcsflow.flows.flow import Flow
from mcsflow.flows.reynolds import scales_of
from mcsflow.flows.totals import boundary_friction, boundary_pieces, facet_loads
from mcsflow.flows.walls import wall_shear
from mcsflow.meshes.topology import Topology
from mcsflow.output.records import BoundaryIntegrals, Report
from mcsflow.physics.linearisation import Linearisation
from mcsflow.solvers.convergence import Solution
from mcsflow.solvers.krylov import outline

DISSIPATING = (Role.VISCOUS, Role.FRICTION)
INERTIAL = (Role.MASS, Role.CONVECTION)


def flow_of(solution: Solution, solver: str, time: float | None = None) -> Flow:
    """The flow of a steady solve, or of the step to `time`. If unconverged, an error carries it.

    The report's times are left for the caller. Collective.
    """
    flow = _flow(solution, solver, time or 0.0)
    if solution.reason is None:
        return flow
    more = (
        "Allow more iterations (snes_max_it) if the residual is still falling, a larger rtol if it "
        "has levelled off far below 1"
    )
    lead = "The steady solve did not converge"
    cure = f"{more}, or start from the flow of an easier problem (initial=)."
    if time is not None:
        lead = f"The step to the time {time:g} failed"
        cure = f"{more}, or take a shorter dt."
    elif flow.report.reynolds is not None:
        lead += f" at the Reynolds number {flow.report.reynolds:.4g} ({flow.report.reynolds_basis})"
        cure += " This does not show that there is no steady flow: evolve, or --dt, can tell."
    cause = f" The last linear solve says: {solution.cause}" if solution.cause else ""
    convergence = solution.convergence
    error = ConvergenceError(
        f"{lead}. Newton's method stopped with {solution.reason} after "
        f"{convergence.newton_iterations} iterations. "
        f"{outline(convergence.residuals)}{cure}{cause}",
        solution.reason,
        convergence.residuals,
    )
    error.flow = flow
    raise error from solution.cause


def timed(flow: Flow, phases: dict[str, float]) -> Flow:
    """The flow with these times in its report."""
    return replace(flow, report=replace(flow.report, seconds=sum(phases.values()), phases=phases))


def _flow(solution: Solution, solver: str, time: float) -> Flow:
    linearisation = solution.linearisation
    data = linearisation.data
    dofs = data.dofs
    topology = dofs.topology
    x = linearisation.equations.with_bcs(solution.state)
    means = solution.state.pressure.copy()
    reactions, dissipation = reactions_of(linearisation, x)

    bubble_load = data.load.inner if has_bubbles(linearisation) else None
    state = dofs.unpack(x)
    inner_residual = partial(linearisation.inner_residual, x)
    cells = dofs.cell_fields(state, means, inner_residual, bubble_load, data.nu.means)
    dissipation += dofs.comm.allreduce(cells.work)
    pressure = cells.pressure
    if data.model.is_closed:
        level = _mean(topology, means)
        if topology.is_curved:
            volume = dofs.comm.allreduce(topology.volumes.sum())
            level = fd.assemble(pressure * fd.dx(degree=5)) / volume
        means -= level
        pressure.dat.data[:] -= level

    outer = topology.exterior
    to_flux = kernels.flux_weight() * topology.sense(outer)
    reactions[:, 0] -= to_flux * means[topology.facet_cell[outer]]
    friction = boundary_friction(dofs, linearisation.terms, state)
    pieces = boundary_pieces(dofs, x, pressure, facet_loads(dofs, reactions) + friction)
    reactions[:, dofs.normal] = 0
    shear = wall_shear(topology, data.model.walls, (facet_loads(dofs, reactions) + friction)[:, :3])

    velocity = filled(dofs.spaces.velocity, state.dat[0].data_ro, "velocity")
    viscosity = positive_field(dofs.spaces, data.nu.samples / 2).as_function("viscosity")
    u_hat = state.subfunctions[1]
    fields = (velocity, pressure, viscosity, cells.vorticity)
    inertia = _inertia(linearisation, x, time)
    indicator, estimate = error_indicator(dofs, *fields, dissipation, u_hat, inertia)
    return Flow(
        velocity=velocity,
        pressure=pressure,
        vorticity=cells.vorticity,
        viscosity=viscosity,
        dissipation=dissipation,
        error_indicator=indicator,
        error_estimate=estimate,
        report=_report(solution, solver, x, pieces),
        wall_shear=shear,
        time=time,
        _walls=marker(topology, data.model.walls),
        _pieces=pieces,
        _interior_tags=tuple(sorted(topology.interior_tags)),
        _points=topology.entries,
        _recover_stress=partial(
            method.stress, data.method.name, dofs.order, data.nu.samples, state
        ),
        _facet_velocity=u_hat,
    )


def has_bubbles(linearisation: Linearisation) -> bool:
    """Only without any other term is the response of a cell's bubbles to its load all viscous."""
    return all(term.role is Role.VISCOUS for term in linearisation.terms)


def reactions_of(linearisation: Linearisation, x: np.ndarray) -> tuple[np.ndarray, float]:
    """A x − f on the exterior facets, without the boundary's own loads, and the dissipation."""
    dofs = linearisation.data.dofs
    outer = dofs.topology.exterior
    forces = linearisation.term_forces(x, DISSIPATING)
    dissipation = dofs.comm.allreduce(float(np.vdot(x, forces)))
    reactions = forces[outer]
    if _has_inertia(linearisation):
        reactions += linearisation.term_forces(x, INERTIAL)[outer]
    reactions[:, dofs.loaded] -= linearisation.data.load.force[outer]
    return reactions, dissipation


def _has_inertia(linearisation: Linearisation) -> bool:
    return any(term.role in INERTIAL for term in linearisation.terms)


def _inertia(linearisation: Linearisation, x: np.ndarray, time: float) -> Inertia | None:
    """What the error estimate must know of a flow with inertia, or None if it has none."""
    if not _has_inertia(linearisation):
        return None
    data = linearisation.data
    block = linearisation.block
    friction = 0.0
    for term, summand in zip(linearisation.terms, block.summands, strict=True):
        if term.role is Role.FRICTION and term.name != penalties.NAME:
            forces = linearisation.factor * block.with_summands([summand]).product(x)
            if term.load is not None:
                forces -= term.load[0]
            friction += float(np.vdot(x, forces))
    friction = data.dofs.comm.allreduce(friction)
    return Inertia(data.materials.density, data.model.convects, time, friction)


def _report(
    solution: Solution, solver: str, x: np.ndarray, pieces: tuple[BoundaryIntegrals, ...]
) -> Report:
    data = solution.linearisation.data
    topology = data.dofs.topology
    reynolds = speed = length = basis = None
    if _has_inertia(solution.linearisation):
        speed, length, basis = scales_of(data.model, data.dofs, x, pieces)
        viscosity = np.exp(_mean(topology, np.log(data.nu.means / 2)))
        reynolds = float(data.materials.density * speed * length / viscosity)
    return Report(
        method=data.method.name,
        solver=solver,
        cells=topology.cell_count,
        unknowns=data.dofs.size * topology.facets.count + topology.cell_count,
        ranks=topology.comm.size,
        iterations=solution.convergence.iterations,
        seconds=0.0,
        phases={},
        residuals=solution.convergence.residuals,
        stabilised=data.options.stabilised,
        equations="Navier-Stokes" if data.model.convects else "Stokes",
        order=data.dofs.order,
        newton_steps=solution.convergence.newton_iterations,
        converged=solution.reason is None,
        reynolds=reynolds,
        speed=speed,
        length=length,
        configuration=solution.configuration,
        reynolds_basis=basis,
    )


def _mean(topology: Topology, values: np.ndarray) -> float:
    sums = topology.comm.allreduce(np.array([topology.volumes @ values, topology.volumes.sum()]))
    return sums[0] / sums[1]
