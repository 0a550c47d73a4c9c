"""Making a file's triangles into a manifold whose normals point out of the fluid."""

import numpy as np
from scipy.spatial import KDTree

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import locate
from mcsflow.meshes.creases import neighbours
from mcsflow.meshes.facets import components, distinct, single
from mcsflow.meshing.triangulation import Triangulation, dots, sums

COINCIDENT = 3e-7
"""Points this close, over the surface's extent, are one. It is a few units of single precision."""

REPAIR = "Repair the surface there, as with MeshLab or vmtk."


def welded(surface: Triangulation) -> Triangulation:
    """Merge the points that coincide, and drop the triangles that then vanish or are repeated."""
    points, same = np.unique(surface.points, axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(COINCIDENT * surface.extent, output_type="ndarray")
    group = components(pairs, len(points))
    points = points[np.unique(group, return_index=True)[1]]
    triangles = group[same.ravel()][surface.triangles]
    triangles = triangles[np.diff(np.sort(triangles, axis=1), axis=1).all(axis=1)]
    if len(triangles) == 0:
        raise InputError("Its triangles have no area. Check that the file is whole.")
    triangles = triangles[distinct(triangles)[0]]
    surface = Triangulation(points, triangles, np.zeros(len(triangles), np.int64)).compact()
    is_crowded = np.bincount(surface.edges)[surface.edges] > 2
    if is_crowded.any():
        edges = surface.sides[is_crowded]
        raise InputError(
            "It has edges with more than two triangles: "
            f"{locate(surface.points, edges[distinct(edges)[0]])}. {REPAIR}"
        )
    return surface


def pieces(surface: Triangulation) -> np.ndarray:
    """Return the connected piece of each triangle. Triangles connect by their sides."""
    return components(neighbours(surface.triangles) // 3, len(surface.triangles))


def oriented(surface: Triangulation) -> Triangulation:
    """Let all normals point out of the fluid. A piece inside another is a body in the fluid."""
    return surface.flipped(point_inwards(surface))


def point_inwards(surface: Triangulation) -> np.ndarray:
    """Return whether the normal of each triangle points into the fluid. It may have openings."""
    disagrees = _disagree(surface)
    surface = surface.flipped(disagrees)
    piece = pieces(surface)
    volumes = _volumes(surface, piece)
    is_body = _depths(surface, piece) % 2 == 1
    return disagrees ^ ((volumes < 0) ^ is_body)[piece]


def _disagree(surface: Triangulation) -> np.ndarray:
    """Return which triangles to flip, so that neighbours run along their edge in opposite ways.

    The graph has a node t for each triangle, and a node t + m for it flipped.
    """
    count = len(surface.triangles)
    pairs = neighbours(surface.triangles)
    clash = surface.sides[pairs[:, 0], 0] == surface.sides[pairs[:, 1], 0]
    links = pairs // 3 + np.outer(clash, [0, count])
    kept, flipped = components(
        np.vstack([links, (links + count) % (2 * count)]), 2 * count
    ).reshape(2, count)
    if (kept == flipped).any():
        edges = surface.sides[pairs[clash & (kept == flipped)[pairs[:, 0] // 3], 0]]
        raise InputError(
            "It has no inside, like a Möbius strip. Its triangles disagree on the inside at "
            f"edges: {locate(surface.points, edges)}. {REPAIR}"
        )
    return flipped < kept


def _volumes(surface: Triangulation, piece: np.ndarray) -> np.ndarray:
    """Return each piece's signed volume, with each rim closed by a cone to its centre."""
    origin = surface.centres.mean(axis=0)
    volumes = np.bincount(piece, dots(surface.vectors, surface.centres - origin)) / 3
    if len(loose := single(surface.sides)):
        ends = surface.sides[loose]
        rim = np.unique(components(ends, len(surface.points))[ends[:, 0]], return_inverse=True)[1]
        a, b = surface.points[ends.T] - origin
        centres = sums(rim, a, rim.max() + 1) / np.bincount(rim)[:, None]
        volumes += (
            np.bincount(piece[loose // 3], dots(centres[rim], np.cross(b, a)), len(volumes)) / 6
        )
    return volumes


def _depths(surface: Triangulation, piece: np.ndarray) -> np.ndarray:
    """Return how many other pieces enclose each piece, by their winding numbers."""
    members = np.split(np.argsort(piece, kind="stable"), np.cumsum(np.bincount(piece))[:-1])
    probes = surface.centres[[own[0] for own in members]]
    depths = np.zeros(len(members), int)
    for number, own in enumerate(members):
        corners = surface.corners[own]
        is_near = (corners.min(axis=(0, 1)) < probes) & (probes < corners.max(axis=(0, 1)))
        for other in np.flatnonzero(is_near.all(axis=1)):
            if other != number and _encloses(corners, probes[other]):
                depths[other] += 1
    return depths


def apart_from(surface: Triangulation, triangle: int) -> np.ndarray:
    """Return whether each triangle is neither of the piece of `triangle`, nor within it."""
    piece = pieces(surface)
    main = surface.corners[piece == piece[triangle]]
    probes = surface.centres[np.unique(piece, return_index=True)[1]]
    is_apart = np.array([not _encloses(main, probe) for probe in probes])
    return is_apart[piece] & (piece != piece[triangle])


def _encloses(corners: np.ndarray, point: np.ndarray) -> bool:
    return abs(_solid_angle(corners - point)) > 2 * np.pi


def _solid_angle(corners: np.ndarray) -> float:
    """Return the solid angle of triangles at the origin, by Van Oosterom and Strackee's formula."""
    a, b, c = corners.transpose(1, 0, 2)
    p, q, r = np.linalg.norm(corners, axis=2).T
    below = p * q * r + dots(a, b) * r + dots(b, c) * p + dots(c, a) * q
    return float(2 * np.arctan2(dots(a, np.cross(b, c)), below).sum())
