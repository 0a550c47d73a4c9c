"""The sharp edges of a triangulated surface, and the curvature that its triangles can show."""

from dataclasses import replace

import numpy as np

from mcsflow.meshes.creases import ANGLE_TOLERANCE, neighbours, numbered, turns
from mcsflow.meshes.facets import among, components
from mcsflow.meshing.triangulation import Triangulation

SPECK_EDGES = 9
SPECK_LENGTH = 1 / 10
"""Connected sharp edges are roughness if they are fewer than a prism or the rim of a smooth tube
has, and each is shorter than this share of the surface's extent. A scan has such specks."""


def with_creases(surface: Triangulation, angle: float) -> Triangulation:
    """Mark the edges between faces, and those where the normal turns by over `angle` degrees."""
    pairs = neighbours(surface.triangles)
    links = pairs // 3
    is_border = np.ptp(surface.faces[links], axis=1) > 0
    is_sharp = turns(surface.vectors, links) > np.radians(angle) + ANGLE_TOLERANCE
    sides = pairs[is_sharp & ~is_border, 0]
    network = components(surface.sides[sides], len(surface.points))[surface.sides[sides, 0]]
    is_speck = np.bincount(network) < min(SPECK_EDGES, 360 / angle)
    is_speck[network[surface.lengths.ravel()[sides] > SPECK_LENGTH * surface.extent]] = False
    kept = np.append(pairs[is_border, 0], sides[~is_speck[network]])
    return replace(surface, creases=surface.sides[kept])


def smooth_pairs(surface: Triangulation) -> np.ndarray:
    """Return the pairs of sides that meet in an edge that is no crease."""
    pairs = neighbours(surface.triangles)
    return pairs[~among(surface.sides[pairs[:, 0]], surface.creases)]


def smooth_patches(surface: Triangulation) -> np.ndarray:
    """Return each triangle's patch between the creases. They count from 0 by rising area."""
    patch = components(smooth_pairs(surface) // 3, len(surface.triangles))
    return numbered(patch, surface.corners)


def facet_radii(surface: Triangulation) -> np.ndarray:
    """Return each triangle's least radius of curvature, from its neighbours short of creases.

    Across an edge of length l between the areas A and B, where the normal turns by θ, the radius is
    (A + B) / (l θ). That is right for a coarse, exact surface, and far too small for a rough one.
    """
    pairs = smooth_pairs(surface)
    links = pairs // 3
    widths = surface.areas[links].sum(axis=1) / surface.lengths.ravel()[pairs[:, 0]]
    radii = np.full(len(surface.triangles), np.inf)
    np.minimum.at(radii, links, (widths / turns(surface.vectors, links).clip(1e-12))[:, None])
    return radii


def sharpest_fold(surface: Triangulation) -> tuple[float, np.ndarray]:
    """Return the greatest turn of the normal across an edge, in degrees, and that edge's middle."""
    pairs = neighbours(surface.triangles)
    angles = np.degrees(turns(surface.vectors, pairs // 3))
    return angles.max(), surface.points[surface.sides[pairs[angles.argmax(), 0]]].mean(axis=0)
