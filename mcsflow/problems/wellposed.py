"""Checks that a mesh can carry a flow, before any work goes into it."""

from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.meshes import quadratic
from mcsflow.meshes.checks import FLATNESS
from mcsflow.meshes.facets import OPPOSITE, components
from mcsflow.meshes.topology import Topology


def check_mesh_kind(mesh: Any) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(
            f"The mesh is a {type(mesh).__name__}, not a Firedrake mesh: for a file use "
            "load_mesh(path), and of a MeshHierarchy take the last level."
        )
    cell = mesh.ufl_cell()
    if cell != fd.tetrahedron:
        raise InputError(
            f"The mesh has {cell.topological_dimension}D cells of the kind {cell.cellname}: "
            "mcsflow needs a 3D mesh of tetrahedra."
        )
    if (degree := mesh.coordinates.ufl_element().embedded_superdegree) > 2:
        raise InputError(
            f"The mesh has curved cells of degree {degree}, and the methods take at most 2: "
            "interpolate its coordinates into vector CG2 and make a Mesh of them."
        )


def check_cells(topology: Topology) -> None:
    """Refuse flat, folded and inverted cells, and meshes in several pieces."""
    flat = np.flatnonzero(~(6 * topology.volumes > FLATNESS * topology.extents**3))
    refuse(
        topology.comm,
        f"The cell {topology.where(flat[0])} is flat or has no finite volume: remesh there."
        if len(flat)
        else None,
    )
    if topology.is_curved:
        wrong = quadratic.inverted(topology.cell_points())
        refuse(
            topology.comm,
            f"The curved cell {topology.where(wrong[0])} is inverted: refine the mesh there, or "
            "optimise it (Gmsh: Mesh.HighOrderOptimize)."
            if len(wrong)
            else None,
        )
    _check_folds(topology)
    if topology.is_periodic:
        _check_fit(topology)
    if (pieces := _count_pieces(topology)) > 1:
        raise InputError(
            f"The mesh is in {pieces} disconnected parts, which share no facet: solve each on its "
            "own or, if they should touch, join them in the mesh generator (Gmsh: Coherence)."
        )


def _check_folds(topology: Topology) -> None:
    """A facet's two cells must lie on its two sides."""
    facets = topology.facets
    sides = np.bincount(facets.of_cells.ravel(), topology.outward.ravel(), facets.total)
    folded = topology.facet_cell[abs(facets.summed(sides)) > 1]
    refuse(
        topology.comm,
        f"The cell {topology.where(folded[0])} is folded over its neighbour: remesh there."
        if len(folded)
        else None,
    )


def _check_fit(topology: Topology) -> None:
    """With discontinuous coordinates, a facet's two cells must give it the same shape."""
    x = topology.points[topology.corners][:, OPPOSITE]
    slack = 1e-6 * topology.extents[topology.facet_cell] + 1e-14 * abs(np.array(topology.box)).max()
    torn = np.zeros(topology.facets.owned, bool)
    for lengths in np.linalg.norm(x - np.roll(x, 1, axis=2), axis=3).transpose(2, 0, 1):
        most, least = (topology.facets.extremes(lengths, op) for op in (MPI.MAX, MPI.MIN))
        torn |= most - least > slack
    refuse(
        topology.comm,
        f"The cell {topology.where(topology.facet_cell[torn][0])} does not fit its neighbour: "
        "deform the mesh by a map that is continuous, and periodic where the mesh is."
        if torn.any()
        else None,
    )


def _count_pieces(topology: Topology) -> int:
    """Find each rank's pieces, and join those that meet in a shared facet."""
    facets = topology.facets
    comm = topology.comm
    piece = components(facets.of_cells[:, [0, 1, 0, 2, 0, 3]].reshape(-1, 2), facets.total)
    used = np.unique(piece[facets.of_cells[:, 0]])
    counts = comm.allgather(len(used))
    piece = sum(counts[: comm.rank]) + np.searchsorted(used, piece)
    shared = facets.of_cells[facets.of_cells >= facets.owned]
    theirs = facets.with_halo(piece[: facets.owned])[shared]
    links = np.hstack(comm.allgather(np.unique([piece[shared], theirs], axis=1)))
    return int(components(links.T, sum(counts)).max()) + 1
