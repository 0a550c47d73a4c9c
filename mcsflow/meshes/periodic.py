"""Periodic meshes: which points are one vertex, and whether the sides fit together."""

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import EDGES, locate
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import all_facets, row_keys, single

TOLERANCE = 1e-6
"""How far a point may be from its partner's image, over the size of the mesh."""

MAX_SHIFTS = 100
"""A box has 26 shifts between its sides, edges and corners. A rotation has one for each point."""


def check_periodic(data: MeshData) -> None:
    """Refuse periodic sides that are not translates of each other, or give no valid mesh."""
    if len(data.pairs) == 0:
        raise InputError(
            "It identifies no nodes, so it cannot be periodic. Mesh it with Gmsh's Periodic "
            "Surface or Netgen's Identify, and save it as .vol, or as .msh of version 4.1."
        )
    points = data.points / np.ptp(data.points, axis=0).max()
    shifts = points[data.pairs[:, 0]] - points[data.pairs[:, 1]]
    kinds = row_keys(np.rint(shifts / TOLERANCE).astype(np.int64))
    if len(np.unique(kinds)) > MAX_SHIFTS:
        raise InputError(
            "Its periodic sides are not shifted copies of each other, and rotations are not "
            "supported. Mesh the whole domain."
        )
    _check_edges(data, points)
    facets = all_facets(data.cells)
    outer = facets[single(data.vertices[facets])]
    for kind in np.unique(kinds):
        for side in data.pairs[kinds == kind].T:
            if len(loose := outer[np.isin(outer, side).all(axis=1)]):
                raise InputError(
                    "Its periodic sides have the same nodes but different facets: "
                    f"{locate(data.points, loose)}. Let the generator copy one side to the other."
                )


def _check_edges(data: MeshData, points: np.ndarray) -> None:
    """Check that all edges that join the same two vertices are translates of each other."""
    near = np.isin(data.cells, data.pairs).any(axis=1)
    edges = data.cells[near][:, EDGES].reshape(-1, 2)
    edges = np.take_along_axis(edges, data.vertices[edges].argsort(axis=1), axis=1)
    ends = data.vertices[edges]
    vectors = points[edges[:, 1]] - points[edges[:, 0]]
    _, first, which = np.unique(row_keys(ends), return_index=True, return_inverse=True)
    wrong = (abs(vectors - vectors[first[which]]).max(axis=1) > TOLERANCE) | (np.ptp(ends, 1) == 0)
    if wrong.any():
        raise InputError(
            f"Edges clash once its periodic sides are joined: {locate(data.points, edges[wrong])}. "
            "Mesh it with at least three cells across each period, and with sides that are "
            "shifted, not turned."
        )
