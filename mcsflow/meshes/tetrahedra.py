"""Splitting pyramids, prisms and hexahedra into tetrahedra that fit together.

The vertices are put in order. Each quadrilateral is cut from its first vertex, so both its cells
cut it alike. Each cell joins its first vertex to the triangles of the faces that do not hold it.
"""

import numpy as np

from mcsflow.meshes.facets import components
from mcsflow.meshes.formats.raw import FACES

THIN = 0.5
"""An edge is short if it has less than this share of the length of its cell's longest."""


def vertex_order(points: np.ndarray, cells: dict[str, np.ndarray], pairs: np.ndarray) -> np.ndarray:
    """Return each point's place in an order whose cuts suit thin layers and periodic `pairs`.

    Vertices that short edges join come one after another. So the top and the bottom of a thin cell
    are cut alike, and its tetrahedra are not inverted even where the wall is warped.
    """
    links = [pairs]
    for shape, nodes in cells.items():
        rims = [zip(face, face[1:] + face[:1], strict=True) for face in FACES[shape]]
        edges = nodes[:, sorted({tuple(sorted(edge)) for rim in rims for edge in rim})]
        lengths = np.linalg.norm(points[edges[..., 0]] - points[edges[..., 1]], axis=2)
        links.append(edges[lengths < THIN * lengths.max(axis=1, keepdims=True)])
    columns = components(np.concatenate(links), len(points))
    return np.argsort(np.lexsort([components(pairs, len(points)), columns]))


def split(shape: str, nodes: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles or tetrahedra of some elements, and the element that each is from."""
    if shape in FACES:
        triangles = np.concatenate([_fan(nodes[:, face], rank) for face in FACES[shape]], axis=1)
        apex = np.take_along_axis(nodes, rank[nodes].argmin(axis=1)[:, None], axis=1)
        pieces = np.dstack([np.broadcast_to(apex, triangles.shape[:2]), triangles])
    else:
        pieces = _fan(nodes, rank)
    # This also drops what vanishes where a file repeats a node to collapse a hexahedron.
    proper = np.diff(np.sort(pieces, axis=2), axis=2).all(axis=2)
    return pieces[proper], np.nonzero(proper)[0]


def _fan(faces: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Return the one or two triangles of each face, cut from its first vertex by `rank`."""
    if faces.shape[1] == 3:
        return faces[:, None]
    corners = (rank[faces].argmin(axis=1)[:, None, None] + [[0, 1, 2], [0, 2, 3]]) % 4
    return faces[np.arange(len(faces))[:, None, None], corners]
