"""An initial flow that was computed on another mesh."""

from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, smallest
from mcsflow.discretisation.divergence import negative_divergence
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.orders import ORDERS
from mcsflow.discretisation.spaces import on_mesh
from mcsflow.flows.averages import Averages
from mcsflow.flows.flow import Flow, mesh_as_solved, run_of, unknowns_of
from mcsflow.flows.saved import transferred
from mcsflow.meshes import cellwise, nearest, quadratic
from mcsflow.meshes.nodes import Nodes
from mcsflow.meshes.topology import Topology
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.time_step import TimeLevel
from mcsflow.problems.conditions import NoSlip, Slip
from mcsflow.simulation.dynamics import Dynamics, FlowDynamics
from mcsflow.simulation.initial import fresh_run
from mcsflow.solvers.projection import divergence_free

LEAST_OVERLAP = 0.5
"""Two meshes of one domain share more of each one's volume than this. A wrong scale leaves less."""

BATCH_FACETS = 8192
"""So many facets get their unknowns at once, which keeps the temporary arrays small."""


def start_on(flow: Flow, mesh: fd.MeshGeometry, order: int) -> Flow:
    """The flow as the start of a steady solve on this mesh. Collective."""
    topology = Topology(mesh)
    return on_same_cells(flow, topology) or interpolated(flow, ORDERS[order](topology))


def on_same_cells(flow: Flow, topology: Topology) -> Flow | None:
    """The flow on this mesh, exactly, or None if the cells differ. Collective."""
    comm = flow.mesh.comm
    if comm.size > 1 and MPI.Comm.Compare(comm, topology.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            "The initial flow is shared by other ranks than the problem's mesh: save it, and load "
            "it with that mesh's comm."
        )
    if flow.report.cells == topology.cell_count:
        with suppress(InputError):
            return transferred(flow, topology)
    return None


def interpolated(flow: Flow, dofs: FacetDofs) -> Flow:
    """The flow with its velocity, pressure and scalars interpolated to another mesh. Collective.

    It serves only as a start. It is not divergence-free, and all else in it is the old mesh's.
    """
    topology = dofs.topology
    mesh = topology.mesh
    values = _continuous(flow, topology)
    x = dofs.zeros()
    for facets in np.array_split(np.arange(len(x)), len(x) // BATCH_FACETS + 1):
        nodes = quadratic.FACET_NODES[topology.facet_side[facets]]
        velocities = values[topology.facet_cell[facets, None], nodes, :3]
        x[facets] = dofs.facet_fields(facets).of_quadratic(velocities)
    u, u_hat, *omega = dofs.unpack(x).subfunctions
    pressure, *scalars = np.moveaxis(values[..., 3:], 2, 0)
    return replace(
        flow,
        velocity=u,
        vorticity=omega[0] if omega else fd.Function(dofs.spaces.vorticity),
        pressure=cellwise.from_cell_values(mesh, pressure),
        scalars={
            name: cellwise.from_cell_values(mesh, own, name)
            for name, own in zip(flow.scalars, scalars, strict=True)
        },
        report=replace(flow.report, order=dofs.order),
        _facet_velocity=u_hat,
        _points=topology.entries,
        _run=None,
    )


def with_new_run(flow: Flow, dynamics: Dynamics) -> Flow:
    """The interpolated flow as the start of a run, at its own time. Collective.

    It keeps the pressures of its outlets.
    """
    problem = dynamics.workspace.problem if isinstance(dynamics, FlowDynamics) else None
    dofs = dynamics.dofs
    start = interpolated(flow, dofs)
    x = unknowns_of(start, dofs)
    if problem is not None:
        x = divergence_free(problem, _with_sound_boundary(problem, x))
    velocity = dofs.velocity(x)
    old = run_of(flow)
    run = replace(
        fresh_run(x, velocity, dofs.topology),
        levels=(TimeLevel(flow.time, x, old.levels[0].outlets if old else {}),),
        rate=old.rate if old else 0.0,
        averages=Averages.starting(flow.time, dofs.topology, velocity),
        capacitors=old.capacitors if old else None,
    )
    return replace(start, velocity=velocity, _run=run)


def _with_sound_boundary(problem: DiscreteProblem, x: np.ndarray) -> np.ndarray:
    """Let no fluid through the walls, and in a closed domain let as much leave as enters."""
    x = x.copy()
    for region in problem.model.regions:
        if isinstance(region.condition, NoSlip | Slip):
            x[region.facets] *= ~problem.dirichlet_mask[region.facets]
    if problem.model.is_closed:
        topology = problem.topology
        facets = topology.exterior
        sizes = np.zeros_like(x)
        sizes[facets, 0] = abs(x[facets, 0]) * topology.sense(facets)
        totals = [negative_divergence(topology, fluxes).sum() for fluxes in (x, sizes)]
        net, gross = problem.comm.allreduce(np.array(totals))
        x -= net / (gross or 1) * sizes
    return x


def _continuous(flow: Flow, topology: Topology) -> np.ndarray:
    """The continuous quadratic interpolants of u, p and the scalars, as (cells, 10, components)."""
    comm = topology.comm
    old = mesh_as_solved(flow)
    # If each rank has an old mesh of its own, rank 0's counts.
    counted = slice(0 if old.comm.size == 1 and comm.rank else None)
    functions = (flow.velocity, flow.pressure, *flow.scalars.values())
    fields = [cellwise.cell_values(on_mesh(function, old))[counted] for function in functions]
    width = max(field.shape[1] for field in fields)
    at_nodes = np.dstack([cellwise.raised(field, width) for field in fields])

    positions = topology.cell_points().reshape(-1, 3)
    nodes = Nodes(fd.FunctionSpace(topology.mesh, "CG", 2, variant="equispaced"))
    places = nodes.of_cells.ravel()
    # On a periodic mesh a node has several positions, and gets the mean of their values.
    keys = np.arange(len(places)) if topology.is_periodic else places
    _, first, point = np.unique(keys, return_index=True, return_inverse=True)
    values, is_inside = nearest.values_at(
        comm, cellwise.positions(old)[counted], at_nodes, positions[first]
    )
    _check_overlap(old, topology, is_inside[point].reshape(-1, 10).mean(axis=1))
    # Extrapolation must not take a scalar out of its range, such as a concentration below zero.
    for k, field in enumerate(fields[2:], start=4):
        values[:, k] = values[:, k].clip(smallest(comm, field), largest(comm, field))
    means = [
        nodes.summed(np.bincount(places, own[point], nodes.total).astype(float)) / nodes.cell_counts
        for own in values.T
    ]
    return nodes.with_halo(np.column_stack(means))[nodes.of_cells]


def _check_overlap(old: fd.MeshGeometry, topology: Topology, inside: np.ndarray) -> None:
    """`inside` is the share of each new cell that lies in the old mesh."""
    corners = cellwise.corners(old)
    before = old.comm.allreduce(abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6)
    volumes = topology.volumes
    now, shared = topology.comm.allreduce(np.array([volumes.sum(), volumes @ inside]))
    if shared < LEAST_OVERLAP * max(before, now):
        raise InputError(
            f"The initial flow is of another domain: its mesh has the volume {before:.3g}, this "
            f"one {now:.3g}, and they share about {shared:.2g}. Check the scale and the position "
            "of both, or leave initial out."
        )
