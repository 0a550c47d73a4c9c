"""From the solved unknowns to a Flow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np

from mcsflow.common.errors import ConvergenceError
from mcsflow.discretisation import kernels
from mcsflow.discretisation.interpolation import marker
from mcsflow.discretisation.operators.a_block import ABlock, Operator
from mcsflow.discretisation.second_order import SecondOrder
from mcsflow.discretisation.spaces import filled
from mcsflow.flows.estimate import error_indicator
from mcsflow.flows.flow import Flow
from mcsflow.flows.reynolds import speed_and_length
from mcsflow.flows.totals import boundary_friction, boundary_pieces, facet_loads
from mcsflow.flows.walls import wall_shear
from mcsflow.meshes.topology import Topology
from mcsflow.output.records import Report
from mcsflow.physics.linearisation import Equations
from mcsflow.physics.term import Term, add_loads, inner_forces
from mcsflow.physics.terms import viscous as choice
from mcsflow.solvers.krylov import Iteration, outline
from mcsflow.solvers.nonlinear import Outcome


def make_flow(
    equations: Equations,
    block: ABlock,
    unknowns: np.ndarray,
    pressure: np.ndarray,
    solver: str,
    iteration: Iteration,
) -> Flow:
    """The flow of a solution x, p of the equations, whose A is `block`. It overwrites x and p.

    The report's times are left for the caller.
    """
    model = equations.model
    factor = equations.factor
    method = equations.viscous.method.name
    dofs = model.dofs
    topology = model.topology
    materials = equations.materials
    comm = topology.comm
    facets = topology.exterior
    spaces = dofs.spaces
    unknowns[facets] += equations.load.values
    pressure *= factor
    residual, dissipation = _reactions(equations, block, unknowns)
    state = dofs.unpack(unknowns)
    p, vorticity, viscosity, work = _in_cells(equations, block, unknowns, pressure, state)
    dissipation += work
    if model.is_closed:
        level = _mean(topology, pressure)
        if topology.is_curved:
            level = fd.assemble(p * fd.dx(degree=5)) / comm.allreduce(topology.volumes.sum())
        pressure -= level
        p.dat.data[:] -= level
    to_flux = kernels.flux_weight() * topology.sense(facets)
    residual[:, 0] -= to_flux * pressure[topology.facet_cell[facets]]

    friction = factor * boundary_friction(dofs, equations.terms, state)
    velocity = filled(spaces.velocity, state.dat[0].data_ro, "velocity")
    fields = {"velocity": velocity, "pressure": p, "viscosity": viscosity}
    pieces = boundary_pieces(topology, unknowns, p, facet_loads(dofs, residual) + friction)
    residual[:, dofs.normal] = 0
    shear = wall_shear(topology, model.walls, (facet_loads(dofs, residual) + friction)[:, :3])
    reynolds = speed = length = None
    if equations.inertia:
        speed, length = speed_and_length(dofs, unknowns, pieces)
        mean = np.exp(_mean(topology, np.log(materials.viscosity)))
        reynolds = float(materials.density * speed * length / mean)
    u_hat = state.subfunctions[1]
    indicator, estimate = error_indicator(topology, dissipation=dissipation, u_hat=u_hat, **fields)
    return Flow(
        **fields,
        vorticity=vorticity,
        dissipation=dissipation,
        error_indicator=indicator,
        error_estimate=estimate,
        report=Report(
            method=method,
            solver=solver,
            cells=topology.cell_count,
            unknowns=dofs.size * topology.facets.count + topology.cell_count,
            ranks=comm.size,
            iterations=iteration.steps,
            seconds=0.0,
            phases={},
            residuals=iteration.residuals,
            stabilised=equations.stabilised,
            equations="Navier-Stokes" if model.convects else "Stokes",
            newton_steps=iteration.newton_steps,
            order=dofs.order,
            reynolds=reynolds,
            speed=speed,
            length=length,
        ),
        wall_shear=shear,
        _walls=marker(topology, model.walls),
        _pieces=pieces,
        _interior_tags=tuple(sorted(topology.interior_tags)),
        _points=topology.entries,
        _recover_stress=partial(
            choice.stress, method, materials.viscosity, materials.variation, state
        ),
        _facet_velocity=u_hat,
    )


def _in_cells(
    equations: Equations, block: ABlock, x: np.ndarray, means: np.ndarray, state: fd.Function
) -> tuple[fd.Function, fd.Function, fd.Function, float]:
    """The pressure, vorticity and viscosity, and the work on the bubbles, which `state` gains."""
    dofs = block.dofs
    materials = equations.materials
    factor = equations.factor
    spaces = dofs.spaces
    u = state.subfunctions[0]
    if not isinstance(dofs, SecondOrder):
        return (
            filled(spaces.pressure, means, "pressure"),
            filled(spaces.vorticity, state.dat[2].data_ro, "vorticity"),
            filled(spaces.pressure, materials.viscosity, "viscosity"),
            0.0,
        )
    load = equations.load.inner
    work = 0.0
    unbalanced = load - factor * inner_forces(equations.terms, block, x)
    if len(equations.terms) == 1:  # Only then is the response of a cell's bubbles all viscous.
        work = dofs.comm.allreduce(dofs.add_bubbles(u, load, factor * equations.viscous.nu))
    variation = 0 if materials.variation is None else materials.variation
    return (
        spaces.at_corners(dofs.pressure(means, unbalanced), "pressure"),
        fd.Function(spaces.vorticity, name="vorticity").interpolate(fd.curl(u)),
        spaces.at_corners(materials.viscosity[:, None] * np.exp(variation), "viscosity"),
        work,
    )


def _reactions(equations: Equations, block: ABlock, x: np.ndarray) -> tuple[np.ndarray, float]:
    """A x − f on the exterior facets, without the boundary's own loads, and the dissipation."""
    dofs = block.dofs
    outer = block.topology.exterior
    count = len(block.summands) - len(equations.inertia)

    def resistance(terms: Sequence[Term], summands: Sequence[Operator]) -> np.ndarray:
        forces = dofs.zeros()
        add_loads(dofs, terms, forces)
        forces *= -1
        ABlock(dofs, summands).add_product(x, forces)
        forces *= equations.factor
        return forces

    forces = resistance(equations.others, block.summands[:count])
    dissipation = dofs.comm.allreduce(float(np.vdot(x, forces)))
    residual = forces[outer]
    if equations.inertia:
        residual += resistance(equations.inertia, block.summands[count:])[outer]
    residual[:, dofs.loaded] -= equations.load.force[outer]
    return residual, dissipation


def _mean(topology: Topology, values: np.ndarray) -> float:
    sums = topology.comm.allreduce(np.array([topology.volumes @ values, topology.volumes.sum()]))
    return sums[0] / sums[1]


def flow_of(outcome: Outcome, solver: str, time: float | None = None) -> Flow:
    """The flow of a steady solve, or of the step to `time`. If unconverged, an error carries it."""
    point = outcome.point
    iteration = outcome.iteration
    x = point.state.x.copy()
    p = point.state.p.copy()
    flow = replace(
        make_flow(point.equations, point.block, x, p, solver, iteration), time=time or 0.0
    )
    if outcome.reason is None:
        return flow
    report = flow.report
    more = "Allow more steps (snes_max_it)"
    lead = "No steady flow was found"
    cure = f"{more}, or check the viscosity's law."
    if time is not None:
        lead = f"The step to the time {time:g} failed"
        cure = f"{more}, or take a shorter dt."
    elif report.reynolds is not None:
        lead += f" at the Reynolds number {report.reynolds:.4g}"
        cure = f"The flow may be unsteady: follow it with evolve, or --dt. {more} if it is not."
    cause = f" The last linear solve says: {outcome.cause}" if outcome.cause else ""
    error = ConvergenceError(
        f"{lead}. Newton's method stopped with {outcome.reason} after {iteration.newton_steps} "
        f"steps. {outline(iteration.residuals)}{cure}{cause}",
        outcome.reason,
        iteration.residuals,
    )
    error.flow = replace(flow, report=replace(report, converged=False))
    raise error from outcome.cause


def timed(flow: Flow, phases: dict[str, float]) -> Flow:
    """The flow with these times in its report."""
    return replace(flow, report=replace(flow.report, seconds=sum(phases.values()), phases=phases))
