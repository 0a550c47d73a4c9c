"""Saving a flow and loading it again, on any number of ranks. Rank 0 writes and reads."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.internals import CELL, FACETS, closures
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE, distinct, row_keys
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, by_tag, names_of
from mcsflow.meshes.topology import Topology
from mcsflow.output import cellwise, flowfile
from mcsflow.output.cellwise import gather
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
    if topology.is_periodic:
        fields["position"] = gather(comm, cellwise.corners(mesh))
    return flowfile.Contents(_mesh_data(topology), fields, results, history)


def new_mesh(contents: flowfile.Contents | None, comm: MPI.Comm) -> tuple[fd.MeshGeometry, Fields]:
    """The mesh of the `contents` that rank 0 has, and their fields on it."""
    mesh = build_mesh(contents.mesh if contents else None, comm)
    topology = Topology(mesh)
    points, cells = _points_and_cells(topology)
    values_of = _distributor(topology, contents, contents and _match(contents.mesh, points, cells))
    if comm.bcast(contents and "position" in contents.fields):
        mesh = fd.Mesh(cellwise.from_cell_values(mesh, values_of("position")))
    return mesh, values_of


def fields_on(topology: Topology, contents: flowfile.Contents | None) -> Fields | None:
    """The fields on a given mesh, or None if that has other cells. Collective."""
    corners, places = gather(topology.comm, topology.points[topology.corners]), None
    if contents and len(corners) == len(contents.mesh.cells):
        stored = contents.fields.get("position", contents.mesh.points[contents.mesh.cells])
        cells = np.arange(4 * len(corners)).reshape(-1, 4)
        places = _match(MeshData(stored.reshape(-1, 3), cells), corners.reshape(-1, 3), cells)
    return _distributor(topology, contents, places) if topology.comm.bcast(bool(places)) else None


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


def _distributor(topology: Topology, contents: flowfile.Contents | None, places: Any) -> Fields:
    def values_of(name: str) -> np.ndarray:
        whole = None
        if contents:
            stored, (rows, corners) = contents.fields.pop(name), places
            whole = stored[rows[:, None], corners] if stored.shape[1] == 4 else stored[rows]
        return cellwise.scatter(topology.comm, whole, len(topology.corners))

    return values_of


def _match(stored: MeshData, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """Which stored cell each of `cells` is, and which of its corners each corner is, if all are.

    Firedrake renumbers cells, vertices and corners, but keeps the coordinates to the last bit.
    """
    place = np.unique(np.vstack([stored.points, points]), axis=0, return_inverse=True)[1].ravel()
    old, new = place[stored.cells], place[len(stored.points) + cells]
    old_keys, new_keys = np.split(row_keys(np.sort(np.vstack([old, new]), axis=1)), [len(old)])
    order = np.argsort(old_keys)
    rows = order[np.searchsorted(old_keys, new_keys, sorter=order) % len(order)]
    if (old_keys[rows] != new_keys).any():
        return ()
    return rows, (new[:, :, None] == old[rows, None, :]).argmax(axis=2)
