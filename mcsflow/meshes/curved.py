"""The nodes on the edges of second-order cells, in whichever order a file has them."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from mcsflow.common.errors import InputError
from mcsflow.meshes import quadratic
from mcsflow.meshes.checks import locate
from mcsflow.meshes.facets import distinct, row_keys
from mcsflow.meshes.formats.raw import FACES, RawMesh
from mcsflow.meshes.formats.source import damaged

_CURE = "In Gmsh, set Mesh.ElementOrder to 2, or use `mcsflow mesh --curved`"

NODE_TOLERANCE = 1e-6
"""Two cells agree on an edge's node to this share of its length, which allows for rounding."""


def bulges_of(raw: RawMesh) -> np.ndarray:
    """Return `MeshData.bulges`: the offset of each edge node from the midpoint of its edge.

    Each tetrahedron occurs once, in the order of the file.
    """
    blocks = [block for block in raw.blocks if block.shape in FACES]
    # A reader may list a cell again for a tag, by its corners alone.
    first = distinct(np.concatenate([block.nodes[:, :4] for block in blocks]))[0]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    chosen = []
    for block, start, stop in zip(blocks, starts, starts[1:], strict=False):
        rows = block.nodes[first[(start <= first) & (first < stop)] - start]
        if len(rows) and (block.shape, rows.shape[1]) != ("tetrahedron", 10):
            raise InputError(
                "A curved mesh needs tetrahedra of 10 nodes, and it has cells of the kind "
                f"{block.shape} with {rows.shape[1]}. {_CURE}; or load it as a straight mesh."
            )
        chosen.append(rows.reshape(-1, 10))
    numbers = np.concatenate(chosen)
    nodes = raw.rows(numbers)
    if (nodes < 0).any():
        raise damaged(f"A cell refers to node {numbers[nodes < 0][0]}, which does not exist")
    ends = nodes[:, quadratic.ENDS[4]]
    if not np.isfinite(raw.points[nodes]).all():
        raise InputError("Coordinates are NaN or infinite at some of its nodes. Export it again.")
    middles = raw.points[ends].mean(axis=2)
    # Formats order the edge nodes differently, so each column goes to the edge nearest on average.
    gaps = [np.linalg.norm(middles - raw.points[n][:, None], axis=2) for n in nodes[:, 4:].T]
    costs = (gaps / np.sum(gaps, axis=(0, 2))[:, None]).sum(axis=1)
    bulges = raw.points[nodes[:, 4 + linear_sum_assignment(costs.T)[1]]] - middles
    _check(raw.points, nodes[:, :4], ends, bulges)
    return bulges


def _check(points: np.ndarray, cells: np.ndarray, ends: np.ndarray, bulges: np.ndarray) -> None:
    """Refuse cells that disagree on the node of a shared edge, and cells that are inverted."""
    edges = np.sort(ends.reshape(-1, 2), axis=1)
    offsets = bulges.reshape(-1, 3)
    _, first, edge = np.unique(row_keys(edges), return_index=True, return_inverse=True)
    lengths = np.linalg.norm(np.diff(points[edges], axis=1)[:, 0], axis=1)
    torn = np.linalg.norm(offsets - offsets[first[edge]], axis=1) > NODE_TOLERANCE * lengths
    if torn.any():
        raise InputError(
            f"Its cells do not agree on the nodes of their edges: {locate(points, edges[torn])}. "
            "Export it again."
        )
    positions = quadratic.with_midpoints(points[cells])
    positions[:, 4:] += bulges
    if len(wrong := quadratic.inverted(positions)):
        raise InputError(
            f"It has inverted curved cells: {locate(points, cells[wrong])}. Refine the mesh there, "
            "or optimise it (Gmsh: Mesh.HighOrderOptimize)."
        )
