"""Writing a mesh as Gmsh's MSH 2.2, in which an element is repeated for each of its tags."""

from pathlib import Path

import numpy as np

from mcsflow.common.files import replacing
from mcsflow.meshes.creases import SIDES
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import distinct
from mcsflow.meshes.quadratic import ENDS

_TYPES = {3: 2, 6: 9, 4: 4, 10: 11}  # Gmsh's element types, by their numbers of nodes
_EDGE_ORDER = [5, 2, 4, 3, 0, 1]  # Gmsh's edges of a tetrahedron, as rows of ENDS[4]


def write_gmsh(path: Path, data: MeshData, scale: float = 1.0) -> None:
    """Write a mesh that is not periodic, and whose tags are positive, for loading with `scale`."""
    points, cells, surfaces = _with_all_nodes(data)
    is_bare = np.ones(len(cells), bool)
    blocks = list(surfaces.items())
    for tag, own in data.volumes.items():
        blocks.append((tag, cells[own]))
        is_bare[own] = False
    blocks.append((0, cells[is_bare]))
    names = [(2, *pair) for pair in data.names.boundaries.items()]
    names += [(3, *pair) for pair in data.names.volumes.items()]
    with replacing(path) as file:

        def say(*lines: object) -> None:
            file.write("".join(f"{line}\n" for line in lines).encode(errors="replace"))

        say("$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(names))
        say(*(f'{dimension} {tag} "{name}"' for dimension, name, tag in names), "$EndPhysicalNames")
        say("$Nodes", len(points))
        np.savetxt(file, np.c_[1 : len(points) + 1, points / scale], "%.17g")
        say("$EndNodes", "$Elements", sum(len(nodes) for _, nodes in blocks))
        first = 1
        for tag, nodes in blocks:
            leads = np.tile([_TYPES[nodes.shape[1]], 2, tag, tag or 1], (len(nodes), 1))
            np.savetxt(file, np.c_[first + np.arange(len(nodes)), leads, nodes + 1], "%d")
            first += len(nodes)
        say("$EndElements")


def _with_all_nodes(data: MeshData) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Return the points, the positively oriented cells and the surfaces, with any edge nodes."""
    points, cells, surfaces = data.points, data.cells, data.surfaces
    is_reversed = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    oriented = np.where(is_reversed[:, None], cells[:, [1, 0, 2, 3]], cells)
    if data.bulges is None:
        return points, oriented, surfaces
    ends = [cells[:, ENDS[4]], oriented[:, ENDS[4][_EDGE_ORDER]]]
    ends += [triangles[:, SIDES] for triangles in surfaces.values()]
    edges = np.vstack([own.reshape(-1, 2) for own in ends])
    first, numbers = distinct(edges)
    middles = points[edges[first]].mean(axis=1) + data.bulges.reshape(-1, 3)[first]
    _, of_cells, *of_surfaces = np.split(
        len(points) + numbers, np.cumsum([own.size // 2 for own in ends[:-1]])
    )
    surfaces = {
        tag: np.c_[triangles, own.reshape(-1, 3)]
        for (tag, triangles), own in zip(surfaces.items(), of_surfaces, strict=True)
    }
    return np.vstack([points, middles]), np.c_[oriented, of_cells.reshape(-1, 6)], surfaces
