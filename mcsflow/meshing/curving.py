"""Giving a mesh with layers, or of a triangulated surface, the edge nodes of curved cells."""

import numpy as np

from mcsflow.meshes import quadratic
from mcsflow.meshes.facets import row_keys
from mcsflow.meshing.gmsh_model import EDGES, TETRAHEDRON, TRIANGLE
from mcsflow.meshing.layers import Layers
from mcsflow.meshing.triangulation import Triangulation

HALVINGS = 8
"""The edges of an inverted cell lose half their bulge so many times, and then all of it."""


def with_edge_nodes(
    surface: Triangulation, layers: Layers, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, the triangles and the cells of second order, in Gmsh's numbering.

    All edges between two columns bulge as the edge of the wall below them does, so that even thin
    layers stay parallel. The core's other edges are straight. Where a cell of the core would be
    inverted, the bulge fades across the layers, and the wall keeps its shape.
    """
    assert surface.bulges is not None
    triangles = layers.boundary.triangles
    ends = [cells[:, EDGES[TETRAHEDRON]], triangles[:, EDGES[TRIANGLE]]]
    every = np.sort(np.vstack([own.reshape(-1, 2) for own in ends]), axis=1)
    _, first, edge = np.unique(row_keys(every), return_index=True, return_inverse=True)
    edges = every[first]
    of_cells = edge[: 6 * len(cells)].reshape(-1, 6)
    of_triangles = edge[6 * len(cells) :].reshape(-1, 3)

    inner = np.arange(len(layers.columns), len(points))
    columns = np.append(layers.columns, inner)
    shares = np.append(layers.shares, np.ones(len(inner)))[edges].mean(axis=1, keepdims=True)
    pairs = np.sort(np.vstack([surface.sides, columns[edges]]), axis=1)
    pair = np.unique(row_keys(pairs), return_inverse=True)[1]
    on_wall = np.zeros((pair.max() + 1, 3))
    on_wall[pair[: len(surface.sides)]] = surface.bulges.reshape(-1, 3)
    on_core = on_wall.copy()
    pair = pair[len(surface.sides) :]

    theirs = np.sort(EDGES[TETRAHEDRON]).tolist()
    order = [theirs.index(own) for own in quadratic.ENDS[4].tolist()]
    bent = np.flatnonzero(on_wall[pair[of_cells]].any(axis=(1, 2)))
    is_layer = shares[of_cells, 0].min(axis=1) < 1
    for attempt in range(HALVINGS + len(bent) + 1):
        nodes = points[edges].mean(axis=1) + (1 - shares) * on_wall[pair] + shares * on_core[pair]
        positions = np.hstack([points[cells[bent]], nodes[of_cells[bent][:, order]]])
        wrong = bent[quadratic.inverted(positions)]
        if len(wrong) == 0:
            break
        factor = 0.5 if attempt < HALVINGS else 0
        on_core[pair[of_cells[wrong]]] *= factor
        on_wall[pair[of_cells[wrong[is_layer[wrong]]]]] *= factor
    return (
        np.vstack([points, nodes]),
        np.hstack([triangles, len(points) + of_triangles]),
        np.hstack([cells, len(points) + of_cells]),
    )
