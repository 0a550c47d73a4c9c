"""From the solved unknowns to a Flow."""

from functools import partial

import numpy as np

from mcsflow.flows.estimate import error_indicator
from mcsflow.flows.flow import Flow
from mcsflow.flows.totals import boundary_friction, boundary_pieces
from mcsflow.methods import choice, kernels
from mcsflow.methods.operators import ABlock
from mcsflow.methods.spaces import NORMAL, filled
from mcsflow.methods.terms import add_loads
from mcsflow.output.records import Report
from mcsflow.problems.equations import Equations
from mcsflow.solvers.krylov import Iteration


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
        pressure -= comm.allreduce(topology.volumes @ pressure) / comm.allreduce(
            topology.volumes.sum()
        )

    resistance = np.zeros_like(unknowns)  # of all terms, against the flow
    add_loads(spaces, equations.others, resistance)
    resistance *= -1
    block.scaled(None).add_product(unknowns, resistance)
    resistance *= factor
    residual = resistance[facets]
    residual[:, NORMAL] -= load.force[facets]
    to_flux = kernels.flux_weight() * topology.sense(facets)
    residual[:, 0] -= to_flux * pressure[topology.facet_cell[facets]]

    state = spaces.unpack(unknowns)
    friction = factor * boundary_friction(topology, equations.others, state)
    method, viscosity = equations.viscous.method.name, equations.materials.viscosity
    fields = {
        "velocity": filled(spaces.velocity, state.dat[0].data_ro, "velocity"),
        "pressure": filled(spaces.pressure, pressure, "pressure"),
        "viscosity": filled(spaces.pressure, viscosity, "viscosity"),
    }
    dissipation = comm.allreduce(float(np.vdot(unknowns, resistance)))
    del resistance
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
        ),
        _pieces=boundary_pieces(topology, unknowns, pressure, residual, friction),
        _interior_tags=tuple(sorted(topology.interior_tags)),
        _points=topology.entries,
        _recover_stress=partial(choice.stress, method, viscosity, state),
        _facet_velocity=u_hat,
    )
