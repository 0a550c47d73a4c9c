"""Planes, cylinders, cones, spheres and other quadrics, recognised from points that lie on them."""

from dataclasses import dataclass

import numpy as np

from mcsflow.meshing.triangulation import dots

FEWEST_POINTS = 12
"""Any nine points lie on a quadric. So many do so only by design."""

LEAST_SINGULAR_VALUE = 1e-4
"""If the second smallest one is a lower share of the largest, several quadrics fit the points, as
they do two circles."""

LEAST_SLOPE = 1e-3
"""A gradient below this share of the greatest marks the tip of a cone, or a pair of planes."""

_ROWS, _COLUMNS = np.triu_indices(4)


@dataclass(frozen=True, eq=False)
class Quadric:
    """The surface F(x) = yᵀ Q y = 0, for y = (x − centre, 1) and a symmetric 4 × 4 `matrix` Q."""

    centre: np.ndarray
    matrix: np.ndarray

    @property
    def is_flat(self) -> bool:
        return not self.matrix[:3, :3].any()

    def gaps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return unit normals, and Newton's step −F / |∇F| along them from each point."""
        values, gradients = self._at(points)
        slopes = np.linalg.norm(gradients, axis=1)
        return gradients / slopes[:, None], -values / slopes

    def holds(self, points: np.ndarray, tolerance: float) -> bool:
        """Return whether the points are within this distance of a regular part of the surface."""
        values, gradients = self._at(points)
        slopes = np.linalg.norm(gradients, axis=1)
        is_regular = slopes.min() > LEAST_SLOPE * slopes.max()
        return bool(is_regular and (abs(values) <= tolerance * slopes).all())

    def _at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = np.c_[points - self.centre, np.ones(len(points))]
        return dots(y @ self.matrix, y), 2 * y @ self.matrix[:, :3]


def quadric_through(points: np.ndarray, tolerance: float) -> Quadric | None:
    """Return the one plane or quadric that is within `tolerance` of all points, if there is one."""
    centre = points.mean(axis=0)
    _, widths, axes = np.linalg.svd(points - centre, full_matrices=False)
    matrix = np.zeros((4, 4))
    matrix[3, :3] = axes[2]
    if (plane := Quadric(centre, matrix + matrix.T)).holds(points, tolerance):
        return plane
    if len(points) < FEWEST_POINTS:
        return None
    # In coordinates of unit variance, a long, thin tube is fitted as well as a short one.
    whitening = np.eye(4)
    whitening[:3, :3] = axes.T / widths * len(points) ** 0.5
    y = np.c_[points - centre, np.ones(len(points))] @ whitening
    _, values, vectors = np.linalg.svd(y[:, _ROWS] * y[:, _COLUMNS], full_matrices=False)
    matrix = np.zeros((4, 4))
    matrix[_ROWS, _COLUMNS] = vectors[-1]
    quadric = Quadric(centre, whitening @ (matrix + matrix.T) @ whitening.T)
    is_unique = values[-2] > LEAST_SINGULAR_VALUE * values[0]
    return quadric if is_unique and quadric.holds(points, tolerance) else None
