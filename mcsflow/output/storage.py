"""Saving a flow and loading it again, on any number of ranks. Rank 0 writes and reads."""

from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.internals import CELL, FACETS, closures
from mcsflow.common.parallel import gather
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.coordinates import placed
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE, distinct
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, by_tag, names_of
from mcsflow.meshes.matching import Match, handed_out
from mcsflow.meshes.topology import Topology
from mcsflow.output import cellwise, flowfile
from mcsflow.output.records import Results

Fields = Callable[[str], np.ndarray]
"""A collective function that gives each stored field once, as `cellwise.cell_values` would."""


def contents_of(
    functions: Mapping[str, fd.Function], results: Results, history: np.ndarray | None
) -> flowfile.Contents:
    """A flow, whole on rank 0. Collective."""
    mesh = functions["velocity"].function_space().mesh()
    comm, topology = mesh.comm, Topology(mesh)
    fields = {name: gather(comm, cellwise.cell_values(f)) for name, f in functions.items()}
    if topology.is_periodic or topology.is_curved:
        fields["position"] = gather(comm, cellwise.positions(mesh))
    return flowfile.Contents(_mesh_data(topology), fields, results, history)


def new_mesh(contents: flowfile.Contents | None, comm: MPI.Comm) -> tuple[fd.MeshGeometry, Fields]:
    """The mesh of the `contents` that rank 0 has, and their fields on it."""
    mesh = build_mesh(contents.mesh if contents else None, comm)
    own = cellwise.corners(mesh)
    corners = gather(comm, own)
    match = Match.of(contents.mesh.points[contents.mesh.cells], corners) if contents else None
    values_of = _distributor(comm, contents, match, len(own))
    if comm.bcast(contents and "position" in contents.fields):
        nodes = values_of("position")
        mesh = placed(mesh, nodes, comm.allreduce(not np.array_equal(nodes[:, :4], own)))
    return mesh, values_of


def fields_on(topology: Topology, contents: flowfile.Contents | None) -> Fields | None:
    """The fields on a given mesh, or None if that has other cells. Collective."""
    comm, match = topology.comm, None
    nodes = gather(comm, cellwise.positions(topology.mesh))
    if contents:
        stored = contents.fields.get("position", contents.mesh.points[contents.mesh.cells])
        match = Match.of(stored[:, :4], nodes[:, :4]) if stored.shape == nodes.shape else None
        if match and abs(match.reordered(stored) - nodes).max() > 1e-12 * abs(nodes).max():
            match = None
    is_same = comm.bcast(match is not None)
    return _distributor(comm, contents, match, len(topology.corners)) if is_same else None


def _points_and_cells(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    """The whole mesh on rank 0, with its cells and their corners in the order of `cell_values`."""
    comm, vertices = topology.comm, topology.vertices
    points = gather(comm, topology.vertex_points[: vertices.owned])
    return points, gather(comm, vertices.numbers[vertices.of_cells].astype(np.int64))


def _mesh_data(topology: Topology) -> MeshData:
    """The whole mesh with its tags on rank 0, and an empty one elsewhere."""
    mesh = topology.mesh
    points, cells = _points_and_cells(topology)
    closure = closures(mesh)
    surfaces = {}
    for tag, places in _tagged(mesh, FACET_LABEL, closure[:, FACETS].ravel()).items():
        triples = cells[places[:, None] // 4, OPPOSITE[places % 4]]
        surfaces[tag] = triples[distinct(triples)[0]]
    volumes = _tagged(mesh, CELL_LABEL, closure[:, CELL])
    return MeshData(points, cells, surfaces, volumes, names_of(mesh))


def _tagged(mesh: fd.MeshGeometry, label: str, points: np.ndarray) -> dict[int, np.ndarray]:
    """For each tag, on rank 0, the places that carry it among the DMPlex `points` of all ranks."""
    comm = mesh.comm
    first = sum(comm.allgather(len(points))[: comm.rank])
    found = by_tag(mesh, label, points).items()
    return {tag: gather(comm, first + places) for tag, places in found if isinstance(tag, int)}


def _distributor(
    comm: MPI.Comm, contents: flowfile.Contents | None, match: Match | None, count: int
) -> Fields:
    return lambda name: handed_out(
        comm, match, contents.fields.pop(name) if contents else None, count
    )
