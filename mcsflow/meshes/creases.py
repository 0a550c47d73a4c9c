"""Tagging a boundary by its smooth patches."""

import dataclasses

import numpy as np

from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE, among, components, row_keys, single

SIDES = [[0, 1], [1, 2], [2, 0]]

ANGLE_TOLERANCE = 1e-6
"""In radians. An edge of exactly the given angle is no crease, whichever way it is rounded."""

TIE_TOLERANCE = 1e-5
"""Relative areas and positions this close are equal: a file in single precision blurs as much."""


def split_at_creases(data: MeshData, angle: float) -> MeshData:
    """Give each smooth patch of the untagged boundary a new tag, above all others."""
    facets = data.cells[:, OPPOSITE].reshape(-1, 3)
    outer = single(data.vertices[facets])
    tagged = np.concatenate([facets[:0], *data.surfaces.values()])
    outer = outer[~among(facets[outer], tagged)]
    if len(outer) == 0:
        return data
    triangles = facets[outer]
    corners = data.points[facets[outer]]
    inward = data.points[data.cells.ravel()[outer]] - corners[:, 0]
    flipped = np.einsum("fd,fd->f", area_vectors(corners), inward) > 0
    triangles[flipped] = triangles[flipped, ::-1]
    patch = patches(data.vertices[triangles], data.points[triangles], angle)
    groups = np.split(triangles[np.argsort(patch, kind="stable")], np.cumsum(np.bincount(patch)))
    new = dict(enumerate(groups[:-1], start=max(data.surfaces, default=0) + 1))
    return dataclasses.replace(data, surfaces=data.surfaces | new)


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Return area times unit normal, (b − a) × (c − a) / 2, for each triangle (a, b, c)."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def neighbours(triangles: np.ndarray) -> np.ndarray:
    """Return the pairs of sides that are an edge of exactly two triangles.

    The side SIDES[k] of the triangle t has the number 3 t + k.
    """
    keys = row_keys(np.sort(triangles[:, SIDES].reshape(-1, 2), axis=1))
    _, starts, counts = np.unique(np.sort(keys), return_index=True, return_counts=True)
    return np.argsort(keys)[starts[counts == 2, None] + np.arange(2)]


def patches(triangles: np.ndarray, corners: np.ndarray, angle: float) -> np.ndarray:
    """Return each triangle's patch. Patches meet where the normal turns by over `angle`°."""
    links = neighbours(triangles) // 3
    smooth = turns(area_vectors(corners), links) <= np.radians(angle) + ANGLE_TOLERANCE
    return numbered(components(links[smooth], len(triangles)), corners)


def numbered(patch: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Renumber the patches of triangles so that their order depends on the surface alone.

    They count from 0 by rising area, and equal ones by the x, y and z of their centres.
    """
    areas = np.linalg.norm(area_vectors(corners), axis=1)
    sizes = np.bincount(patch, areas)
    centres = [np.bincount(patch, areas * x) / sizes for x in corners.mean(axis=1).T]
    extent = np.ptp(corners, axis=(0, 1)).max()
    criteria = [_levels(np.log(sizes)), *(_levels(x / extent) for x in centres)]
    return np.argsort(np.lexsort(criteria[::-1]))[patch]


def turns(vectors: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return the angle between vectors[i] and vectors[j] for each link (i, j)."""
    a, b = vectors[links.T]
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.einsum("fd,fd->f", a, b))


def _levels(values: np.ndarray) -> np.ndarray:
    """Return the rank of each value in ascending order. Values within `TIE_TOLERANCE` tie."""
    order = np.argsort(values)
    return np.cumsum(np.diff(values[order], prepend=-np.inf) > TIE_TOLERANCE)[np.argsort(order)]
