"""From the solved unknowns to a Flow."""

from dataclasses import replace
from functools import partial

import numpy as np

from mcsflow.common.errors import ConvergenceError
from mcsflow.flows.estimate import error_indicator
from mcsflow.flows.flow import Flow
from mcsflow.flows.scales import speed_and_length
from mcsflow.flows.totals import boundary_friction, boundary_pieces, facet_loads
from mcsflow.flows.walls import wall_shear
from mcsflow.meshes.topology import Topology
from mcsflow.methods import choice, kernels
from mcsflow.methods.interpolation import marker
from mcsflow.methods.operators import ABlock
from mcsflow.methods.spaces import NORMAL, filled
from mcsflow.methods.terms import add_loads
from mcsflow.output.records import Report
from mcsflow.problems.equations import Equations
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
    topology, load, factor = equations.model.topology, equations.load, equations.factor
    comm, facets, spaces = topology.comm, topology.exterior, equations.viscous.spaces
    unknowns[facets] += load.values
    pressure *= factor
    if equations.model.is_closed:
        pressure -= _mean(topology, pressure)

    resistance = np.zeros_like(unknowns)  # of all terms, against the flow
    add_loads(spaces, equations.others, resistance)
    resistance *= -1
    count = len(block.summands) - len(equations.inertia)
    ABlock(topology, block.summands[:count]).add_product(unknowns, resistance)
    resistance *= factor
    dissipation = comm.allreduce(float(np.vdot(unknowns, resistance)))
    if equations.inertia:
        given = np.zeros_like(unknowns)
        add_loads(spaces, equations.inertia, given)
        resistance -= given
        ABlock(topology, block.summands[count:]).add_product(unknowns, resistance)
    residual = resistance[facets]
    residual[:, NORMAL] -= load.force[facets]
    to_flux = kernels.flux_weight() * topology.sense(facets)
    residual[:, 0] -= to_flux * pressure[topology.facet_cell[facets]]

    state = spaces.unpack(unknowns)
    friction = factor * boundary_friction(topology, equations.terms, state)
    method, viscosity = equations.viscous.method.name, equations.materials.viscosity
    fields = {
        "velocity": filled(spaces.velocity, state.dat[0].data_ro, "velocity"),
        "pressure": filled(spaces.pressure, pressure, "pressure"),
        "viscosity": filled(spaces.pressure, viscosity, "viscosity"),
    }
    del resistance
    loads = facet_loads(topology, residual) + friction
    pieces = boundary_pieces(topology, unknowns, pressure, loads)
    reynolds = speed = length = None
    if equations.inertia:
        speed, length = speed_and_length(topology, unknowns, pieces)
        mean = np.exp(_mean(topology, np.log(viscosity)))
        reynolds = float(equations.materials.density * speed * length / mean)
    u_hat = state.subfunctions[1]
    indicator, estimate = error_indicator(topology, dissipation=dissipation, u_hat=u_hat, **fields)
    return Flow(
        **fields,
        vorticity=filled(spaces.vorticity, state.dat[2].data_ro, "vorticity"),
        dissipation=dissipation,
        error_indicator=indicator,
        error_estimate=estimate,
        report=Report(
            method=method,
            solver=solver,
            cells=topology.cell_count,
            unknowns=6 * topology.facets.count + topology.cell_count,
            ranks=comm.size,
            iterations=iteration.steps,
            seconds=0.0,
            phases={},
            residuals=iteration.residuals,
            stabilised=equations.stabilised,
            equations="Navier-Stokes" if equations.model.convects else "Stokes",
            newton_steps=iteration.newton_steps,
            reynolds=reynolds,
            speed=speed,
            length=length,
        ),
        wall_shear=wall_shear(topology, equations.model.walls, loads[:, :3]),
        _walls=marker(topology, equations.model.walls),
        _pieces=pieces,
        _interior_tags=tuple(sorted(topology.interior_tags)),
        _points=topology.entries,
        _recover_stress=partial(choice.stress, method, viscosity, state),
        _facet_velocity=u_hat,
    )


def _mean(topology: Topology, values: np.ndarray) -> float:
    sums = topology.comm.allreduce(np.array([topology.volumes @ values, topology.volumes.sum()]))
    return sums[0] / sums[1]


def flow_of(outcome: Outcome, solver: str, time: float | None = None) -> Flow:
    """The flow of a steady solve, or of the step to `time`. If unconverged, an error carries it."""
    point, iteration = outcome.point, outcome.iteration
    x, p = point.state.x.copy(), point.state.p.copy()
    flow = replace(
        make_flow(point.equations, point.block, x, p, solver, iteration), time=time or 0.0
    )
    if outcome.reason is None:
        return flow
    report, more = flow.report, "Allow more steps (snes_max_it)"
    lead, cure = "No steady flow was found", f"{more}, or check the viscosity's law."
    if time is not None:
        lead, cure = f"The step to the time {time:g} failed", f"{more}, or take a shorter dt."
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
