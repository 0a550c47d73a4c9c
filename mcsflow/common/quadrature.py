"""Firedrake's quadrature rules, for NumPy."""

from functools import cache

import FIAT
import numpy as np


@cache
def rule(corners: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric points on a triangle or a tetrahedron, and weights whose sum is one.

    The degrees that we use are the same for any order of the corners, and so for any number of
    ranks: up to 7 on a triangle, and 2 and 5 on a tetrahedron.
    """
    found = FIAT.create_quadrature(FIAT.ufc_simplex(corners - 1), degree)
    points = np.array(found.get_points())
    weights = np.array(found.get_weights())
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
