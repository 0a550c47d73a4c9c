"""Firedrake's quadrature rules as NumPy arrays."""

from functools import cache

import FIAT
import numpy as np


@cache
def rule(corners: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule on a triangle or a tetrahedron: barycentric points, and weights of sum 1.

    The rules in use are symmetric in the corners, so they give one result on any number of ranks.
    Their degrees are up to 7 on a triangle, and 2 and 5 on a tetrahedron.
    """
    found = FIAT.create_quadrature(FIAT.ufc_simplex(corners - 1), degree)
    points = np.array(found.get_points())
    weights = np.array(found.get_weights())
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
