"""The shape behind a mesh's surfaces: its creases, its corners, and the curves between vertices."""

from dataclasses import replace

import numpy as np

from mcsflow.adaptivity.quadrics import Quadric, quadric_through
from mcsflow.adaptivity.shape import Shape, crease_sides
from mcsflow.meshes.creases import ANGLE_TOLERANCE, neighbours, turns
from mcsflow.meshes.facets import components
from mcsflow.meshing.fitting import sampled
from mcsflow.meshing.remeshing import fitted_fans, shortest_steps
from mcsflow.meshing.request import CREASE
from mcsflow.meshing.triangulation import Triangulation, dots, sums, unit

SHARP = np.radians(CREASE) + ANGLE_TOLERANCE
"""A surface or a curve that turns by more has a crease or a corner, as in `mesh_geometry`."""

STEEPEST = np.radians(55)
"""The cells of a quadric turn by no more. A hexagonal duct, whose edges lie on a cylinder, does."""

KINK = np.radians(8)
"""Curved cells show lesser creases too. With 8 a circle, they turn by 2° on a smooth wall."""

COPLANAR = 1e-4
"""Straight elements that turn by fewer radians lie in one plane or line, up to rounding."""

ON_QUADRIC = 1e-5
"""The nodes of a quadric lie on it to this share of the edges' length, up to rounding."""


def shape_of(surface: Triangulation) -> Shape:
    """Divide the faces into smooth ones, and find how those are curved."""
    surface = with_borders(_with_creases(surface))
    quadrics = _quadrics(surface)
    is_corner, bends = _along_creases(surface)
    if surface.bulges is None:
        surface = replace(surface, bulges=_bulges(surface, quadrics, bends))
    return Shape(surface, quadrics, surface.points[is_corner])


def with_borders(surface: Triangulation) -> Triangulation:
    """Add to the creases all edges that are not between exactly two triangles of one face."""
    pairs = neighbours(surface.triangles)
    is_border = np.ones(len(surface.sides), bool)
    is_border[pairs[np.ptp(surface.faces[pairs // 3], axis=1) == 0]] = False
    ends = np.sort(np.vstack([surface.creases, surface.sides[is_border]]), axis=1)
    return replace(surface, creases=np.unique(ends, axis=0))


def _with_creases(surface: Triangulation) -> Triangulation:
    """Mark the sharp edges. They divide the faces, and so do lesser kinks that enclose a part."""
    pairs = neighbours(surface.triangles)
    pairs = pairs[np.ptp(surface.faces[pairs // 3], axis=1) == 0]
    if surface.bulges is None:
        angles = turns(surface.vectors, pairs // 3)
        is_kink = _borders_plane(surface, pairs, angles)
    else:
        angles = turns(_side_normals(surface, surface.bulges), pairs)
        is_kink = angles > KINK
    # Within a quadric, a turn only shows that the cells are coarse.
    parts = _divided(surface, pairs[angles <= STEEPEST])
    is_smooth = (angles <= STEEPEST) & np.isin(
        parts.faces[pairs[:, 0] // 3], list(_quadrics(parts))
    )
    is_sharp = ~is_smooth & (angles > SHARP)
    divided = _divided(surface, pairs[is_smooth | ~(is_kink | is_sharp)])
    return replace(divided, creases=surface.sides[pairs[is_sharp, 0]])


def _divided(surface: Triangulation, links: np.ndarray) -> Triangulation:
    """Make a face of each set of triangles that these pairs of sides connect."""
    return replace(surface, faces=components(links // 3, len(surface.faces)).astype(np.int64) + 1)


def _borders_plane(surface: Triangulation, pairs: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return which pairs of sides border a flat region that has a vertex within it.

    The strips of an extruded curve are flat too, but have none.
    """
    is_flat = angles < COPLANAR
    region = components(pairs[is_flat] // 3, len(surface.triangles))
    count = len(surface.points)
    flat_edges = np.bincount(surface.sides[pairs[is_flat, 0]].ravel(), minlength=count)
    is_within = flat_edges == np.bincount(surface.triangles.ravel(), minlength=count)
    is_plane = np.bincount(region, is_within[surface.triangles].any(axis=1)) > 0
    return ~is_flat & is_plane[region[pairs // 3]].any(axis=1)


def _side_normals(surface: Triangulation, bulges: np.ndarray) -> np.ndarray:
    """Return a normal of each curved triangle at the middle of each side."""
    a, b, c = (np.roll(surface.corners, -k, axis=1) for k in range(3))
    outward = (a + b) / 2 - c + 4 * bulges - 2 * bulges.sum(axis=1, keepdims=True)
    return np.cross(outward, b - a).reshape(-1, 3)


def _quadrics(surface: Triangulation) -> dict[int, Quadric]:
    found = {}
    for face in np.unique(surface.faces).tolist():
        own = surface.only(surface.faces == face)
        nodes = own.points[np.unique(own.triangles)]
        if own.bulges is not None:
            middles = own.points[own.sides].mean(axis=1) + own.bulges.reshape(-1, 3)
            nodes = np.vstack([nodes, middles[np.unique(own.edges, return_index=True)[1]]])
        if quadric := quadric_through(nodes, ON_QUADRIC * own.lengths.mean()):
            found[face] = quadric
    return found


def _along_creases(surface: Triangulation) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each point is a corner, and the bulge that each edge has as a curve.

    A straight mesh has the curvature vector κ = 2 (t₂ − t₁) / (l₁ + l₂) between two segments, and
    a segment gets the bulge −κ l² / 8, with the mean κ of those of its ends that are no corner.
    """
    sides = crease_sides(surface)
    ends = surface.sides[sides]
    count = len(surface.points)
    chords = surface.points[ends[:, ::-1]] - surface.points[ends]  # away from each end
    tangents = chords
    if surface.bulges is not None:
        tangents = chords + 4 * surface.bulges.reshape(-1, 1, 3)[sides]
    changes = sums(ends.ravel(), unit(tangents).reshape(-1, 3), count)
    angles = 2 * np.arcsin((np.linalg.norm(changes, axis=1) / 2).clip(max=1))
    degrees = np.bincount(ends.ravel(), minlength=count)
    is_corner = (degrees > 0) & (degrees != 2)
    is_corner |= angles > (SHARP if surface.bulges is None else KINK)
    if surface.bulges is None:  # A straight line ends in a corner.
        in_line = ends[(angles[ends] < COPLANAR).any(axis=1)]
        is_corner[in_line] |= angles[in_line] >= COPLANAR

    lengths = surface.lengths.ravel()[sides, None]
    spans = np.bincount(ends.ravel(), lengths.repeat(2), count)
    curvatures = 2 * changes[ends] / spans[ends, None]
    is_smooth = ~is_corner[ends, None]
    means = (is_smooth * curvatures).sum(axis=1) / is_smooth.sum(axis=1).clip(1)
    bends = np.zeros((surface.edges.max() + 1, 3))
    bends[surface.edges[sides]] = -means * lengths**2 / 8
    return is_corner, bends


def _bulges(surface: Triangulation, quadrics: dict[int, Quadric], bends: np.ndarray) -> np.ndarray:
    """Return the bulges with which straight triangles follow a smooth surface through the vertices.

    The side from a to b rises by (b − a) · (n_b − n_a) / 8, for the fitted normals n.
    """
    start = bends[surface.edges]
    middles = surface.points[surface.sides].mean(axis=1) + start
    faces = np.repeat(surface.faces, 3)
    normals = np.empty_like(middles)
    heights = np.empty(len(middles))
    for face, quadric in quadrics.items():
        normals[faces == face], heights[faces == face] = quadric.gaps(middles[faces == face])
    if (is_free := ~np.isin(faces, list(quadrics))).any():
        free = surface.only(is_free[::3])
        # No coordinate may be zero in the fit's k-d tree: `common/trees.py` says why.
        free = replace(free, points=free.points - free.points.min(axis=0) + free.extent)
        fans, _, _, fits = fitted_fans(free, sampled(free, free.lengths.mean(axis=1)))
        at_start = fits.normals[fans]
        at_end = np.roll(at_start, -1, axis=1)
        rises = dots(np.roll(free.corners, -1, axis=1) - free.corners, at_end - at_start) / 8
        normals[is_free] = unit(at_start + at_end).reshape(-1, 3)
        heights[is_free] = rises.ravel() - dots(start[is_free], normals[is_free])
    return (start + shortest_steps(surface.edges, normals, heights)[surface.edges]).reshape(
        -1, 3, 3
    )
