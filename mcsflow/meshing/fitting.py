"""The smooth surface behind a rough or faceted one, by moving least squares.

Near a point, the surface is the height function

    w(u, v) = c₀ + c₁ u + c₂ v + c₃ u² + c₄ u v + c₅ v²

over its tangent plane that best fits the surface within about two cells. So roughness that is finer
than the cells is neither kept nor taken for curvature, and a plane stays exactly as it is.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mcsflow.meshes.facets import row_keys
from mcsflow.meshing.triangulation import Triangulation, dots, sums, tangents, unit

REACH = 2.25
"""The radius of a fit, in cells. With 1.5, a rough tube's wall shear scatters a quarter more."""

WIDEST_ARC = 0.6
LEAST_REACH = 1.0
"""A parabola follows a circle only within this many radii. So a fit to a tight curve is repeated
with a smaller radius, though of no fewer than so many cells."""

SAMPLES_ACROSS = 2
"""The samples along one cell. A fit then has about 60 or more, for its 6 coefficients."""

DAMPING = np.diag([1e-12, 1e-8, 1e-8, 1e-4, 1e-4, 1e-4])
"""It holds the coefficients that a narrow strip leaves free, and lowers curvature by 0.4%."""

BATCH = 2000
"""So many fits are made at once, which bounds their memory."""

_GOLDEN = (5**0.5 - 1) / 2


class Fits(NamedTuple):
    """The nearest points of the smooth surface, and its normals and principal curvatures there.

    A curvature is positive on the wall of a tube.
    """

    points: np.ndarray
    normals: np.ndarray
    curvatures: np.ndarray


@dataclass(frozen=True, eq=False)
class Samples:
    """Small pieces of a surface.

    Attributes:
        points: the centre of each piece, which is a little off a curved surface.
        areas: its area.
        normals: its mean normal.
        owners: one of the triangles that it covers.
        anchors: a point of it on that triangle.
    """

    surface: Triangulation
    points: np.ndarray
    areas: np.ndarray
    normals: np.ndarray
    owners: np.ndarray
    anchors: np.ndarray

    @cached_property
    def _gap(self) -> float:
        return 10 * self.surface.extent

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.keyed(self.points, self.surface.faces[self.owners]))

    def keyed(self, points: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """Add a fourth coordinate that puts different faces far apart."""
        return np.column_stack([points, self._gap * faces])

    def fit(
        self, points: np.ndarray, normals: np.ndarray, faces: np.ndarray, sizes: np.ndarray
    ) -> Fits:
        """Fit the given face near each point, for cells of the given size there.

        `normals` need only tell the near side of a thin wall or gap from the far one.
        """
        return self._in_batches(points, normals, faces, REACH * sizes)

    def close_fit(
        self, points: np.ndarray, normals: np.ndarray, faces: np.ndarray, sizes: np.ndarray
    ) -> Fits:
        """Fit as `fit` does, but follow the curves that are tight for the cells more closely."""
        fits = self.fit(points, normals, faces, sizes)
        bends = abs(fits.curvatures).max(axis=1)
        tight = np.flatnonzero(bends * REACH * sizes > WIDEST_ARC)
        if len(tight):
            radii = np.maximum(WIDEST_ARC / bends[tight], LEAST_REACH * sizes[tight])
            closer = self._in_batches(points[tight], fits.normals[tight], faces[tight], radii)
            for whole, part in zip(fits, closer, strict=True):
                whole[tight] = part
        return fits

    def _in_batches(self, points: np.ndarray, *others: np.ndarray) -> Fits:
        batches = np.array_split(np.arange(len(points)), len(points) // BATCH + 1)
        parts = [self._fit(points[b], *(other[b] for other in others)) for b in batches]
        return Fits(*map(np.concatenate, zip(*parts, strict=True)))

    def _fit(
        self, points: np.ndarray, normals: np.ndarray, faces: np.ndarray, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = len(points)
        keys = self.keyed(points, faces)
        radii = np.hypot(radii, 2 * self._tree.query(keys)[0])  # for a point off the surface
        fit, near = pairs_within(self._tree, keys, radii)
        offsets = (self.points[near] - points[fit]) / radii[fit, None]
        own_normals = self.normals[near]
        closeness = self.areas[near] * (1 - dots(offsets, offsets)) ** 2

        weights = closeness * dots(own_normals, normals[fit]).clip(0)
        mean = sums(fit, weights[:, None] * own_normals, count)
        normals = np.where(mean.any(axis=1, keepdims=True), unit(mean), normals)
        weights = closeness * dots(own_normals, normals[fit]).clip(0)
        weights /= np.bincount(fit, weights, count).clip(np.finfo(float).tiny)[fit]

        basis = tangents(normals)
        u, v = np.einsum("pkd,pd->kp", basis[fit], offsets)
        terms = np.column_stack([np.ones_like(u), u, v, u * u, u * v, v * v])
        weighted = weights[:, None] * terms
        matrices = np.stack([sums(fit, weighted * term[:, None], count) for term in terms.T], 1)
        loads = sums(fit, weighted * dots(offsets, normals[fit])[:, None], count)
        c = np.linalg.solve(matrices + DAMPING, loads[..., None])[..., 0]

        hessians = c[:, [[3, 4], [4, 5]]] * [[2, 1], [1, 2]] / radii[:, None, None]
        return (
            points + (radii * c[:, 0])[:, None] * normals,
            unit(normals - np.einsum("pk,pkd->pd", c[:, 1:3], basis)),
            -np.linalg.eigvalsh(hessians),
        )


def sampled(surface: Triangulation, sizes: np.ndarray) -> Samples:
    """Cover each triangle with samples, closely enough for cells of its entry in `sizes`."""
    spacings = sizes / SAMPLES_ACROSS
    counts = np.maximum(surface.areas / spacings**2, surface.lengths.max(axis=1) / spacings / 2)
    counts = np.ceil(counts).astype(np.int64)
    owners = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    # A Fibonacci lattice, from the corner opposite the shortest side, covers even a needle evenly.
    turned = (surface.lengths.argmin(axis=1)[:, None] + np.arange(3)) % 3
    a, b, apex = surface.points[np.take_along_axis(surface.triangles, turned, axis=1)[owners].T]
    along = np.sqrt((index + 0.5) / counts[owners])[:, None]
    across = ((0.5 + _GOLDEN * index) % 1)[:, None]
    points = apex + along * (a + across * (b - a) - apex)

    # Samples in one cube are merged, so that a fit costs no more on a finely divided surface.
    powers = np.floor(np.log2(spacings)).astype(np.int64)[owners]
    scaled = (points - points.min(axis=0)) / 2.0 ** powers[:, None]
    keys = np.c_[scaled, powers, surface.faces[owners]]
    first, piece = in_cubes(keys, surface.normals[owners])
    shares = (surface.areas / counts)[owners, None].clip(np.finfo(float).tiny ** 0.5)
    areas = sums(piece, shares, len(first))
    centres = (
        points[first] + sums(piece, shares * (points - points[first][piece]), len(first)) / areas
    )
    normals = unit(sums(piece, shares * surface.normals[owners], len(first)))
    return Samples(surface, centres, areas[:, 0], normals, owners[first], points[first])


def in_cubes(keys: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group rows by their unit cube, and by which of the six ways their normal points.

    Returns the first row of each group, and the group of each row.
    """
    axis = abs(normals).argmax(axis=1)
    way = 2 * axis + (normals[np.arange(len(axis)), axis] > 0)
    cubes = np.c_[np.floor(keys - keys.min(axis=0)).astype(np.int64), way]
    return np.unique(row_keys(cubes), return_index=True, return_inverse=True)[1:]


def pairs_within(
    tree: KDTree, points: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return all (i, j) for which the tree's point j is within radii[i] of points[i]."""
    found = tree.query_ball_point(points, radii, return_sorted=False)
    counts = np.fromiter(map(len, found), np.int64, len(found))
    others = np.fromiter(itertools.chain.from_iterable(found), np.int64, counts.sum())
    return np.repeat(np.arange(len(points)), counts), others
