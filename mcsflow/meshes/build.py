"""Building a distributed Firedrake mesh from arrays, on rank 0 or spread over the ranks."""

from pathlib import Path
from typing import Any, cast

import firedrake
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from mcsflow.backend.compiled import Library, key_kernels
from mcsflow.backend.lifetimes import collect
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root
from mcsflow.meshes.coordinates import at_corners, placed
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, attach_names
from mcsflow.meshes.matching import Match
from mcsflow.meshes.quadratic import with_midpoints
from mcsflow.meshes.tags import Names


def build_mesh(
    data: MeshData | None, comm: MPI.Comm = firedrake.COMM_WORLD, **mesh_options: Any
) -> firedrake.MeshGeometry:
    """Return the Firedrake mesh of `data`, with its tags for `ds`, `dS` and `dx`, and its names.

    Collective; only rank 0 needs `data`. Nothing is cleaned, so every point must belong to a
    cell. `mesh_options` go to `firedrake.Mesh`.
    """
    if comm.rank != 0:
        data = MeshData(np.empty((0, 3)), np.empty((0, 4), int))
    if comm.bcast(data is None) or data is None:
        raise InputError("build_mesh needs the mesh data on rank 0.")
    points = np.empty((data.vertices.max(initial=-1) + 1, 3), PETSc.RealType)
    points[data.vertices] = data.points
    cells = data.vertices[data.cells].astype(PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(3, cells, points, comm=comm)
    if comm.bcast(len(data.pairs)):
        _place_corners(plex, data.points[data.cells])
    _add_labels(plex)
    on_root(comm, lambda: _label(plex, data))
    mesh = _distributed(plex, comm.bcast(data.names), comm, **mesh_options)
    return _bent(mesh, data) if comm.bcast(data.bulges is not None) else mesh


def build_from_shares(share: MeshData, comm: MPI.Comm) -> firedrake.MeshGeometry:
    """Build a mesh of which each rank brings some cells, so that none holds all. Collective.

    A share has a contiguous range of the points and one of the cells. Its `volumes` hold local cell
    numbers. Its `cells`, and the `surfaces` of those cells, hold global point numbers.
    """
    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(3)
    cells = share.cells.astype(PETSc.IntType)
    library = Library([Path(__file__).with_name("shares.c")], {}, comm)
    if error := library.call("build", plex, len(cells), cells, len(share.points), share.points):
        raise PETSc.Error(error)
    plex.interpolate()
    _add_labels(plex)
    used = np.unique(cells)
    surfaces = {tag: np.searchsorted(used, triples) for tag, triples in share.surfaces.items()}
    _label(plex, MeshData(np.empty((len(used), 0)), cells, surfaces, share.volumes))
    return _distributed(plex, share.names, comm)


def _distributed(
    plex: PETSc.DMPlex, names: Names, comm: MPI.Comm, **mesh_options: Any
) -> firedrake.MeshGeometry:
    """Return the Firedrake mesh of a DMPlex, with the names of its tags."""
    key_kernels(comm)
    plex.setName(f"{mesh_options.get('name', firedrake.DEFAULT_MESH_NAME)}_topology")
    mesh = firedrake.Mesh(plex, comm=comm, **mesh_options)
    attach_names(mesh, names)
    # In parallel PETSc defers freeing, which would leave the undistributed mesh in memory.
    collect(comm)
    return mesh


def _bent(mesh: firedrake.MeshGeometry, data: MeshData) -> firedrake.MeshGeometry:
    """Return the curved mesh: the straight `mesh`, with its edge nodes moved as `data` says."""
    comm = mesh.comm
    x = at_corners(mesh)
    own = x.dat.data_ro_with_halos[x.cell_node_map().values]
    bulges = np.empty((0, 6, 3)) if data.bulges is None else data.bulges
    corners = data.points[data.cells]
    match = cast(Match, Match.of(comm, corners, own))
    offsets = match.moved(np.concatenate([np.zeros_like(corners), bulges], axis=1))
    nodes = with_midpoints(own) + offsets
    return placed(mesh, nodes, comm.bcast(len(data.pairs) > 0))


def _place_corners(plex: PETSc.DMPlex, corners: np.ndarray) -> None:
    """Give each cell its own coordinates, since a periodic mesh's vertices have several."""
    section = PETSc.Section().create(plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, 3)
    section.setChart(0, len(corners))
    for cell in range(len(corners)):
        section.setDof(cell, 12)
        section.setFieldDof(cell, 0, 12)
    section.setUp()
    values = PETSc.Vec().createSeq(corners.size, bsize=3, comm=PETSc.COMM_SELF)
    values.array[:] = corners.ravel()
    plex.setCellCoordinateDM(plex.getCoordinateDM().clone())
    plex.setCellCoordinateSection(3, section)
    plex.setCellCoordinatesLocal(values)


def _add_labels(plex: PETSc.DMPlex) -> None:
    """Create the labels for tags. Every rank needs them, even one without tagged entities."""
    plex.createLabel(FACET_LABEL)
    plex.createLabel(CELL_LABEL)


def _label(plex: PETSc.DMPlex, data: MeshData) -> None:
    for tag, triples in data.surfaces.items():
        facets = _facet_points(plex, tag, data.vertices[triples])
        _set_stratum(plex.getLabel(FACET_LABEL), tag, facets)
    for tag, cells in data.volumes.items():
        _set_stratum(plex.getLabel(CELL_LABEL), tag, cells)


def _set_stratum(label: PETSc.DMLabel, tag: int, points: np.ndarray) -> None:
    if len(points):
        ascending = np.unique(points).astype(PETSc.IntType)
        label.setStratumIS(int(tag), PETSc.IS().createGeneral(ascending, comm=PETSc.COMM_SELF))


def _facet_points(plex: PETSc.DMPlex, tag: int, triples: np.ndarray) -> np.ndarray:
    """Return the DMPlex point of each facet, which is the join of two of its edges."""
    first_vertex, _ = plex.getDepthStratum(0)
    facets = np.empty(len(triples), PETSc.IntType)
    for i, (a, b, c) in enumerate((triples + first_vertex).tolist()):
        edges = [*plex.getJoin((a, b)), *plex.getJoin((a, c))]
        joined = plex.getJoin(edges) if len(edges) == 2 else []
        if len(joined) != 1:
            raise InputError(f"Surface {tag} has vertices {triples[i]}, which are no cell's facet.")
        facets[i] = joined[0]
    return facets
