"""Layers of thin cells on the walls.

Each vertex of a wall moves into the fluid. The column that it draws is divided into layers, and the
prisms between three columns into tetrahedra. Faces without layers stay in their planes, and shrink.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import bsr_array, coo_array, csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import splu

from mcsflow.common.errors import InputError
from mcsflow.meshing.intersections import Rays, crossings
from mcsflow.meshing.triangulation import Triangulation, dots, place, sums, unit

INNERMOST = 0.3
"""The height of the layer next to the core, over the length of the wall's edges."""

RATIO = 1.3
"""Each layer is this many times as high as the one nearer the wall."""

SHARE_OF_GAP = 0.3
"""The layers take at most this share of the way to the opposite side, which leaves 40% between."""

SLOPE = 0.3
"""The layers' thickness changes by at most this much per distance along the wall."""

LEAST_AREA = 0.25
"""A triangle may shrink to this share of its area, as seen along its normal."""

THINNING = 0.7
THINNINGS = 20
"""Where layers collide they are thinned by this factor, so many times at most: to a thousandth."""

SMOOTHINGS = 3
"""The columns' directions are averaged so often, to fan them out over three cells at a crease."""

VISIBILITY_STEPS = 50
"""So many small steps turn a direction towards the triangle that sees it worst."""

LEAST_COSINE = 0.5
"""Those steps stop once the direction is within 60° of the normals of all triangles round it."""

FLAT = 1e-3
"""The unit normals of a flat face differ by less, also in a file of single precision."""

# The tetrahedra of a prism whose corners 0, 1, 2 have rising numbers, and lie below 3, 4, 5. Each
# quadrilateral is then cut from its lowest corner, so neighbours cut it alike.
_PRISM = np.array([[0, 1, 2, 5], [0, 4, 1, 5], [0, 3, 4, 5]])
_QUADRILATERAL = np.array([[0, 1, 3], [0, 3, 2]])


@dataclass(frozen=True, eq=False)
class Layers:
    """The cells between the boundary and the core that is left to fill.

    Attributes:
        core: the core's boundary. Its vertices and triangles are numbered as the boundary's are.
        boundary: the triangles of the whole mesh's faces. Its points start with the core's.
        cells: the (k, 4) tetrahedra, as indices into the boundary's points.
        walls: the tag of the wall under each cell.
        columns: for each of those points, the vertex of the original boundary that it stems from.
        shares: how far each is up its column, from 0 on a wall to 1 on the core.
    """

    core: Triangulation
    boundary: Triangulation
    cells: np.ndarray
    walls: np.ndarray
    columns: np.ndarray
    shares: np.ndarray


def usual_heights(count: int) -> np.ndarray:
    """Return the height of each of so many layers, from the wall, over the wall's edges."""
    return INNERMOST * RATIO ** np.arange(1 - count, 1.0)


def grow(
    surface: Triangulation, walls: list[int], heights: np.ndarray, flat: float = FLAT
) -> Layers:
    """Grow layers of these relative heights on the faces `walls`. With no walls, all is core.

    They may end on a face whose unit normals are within `flat` of their mean.
    """
    is_wall = np.isin(surface.faces, walls)
    count = len(heights)
    core = surface
    if is_wall.any():
        core = _shrunk(surface, is_wall, heights.sum(), flat)

    # levels[k, v] is the point at the bottom of layer k on the vertex v. The last row is the core.
    size = len(surface.points)
    feet = np.unique(surface.triangles[is_wall])
    levels = np.tile(np.arange(size), (count + 1, 1))
    levels[:-1, feet] = size + np.arange(count * len(feet)).reshape(count, len(feet))
    shares = (np.cumsum(heights) - heights) / heights.sum()
    new = surface.points[feet] + shares[:, None, None] * (core.points - surface.points)[feet]
    points = np.vstack([core.points, new.reshape(-1, 3)])

    # The faces without layers gain the sides of the prisms that stand on their border.
    is_beside = np.repeat(~is_wall, 3) & np.isin(
        surface.edges, surface.edges[np.repeat(is_wall, 3)]
    )
    sides = _stacked(levels, surface.sides[is_beside], _QUADRILATERAL)
    side_faces = np.tile(np.repeat(np.repeat(surface.faces, 3)[is_beside], 2), count)
    outer = np.where(is_wall[:, None], levels[0][surface.triangles], surface.triangles)
    return Layers(
        core,
        Triangulation(points, np.vstack([outer, sides]), np.append(surface.faces, side_faces)),
        _stacked(levels, surface.triangles[is_wall], _PRISM),
        np.tile(np.repeat(surface.faces[is_wall], 3), count),
        np.append(np.arange(size), np.tile(feet, count)),
        np.append(np.ones(size), np.repeat(shares, len(feet))),
    )


def _stacked(levels: np.ndarray, bases: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Return the simplices that `pattern` makes of each layer's prism on each base."""
    nodes = levels[:, np.sort(bases, axis=1)]
    prisms = np.concatenate([nodes[:-1], nodes[1:]], axis=2)
    return prisms[:, :, pattern].reshape(-1, pattern.shape[1])


def _shrunk(
    surface: Triangulation, is_wall: np.ndarray, thickness: float, flat: float
) -> Triangulation:
    """Move the walls inwards by `thickness` times their edges' length, where there is room."""
    wall = surface.only(is_wall)
    feet = np.unique(wall.triangles)
    sliding = allowed_steps(surface, is_wall, flat)
    directions = _directions(wall, sliding)
    graph = _adjacency(wall)
    lengths = np.bincount(wall.sides.ravel(), np.repeat(wall.lengths, 2), len(wall.points))
    depths = thickness * lengths / np.bincount(wall.sides.ravel(), None, len(lengths)).clip(1)
    depths = _averaged(graph, depths[:, None])[:, 0]
    gaps = Rays(wall).distances(wall.points[feet], directions[feet], depths[feet] / SHARE_OF_GAP)
    depths[feet] = SHARE_OF_GAP * gaps

    rest = _adjacency(surface.only(~is_wall))
    follow = _follower(rest, feet, sliding)
    for _ in range(THINNINGS):
        depths = _graded(wall, depths)
        core = replace(surface, points=surface.points + follow(depths[:, None] * directions))
        is_bad = dots(core.vectors, surface.normals) < LEAST_AREA * surface.areas
        is_bad[is_wall] |= _inverted(wall, core.points)
        if not is_bad.any():
            is_bad[crossings(core)] = True
        if not is_bad.any():
            return core
        blamed = np.zeros(len(depths), bool)
        blamed[surface.triangles[is_bad]] = True
        while not blamed[feet].any() and (blamed != (wider := rest @ blamed + blamed > 0)).any():
            blamed = wider
        depths[blamed] *= THINNING
    raise InputError(
        f"There is no room for layers at {place(surface.centres[is_bad][0])}. Refine the mesh "
        "there, or leave that face out of the walls."
    )


def _follower(
    graph: csr_array, feet: np.ndarray, sliding: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map that adds, to the steps s of the walls' vertices, the steps d of all others.

    With the graph's Laplacian L, and the projection P onto the steps that are allowed,
    (P L P + I − P) d = −P L s.
    """
    count = len(sliding)
    blocks = sliding.copy()
    blocks[feet] = 0
    allowed = bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    degrees = graph.sum(axis=1) * (1 + 1e-9)  # so that a face that touches no wall stays at rest
    laplacian = kron(diags_array(degrees) - graph, np.eye(3), "csr")
    matrix = allowed @ laplacian @ allowed + eye_array(3 * count) - allowed
    solve = splu(matrix.tocsc()).solve
    return lambda steps: steps - solve(allowed @ (laplacian @ steps.ravel())).reshape(-1, 3)


def _adjacency(surface: Triangulation) -> csr_array:
    ends = np.vstack([surface.sides, surface.sides[:, ::-1]])
    return coo_array((np.ones(len(ends)), ends.T), shape=(len(surface.points),) * 2).tocsr()


def _averaged(graph: csr_array, values: np.ndarray) -> np.ndarray:
    """Average each vertex's row, half and half, with the mean of its neighbours' rows."""
    return (values + graph @ values / graph.sum(axis=1).clip(1)[:, None]) / 2


def allowed_steps(surface: Triangulation, is_wall: np.ndarray, flat: float) -> np.ndarray:
    """Return each vertex's projection onto the steps that keep the faces without layers in place.

    A flat face lets its vertices slide. A curved one holds them, so it must not touch a wall.
    """
    blocked = np.zeros((len(surface.points), 3, 3))
    for tag in np.unique(surface.faces[~is_wall]):
        face = surface.only(surface.faces == tag)
        vertices = np.unique(face.triangles)
        normal = face.normals[face.areas.argmax()]
        if _greatest_sine(face, normal) >= FLAT:
            normal = unit(face.vectors.sum(axis=0))
        if normal.any() and _greatest_sine(face, normal) < flat:
            blocked[vertices] += np.outer(normal, normal)
        elif (shared := np.intersect1d(vertices, surface.triangles[is_wall])).size:
            raise InputError(
                f"Layers end only on flat faces, and at {place(surface.points[shared[0]])} they "
                f"meet the curved face {tag}. Add it to the walls."
            )
        else:
            blocked[vertices] += np.eye(3)
    return np.eye(3) - np.linalg.pinv(blocked, FLAT**2, hermitian=True) @ blocked


def _greatest_sine(face: Triangulation, normal: np.ndarray) -> float:
    return np.linalg.norm(np.cross(face.normals, normal), axis=1).max()


def _directions(wall: Triangulation, sliding: np.ndarray) -> np.ndarray:
    """Return a unit vector into the fluid at each vertex, which all its triangles can see."""

    def allowed(vectors: np.ndarray) -> np.ndarray:
        return unit(np.einsum("pde,pe->pd", sliding, vectors))

    vertices = wall.triangles.ravel()
    inward = -np.repeat(wall.normals, 3, axis=0)
    ahead = unit(np.roll(wall.corners, -1, axis=1) - wall.corners)
    angles = np.arccos(-dots(ahead, np.roll(ahead, 1, axis=1)).clip(-1, 1))
    directions = allowed(sums(vertices, angles.reshape(-1, 1) * inward, len(wall.points)))
    graph = _adjacency(wall)
    for _ in range(SMOOTHINGS):
        directions = allowed(_averaged(graph, directions))
    for step in range(VISIBILITY_STEPS):
        cosines = dots(directions[vertices], inward)
        poor = np.flatnonzero(cosines < LEAST_COSINE)
        poor = poor[np.argsort(cosines[poor])]
        own, worst = np.unique(vertices[poor], return_index=True)
        directions[own] += inward[poor[worst]] / (step + 2)
        directions = allowed(directions)
    return directions


def _graded(wall: Triangulation, depths: np.ndarray) -> np.ndarray:
    """Return the greatest depths within the given ones that keep to SLOPE."""
    a, b = wall.sides.T
    rises = SLOPE * wall.lengths.ravel()
    while True:
        lower = depths.copy()
        np.minimum.at(lower, a, depths[b] + rises)
        np.minimum.at(lower, b, depths[a] + rises)
        if np.array_equal(lower, depths):
            return depths
        depths = lower


def _inverted(wall: Triangulation, tops: np.ndarray) -> np.ndarray:
    """Return whether the prism on each triangle is inverted at any height.

    A tetrahedron of a thin layer has the volume of a column's step times the triangle across it.
    That product is quadratic in the height, so it is positive if its Bézier coefficients are.
    """
    low, high = wall.corners, tops[wall.triangles]
    (a, b), (c, d) = ((x[:, 1] - x[:, 0], x[:, 2] - x[:, 0]) for x in (low, high))
    vectors = np.stack([np.cross(a, b), np.cross(a, d), np.cross(c, b), np.cross(c, d)], axis=1)
    return (np.einsum("tkd,tcd->tkc", vectors, low - high) <= 0).any(axis=(1, 2))
