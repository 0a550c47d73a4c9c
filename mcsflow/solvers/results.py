"""From the solved unknowns to a Flow."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.flows.flow import Flow
from mcsflow.flows.totals import boundary_pieces
from mcsflow.methods import choice, kernels
from mcsflow.methods.operators import ABlock, Form
from mcsflow.methods.spaces import NORMAL, Spaces
from mcsflow.output.records import Report
from mcsflow.problems.loads import Load
from mcsflow.problems.problem import StokesProblem, is_closed


def make_flow(
    problem: StokesProblem,
    form: Form,
    load: Load,
    unknowns: np.ndarray,
    pressure: np.ndarray,
    solver: str,
    residuals: list[float],
) -> Flow:
    """The flow of `unknowns`, whose fixed ones are still zero. It overwrites both arrays.

    The report's times are left for the caller.
    """
    topology = problem._topology
    comm, facets = topology.comm, topology.exterior
    unknowns[facets] += load.values
    if is_closed(problem):
        pressure -= comm.allreduce(topology.volumes @ pressure) / comm.allreduce(
            topology.volumes.sum()
        )

    block, viscous = ABlock(topology, form), np.zeros_like(unknowns)
    block.add_product(unknowns, viscous)
    residual = viscous[facets]
    residual[:, NORMAL] -= load.force[facets]
    to_flux = kernels.flux_weight() * topology.sense(facets)
    residual[:, 0] -= to_flux * pressure[topology.facet_cell[facets]]

    spaces = Spaces(topology.mesh)
    state = spaces.unpack(unknowns)
    viscosity = _function(spaces.pressure, form.nu / 2, "viscosity")
    return Flow(
        velocity=_function(spaces.velocity, state.dat[0].data_ro, "velocity"),
        pressure=_function(spaces.pressure, pressure, "pressure"),
        vorticity=_function(spaces.vorticity, state.dat[2].data_ro, "vorticity"),
        viscosity=viscosity,
        dissipation=comm.allreduce(float(np.vdot(unknowns, viscous))),
        report=Report(
            method=form.method,
            solver=solver,
            cells=topology.cell_count,
            unknowns=6 * topology.facets.count + topology.cell_count,
            ranks=comm.size,
            iterations=len(residuals) - 1,
            seconds=0.0,
            phases={},
            residuals=tuple(residuals),
        ),
        _pieces=boundary_pieces(topology, block.library, unknowns, pressure, residual),
        _interior_tags=tuple(sorted(topology.interior_tags)),
        _recover_stress=partial(choice.stress, form.method, viscosity.copy(deepcopy=True), state),
    )


def _function(space: Any, values: np.ndarray, name: str) -> fd.Function:
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function
