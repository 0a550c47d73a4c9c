"""Cutting one branch of a surface off with a plane."""

from dataclasses import replace

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.creases import neighbours
from mcsflow.meshes.facets import components, single
from mcsflow.meshing.triangulation import Triangulation, dots, unit

SHORTEST_SHARE = 0.01
"""A new vertex stays this share of its edge from both ends, so that no triangle is degenerate."""


def cut_off(
    surface: Triangulation, point: np.ndarray, normal: np.ndarray, near: np.ndarray
) -> Triangulation:
    """Cut along one closed curve in which the plane meets the surface, and drop what is beyond.

    Of several curves, it is the innermost one round the position `near`, or else the nearest.
    Points keep their numbers.
    """
    normal = unit(normal)
    heights = (surface.points - point) @ normal
    is_beyond = heights > 0
    crossing = np.flatnonzero(np.diff(is_beyond[surface.sides], axis=1))
    if len(crossing) == 0:
        raise InputError("The plane misses the surface.")
    low, high = heights[surface.sides[crossing].T]
    shares = low / (low - high)
    a, b = surface.points[surface.sides[crossing].T]
    chosen = _curve(surface, crossing, a + shares[:, None] * (b - a) - near, normal)
    if np.isin(crossing[chosen], single(surface.sides)).any():
        raise InputError("The plane runs into an opening.")

    count = len(surface.points)
    shares = shares[chosen].clip(SHORTEST_SHARE, 1 - SHORTEST_SHARE)
    surface = surface.split(crossing[chosen], shares)[0]
    points = surface.points.copy()
    points[count:] -= np.outer((points[count:] - point) @ normal, normal)

    is_on_curve = surface.sides.min(axis=1) >= count
    pairs = neighbours(surface.triangles)
    part = components(pairs[~is_on_curve[pairs[:, 0]]] // 3, len(surface.triangles))
    beside = np.flatnonzero(is_on_curve) // 3
    is_gone = is_beyond[surface.triangles[beside].min(axis=1)]
    if np.intersect1d(part[beside[is_gone]], part[beside[~is_gone]]).size:
        raise InputError("The two sides of the plane are still joined elsewhere.")
    return replace(surface, points=points).only(~np.isin(part, part[beside[is_gone]]))


def _curve(
    surface: Triangulation, crossing: np.ndarray, offsets: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """Return which of the `crossing` sides belong to the curve to cut along.

    `offsets` lead from the position that chooses the curve to where the plane meets each side.
    """
    # A triangle that the plane meets has two such sides, which follow each other in `crossing`.
    segments = surface.edges[crossing].reshape(-1, 2)
    curve = components(segments, surface.edges.max() + 1)[segments[:, 0]]
    a, b = offsets.reshape(-1, 2, 3).transpose(1, 0, 2)
    sense = np.sign(dots(np.cross(b - a, normal), surface.vectors[crossing[::2] // 3]))
    angles = sense * np.arctan2(np.cross(a, b) @ normal, dots(a, b))
    encloses = abs(np.bincount(curve, angles)) > np.pi
    nearest = np.lexsort([np.linalg.norm(a, axis=1), ~encloses[curve]])[0]
    return np.repeat(curve == curve[nearest], 2)
