"""A surface of triangles as plain arrays: what the stages of meshing hand to each other."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mcsflow.meshes.creases import SIDES, area_vectors
from mcsflow.meshes.facets import among, row_keys


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Triangles and their tags. Once they are oriented, their normals point out of the fluid.

    Attributes:
        points: (n, 3) coordinates.
        triangles: (m, 3) indices into `points`.
        faces: the tag of each triangle.
        creases: the (k, 2) ends of the edges that are to stay sharp.
        bulges: for curved cells, the (m, 3, 3) steps from the middle of each side to the surface.
    """

    points: np.ndarray
    triangles: np.ndarray
    faces: np.ndarray
    creases: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    bulges: np.ndarray | None = None

    @cached_property
    def corners(self) -> np.ndarray:
        return self.points[self.triangles]

    @cached_property
    def centres(self) -> np.ndarray:
        return self.corners.mean(axis=1)

    @cached_property
    def vectors(self) -> np.ndarray:
        """Each triangle's area times its normal."""
        return area_vectors(self.corners)

    @cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        return unit(self.vectors)

    @cached_property
    def sides(self) -> np.ndarray:
        """The (3 m, 2) ends of all sides. The side SIDES[k] of triangle t is the row 3 t + k."""
        return self.triangles[:, SIDES].reshape(-1, 2)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The (m, 3) lengths of the sides."""
        return np.linalg.norm(np.roll(self.corners, -1, axis=1) - self.corners, axis=2)

    @cached_property
    def edges(self) -> np.ndarray:
        """The number of each side's edge. Sides with the same ends share it."""
        return np.unique(row_keys(np.sort(self.sides, axis=1)), return_inverse=True)[1]

    @property
    def extent(self) -> float:
        return float(np.ptp(self.corners, axis=(0, 1)).max())

    @property
    def volume(self) -> float:
        """The volume ∮ x · n / 3 that a closed, oriented surface encloses."""
        return float(np.sum(self.vectors * (self.centres - self.centres[0])) / 3)

    def only(self, chosen: np.ndarray) -> "Triangulation":
        """Keep the `chosen` triangles, and all points."""
        bulges = None if self.bulges is None else self.bulges[chosen]
        return replace(
            self, triangles=self.triangles[chosen], faces=self.faces[chosen], bulges=bulges
        )

    def compact(self) -> "Triangulation":
        """Drop the points that no triangle has."""
        used, triangles = np.unique(self.triangles, return_inverse=True)
        return replace(
            self,
            points=self.points[used],
            triangles=triangles.reshape(-1, 3),
            creases=np.searchsorted(used, self.creases[among(self.creases, self.sides)]),
        )

    def flipped(self, chosen: np.ndarray) -> "Triangulation":
        """Reverse the normals of the triangles where `chosen` is true."""
        triangles = np.where(chosen[:, None], self.triangles[:, ::-1], self.triangles)
        bulges = self.bulges
        if bulges is not None:
            bulges = np.where(chosen[:, None, None], bulges[:, [1, 0, 2]], bulges)
        return replace(self, triangles=triangles, bulges=bulges)

    def joined(self, points: np.ndarray, triangles: np.ndarray, face: int) -> "Triangulation":
        """Add points after the present ones, and triangles with the tag `face`."""
        return replace(
            self,
            points=np.vstack([self.points, points]),
            triangles=np.vstack([self.triangles, triangles]),
            faces=np.append(self.faces, np.full(len(triangles), face)),
        )

    def split(self, chosen: np.ndarray, shares: np.ndarray) -> tuple["Triangulation", np.ndarray]:
        """Put a vertex on the edge of each of the `chosen` sides, a share of the way along it.

        Returns the finer surface, whose new vertices come last, and each triangle's parent.
        """
        numbers, first = np.unique(self.edges[chosen], return_index=True)
        ends = self.sides[chosen[first]]
        a, b = self.points[ends.T]
        points = np.vstack([self.points, a + shares[first, None] * (b - a)])
        new = len(self.points) + np.arange(len(numbers))
        on_edge = np.full(self.edges.max() + 1, -1)
        on_edge[numbers] = new

        triangles = self.triangles
        middles = on_edge[self.edges].reshape(-1, 3)
        parents = np.arange(len(triangles))
        while (is_due := (middles >= 0).any(axis=1)).any():
            # Each triangle is halved at the longest of its sides that have a new vertex.
            corners = points[triangles[is_due]]
            lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
            longest = np.where(middles[is_due] >= 0, lengths, -1).argmax(axis=1)
            turned = (longest[:, None] + np.arange(3)) % 3
            p, q, r = np.take_along_axis(triangles[is_due], turned, axis=1).T
            pq, qr, rp = np.take_along_axis(middles[is_due], turned, axis=1).T
            none = np.full_like(pq, -1)
            triangles = np.vstack([triangles[~is_due], np.c_[p, pq, r], np.c_[pq, q, r]])
            middles = np.vstack([middles[~is_due], np.c_[none, none, rp], np.c_[none, qr, none]])
            parents = np.concatenate([parents[~is_due], parents[is_due], parents[is_due]])

        is_sharp = among(ends, self.creases)
        halves = [np.c_[end, new][is_sharp] for end in ends.T]
        creases = np.vstack([self.creases[~among(self.creases, ends)], *halves])
        return Triangulation(points, triangles, self.faces[parents], creases), parents


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to the length 1. A zero vector stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", a, b)


def sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Return, for each of `count` groups, the sum of the rows of `values` that belong to it."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    totals = [np.bincount(groups, column, count) for column in columns]
    return np.stack(totals, axis=1, dtype=float).reshape(count, *values.shape[1:])


def tangents(normals: np.ndarray) -> np.ndarray:
    """Return the (..., 2, 3) vectors t₁ and t₂ that make (t₁, t₂, n) a right-handed basis."""
    first = unit(np.cross(normals, np.eye(3)[abs(normals).argmin(axis=-1)]))
    return np.stack([first, np.cross(normals, first)], axis=-2)


def place(point: np.ndarray) -> str:
    """Write a position for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"
