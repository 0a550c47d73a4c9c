"""The smooth surfaces on which every adapted mesh lies, and the projection onto them.

They are fixed by the first mesh, so they do not drift from one remeshing to the next.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mcsflow.adaptivity.quadrics import Quadric
from mcsflow.common.errors import InputError
from mcsflow.meshes.creases import SIDES
from mcsflow.meshes.facets import among
from mcsflow.meshing.remeshing import shortest_steps
from mcsflow.meshing.sizes import Sizes
from mcsflow.meshing.triangulation import Triangulation, dots, place, unit

CANDIDATES = 8
"""A point is projected onto the elements with so many nearest centres. The best result counts."""

NEWTON_STEPS = 3
"""A projection takes so many. It starts within a small share of the radius of curvature."""

STRAIGHT = 1e-6
"""An edge is straight if its bulge is a lower share of its length, which allows for rounding."""


@dataclass(frozen=True, eq=False)
class Elements:
    """Quadratic segments or triangles, x(λ) = Σ λ_i x_i + 4 Σ λ_a λ_b B_ab over the sides ab.

    Attributes:
        corners: the (n, 2 or 3, 3) points x_i.
        bulges: the (n, 1 or 3, 3) vectors B_ab.
        groups: a number for each. A point is projected only onto those of its own group.
    """

    corners: np.ndarray
    bulges: np.ndarray
    groups: np.ndarray

    def nearest(self, points: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest points, and the (n, 1 or 2, 3) tangents there."""
        ranks = np.arange(min(CANDIDATES, len(self.groups))) + 1
        found = self._tree.query(self._keyed(points, groups), ranks)[1]
        found = np.where(self.groups[found] == groups[:, None], found, found[:, :1])
        count = self.corners.shape[1]
        moves = np.eye(count)[1:] - np.eye(count)[0]
        weights = np.full((*found.shape, count), 1 / count)
        for _ in range(NEWTON_STEPS):
            # Central differences are exact for a quadratic.
            ahead, behind = ([self._at(found, weights + s * m) for m in moves] for s in (1, -1))
            tangents = (np.stack(ahead, axis=2) - np.stack(behind, axis=2)) / 2
            loads = tangents @ (points[:, None] - self._at(found, weights))[..., None]
            weights += np.linalg.solve(tangents @ tangents.swapaxes(2, 3), loads)[..., 0] @ moves
            weights = weights.clip(0)
            weights /= weights.sum(axis=2, keepdims=True)
        feet = self._at(found, weights)
        best = np.arange(len(points)), np.linalg.norm(feet - points[:, None], axis=2).argmin(axis=1)
        return feet[best], tangents[best]

    def _at(self, elements: np.ndarray, weights: np.ndarray) -> np.ndarray:
        products = weights[..., SIDES[: self.bulges.shape[1]]].prod(axis=-1)
        straight = np.einsum("pck,pckd->pcd", weights, self.corners[elements])
        return straight + 4 * np.einsum("pck,pckd->pcd", products, self.bulges[elements])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._keyed(self.corners.mean(axis=1), self.groups))

    def _keyed(self, points: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Add a fourth coordinate that puts different groups far apart."""
        return np.c_[points, 10 * np.ptp(self.corners, axis=(0, 1)).max() * groups]


@dataclass(frozen=True, eq=False)
class Shape:
    """Smooth faces, the curves along their creases, and the corners where those end.

    Attributes:
        surface: the first mesh's triangles, with their bulges.
        quadrics: the exact surface of each face that has one. It takes the triangles' place.
        corners: the (k, 3) points that stay vertices.
    """

    surface: Triangulation
    quadrics: dict[int, Quadric]
    corners: np.ndarray

    @property
    def is_curved(self) -> bool:
        assert self.surface.bulges is not None
        bulges = np.linalg.norm(self.surface.bulges, axis=2)
        return bool((bulges > STRAIGHT * self.surface.lengths).any())

    def corners_of(self, surface: Triangulation) -> np.ndarray:
        """Return the vertices of another mesh of this shape that are its corners."""
        ends = np.unique(surface.creases)
        return ends[KDTree(surface.points[ends]).query(self.corners)[1]] if len(ends) else ends

    def steps(self, surface: Triangulation) -> np.ndarray:
        """Return the step from each point of another mesh to this shape. Inner points get zero."""
        sides = crease_sides(surface)
        curves = np.full(len(surface.points), -1)
        curves[surface.sides[sides]] = self._curves_of(surface, sides)[:, None]
        corners = self.corners_of(surface)
        curves[corners] = -1
        feet = self._onto(surface.points, curves, surface.triangles.ravel(), surface.faces)
        feet[corners] = self.corners
        return feet - surface.points

    def with_bulges(self, surface: Triangulation) -> Triangulation:
        """Give another mesh, whose vertices are on this shape, the steps to its edges' nodes."""
        sides = crease_sides(surface)
        middles = np.empty((surface.edges.max() + 1, 3))
        middles[surface.edges] = surface.points[surface.sides].mean(axis=1)
        curves = np.full(len(middles), -1)
        curves[surface.edges[sides]] = self._curves_of(surface, sides)
        steps = self._onto(middles, curves, surface.edges, surface.faces) - middles
        bulges = steps[surface.edges].reshape(-1, 3, 3)
        bulges[np.linalg.norm(bulges, axis=2) < STRAIGHT * surface.lengths] = 0
        return replace(surface, bulges=bulges)

    def sizes(self, per_circle: float) -> Sizes:
        """Return the largest sizes that follow the shape: the first mesh's, or so many a circle."""
        surface = self.surface
        assert surface.bulges is not None
        lengths = surface.lengths.ravel()
        bulges = surface.bulges.reshape(-1, 3)
        chords = unit(np.diff(surface.points[surface.sides], axis=1)[:, 0])
        sagittas = abs(dots(bulges, np.repeat(surface.normals, 3, axis=0)))
        sides = crease_sides(surface)
        sagittas[sides] = np.linalg.norm(np.cross(bulges[sides], chords[sides]), axis=1)
        bent = np.flatnonzero(sagittas > STRAIGHT * lengths)
        radii = lengths[bent] ** 2 / (8 * sagittas[bent])
        sizes = np.maximum(2 * np.pi * radii / per_circle, surface.lengths.mean(axis=1)[bent // 3])
        probes = np.c_[surface.points[surface.sides[bent]].mean(axis=1), sizes]
        return Sizes(surface.extent, {}, {}, probes if len(bent) else None)

    def _onto(
        self, points: np.ndarray, curves: np.ndarray, owners: np.ndarray, faces: np.ndarray
    ) -> np.ndarray:
        """Project each point onto its curve, if that is not −1, and then onto all its faces.

        `owners` has three points for each triangle, and `faces` the triangle's face.
        """
        points = points.copy()
        if (on_curve := curves >= 0).any():
            points[on_curve] = self._segments.nearest(points[on_curve], curves[on_curve])[0]
        owners, faces = np.unique(np.c_[owners, np.repeat(faces, 3)], axis=0).T
        used, owners = np.unique(owners, return_inverse=True)
        normals = np.empty((len(owners), 3))
        heights = np.empty(len(owners))
        rows = {face: np.flatnonzero(faces == face) for face in self.quadrics}
        free = np.flatnonzero(~np.isin(faces, list(self.quadrics)))
        for _ in range(NEWTON_STEPS):
            here = points[used[owners]]
            for face, own in rows.items():
                normals[own], heights[own] = self.quadrics[face].gaps(here[own])
            if len(free):
                feet, tangents = self._triangles.nearest(here[free], faces[free])
                normals[free] = unit(np.cross(tangents[:, 0], tangents[:, 1]))
                heights[free] = dots(feet - here[free], normals[free])
            points[used] += shortest_steps(owners, normals, heights)
        return points

    @cached_property
    def _triangles(self) -> Elements:
        assert self.surface.bulges is not None
        return Elements(self.surface.corners, self.surface.bulges, self.surface.faces)

    @cached_property
    def _segments(self) -> Elements:
        surface = self.surface
        assert surface.bulges is not None
        sides = crease_sides(surface)
        bulges = surface.bulges.reshape(-1, 1, 3)[sides]
        return Elements(
            surface.points[surface.sides[sides]], bulges, self._curves_of(surface, sides)
        )

    def _curves_of(self, surface: Triangulation, sides: np.ndarray) -> np.ndarray:
        """Number the creases at these sides by the faces that meet there."""
        known = np.unique(_meeting(self.surface)[crease_sides(self.surface)])
        keys = _meeting(surface)[sides]
        if len(strange := sides[~np.isin(keys, known)]):
            where = place(surface.points[surface.sides[strange[0], 0]])
            raise InputError(f"Mmg has joined faces that did not meet, at {where}.")
        return np.searchsorted(known, keys)


def crease_sides(surface: Triangulation) -> np.ndarray:
    """Return one side on each crease."""
    sides = np.flatnonzero(among(surface.sides, surface.creases))
    return sides[np.unique(surface.edges[sides], return_index=True)[1]]


def _meeting(surface: Triangulation) -> np.ndarray:
    """Return, for each side, a hash of the faces of all triangles at its edge."""
    marks = np.random.default_rng(0).integers(2**48, size=surface.faces.max() + 1)
    return np.bincount(surface.edges, np.repeat(marks[surface.faces], 3))[surface.edges]
