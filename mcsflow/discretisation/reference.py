"""The order-2 elements on the reference cell, as tables."""

from functools import cache

import FIAT
import numpy as np
from finat.element_factory import create_element
from finat.ufl import FiniteElement
from ufl import tetrahedron

from mcsflow.common.quadrature import rule
from mcsflow.meshes import quadratic

INNER = slice(24, 30)  # of a cell's velocities, after those of its four facets


def normal_traces(points: np.ndarray) -> np.ndarray:
    """u·c at barycentric points of a facet, for its six functions, with c as in cell.c."""
    corners = np.array(FIAT.ufc_simplex(3).vertices[1:])
    c = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    return np.einsum("kdp,d->pk", _velocities().tabulate(0, points @ corners)[0, 0, 0][:6], c)


def nodal_velocities() -> np.ndarray:
    """The 30 velocities at the ten nodes of `meshes.quadratic`, by node, component and function."""
    nodes = quadratic.with_midpoints(np.eye(4)[None])[0]
    return _velocities().tabulate(0, nodes[:, 1:])[0, 0, 0].T


def hat_shapes(points: np.ndarray) -> np.ndarray:
    """The three functions of each component of û, at barycentric points of a facet."""
    return _hats().tabulate(0, points[:, 1:], (2, 0))[0, 0, 0][:3].T


@cache
def projections() -> tuple[np.ndarray, np.ndarray]:
    """From values at the points of `rule(3, 6)` to the unknowns of u·c, and of û's component."""
    points, weights = rule(3, 6)
    tables = normal_traces(points), hat_shapes(points)
    normal, hat = (np.linalg.solve(t.T * weights @ t, t.T * weights) for t in tables)
    return normal, hat


@cache
def slope_divergences() -> np.ndarray:
    """−(div v, λ_k − 1/4) for k = 1, 2, 3 and a cell's 30 velocities, if its Jacobian is positive.

    The Piola map makes it the same on any cell, curved or not.
    """
    points, weights = rule(4, 2)
    table = _velocities().tabulate(1, points[:, 1:])
    divergences = sum(table[tuple(axis)][:, d] for d, axis in enumerate(np.eye(3, dtype=int)))
    return -((points[:, 1:] - 0.25).T * weights / 6) @ np.transpose(divergences)


@cache
def _velocities() -> FIAT.FiniteElement:
    return FIAT.BrezziDouglasMarini(FIAT.ufc_simplex(3), 2)


@cache
def _hats() -> FIAT.FiniteElement:
    element = FiniteElement("HDiv Trace", tetrahedron, 1)
    return create_element(element).fiat_equivalent
