"""Quadratic functions on a triangle or a tetrahedron, by their values at corners and midpoints.

The nodes are in Firedrake's order: the corners, and then the midpoints of the edges `ENDS`.
"""

import itertools

import numpy as np

ENDS = {
    3: np.array([[1, 2], [0, 2], [0, 1]]),
    4: np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]),
}
FACET_NODES = np.array(
    [[1, 2, 3, 4, 5, 6], [0, 2, 3, 4, 7, 8], [0, 1, 3, 5, 7, 9], [0, 1, 2, 6, 8, 9]]
)
"""Row i has a tetrahedron's nodes on the facet opposite its corner i."""
EIGHTHS = np.array(
    [[0, 7, 8, 9], [1, 5, 6, 9], [2, 4, 6, 8], [3, 4, 5, 7]]
    + [[4, 9, 5, 6], [4, 9, 6, 8], [4, 9, 8, 7], [4, 9, 7, 5]]
)
"""The nodes of eight straight cells that fill a tetrahedron."""

CHECK_DIVISIONS = 6
"""The Jacobian determinant, a cubic, is checked on a grid of twice the divisions that fix it."""

BATCH_CELLS = 4096
"""So many cells are checked at once, which keeps their Jacobians to 25 MB."""

NEWTON_ITERATIONS = 8
"""A preimage gets this many. From the straight cell's coordinates they converge quadratically."""

MAX_UPDATE = 0.5
"""A barycentric coordinate changes by at most this, as the map may be singular outside the cell."""

CONVERGED_UPDATE = 1e-7
"""After a Newton update this small, the error is of the order of its square."""


def shapes(weights: np.ndarray) -> np.ndarray:
    """Return the P2 shape functions at the barycentric coordinates λ in the last axis.

    They are λ_i (2 λ_i − 1) for the corner i, and 4 λ_i λ_j for the edge from i to j.
    """
    first, second = ENDS[weights.shape[-1]].T
    at_edges = 4 * weights[..., first] * weights[..., second]
    return np.concatenate([weights * (2 * weights - 1), at_edges], axis=-1)


def slopes(weights: np.ndarray) -> np.ndarray:
    """Return the reference gradients of the shape functions, in a new last axis.

    Central differences give them, and are exact for a quadratic.
    """
    unit = np.eye(weights.shape[-1])
    ahead, behind = (shapes(weights[..., None, :] + s * (unit[1:] - unit[0])) for s in (1, -1))
    return np.swapaxes(ahead - behind, -1, -2) / 2


def with_midpoints(corners: np.ndarray) -> np.ndarray:
    """Extend the corner values of linear functions, in the axis 1, by those at the midpoints."""
    return np.concatenate([corners, corners[:, ENDS[corners.shape[1]]].mean(axis=2)], axis=1)


def lattice(divisions: int) -> np.ndarray:
    """Return the barycentric coordinates of a regular grid on a tetrahedron."""
    points = [p for p in itertools.product(range(divisions + 1), repeat=4) if sum(p) == divisions]
    return np.array(points) / divisions


def determinants(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the Jacobian determinant of each cell at each of the barycentric points."""
    a, b, c = np.einsum("pnk,cnd->kcpd", slopes(weights), nodes - nodes[:, :1], optimize=True)
    return np.einsum("cpd,cpd->cp", np.cross(a, b), c)


def inverted(nodes: np.ndarray) -> np.ndarray:
    """Return the cells where det J, at any point of a grid, lacks the straight cell's sign."""
    grid = lattice(CHECK_DIVISIONS)
    found = [np.empty(0, int)]
    for first in range(0, len(nodes), BATCH_CELLS):
        some = nodes[first : first + BATCH_CELLS]
        straight = np.linalg.det(some[:, 1:4] - some[:, :1])[:, None]
        found.append(first + np.flatnonzero(~(determinants(some, grid) / straight > 0).all(axis=1)))
    return np.concatenate(found)


def reordering(corners: np.ndarray) -> np.ndarray:
    """Return the permutation of a cell's 10 nodes that the permutation `corners` implies."""
    node = np.diag(np.arange(4))
    node[*ENDS[4].T] = node[*ENDS[4].T[::-1]] = np.arange(4, 10)
    return np.hstack([corners, node[corners[:, ENDS[4][:, 0]], corners[:, ENDS[4][:, 1]]]])


def preimages(nodes: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of points[i] in the curved cell i.

    Newton's method starts from `weights`. Where it does not converge, the coordinates are −1.
    """
    points = points - nodes[:, 0]
    nodes = nodes - nodes[:, :1]
    for _ in range(NEWTON_ITERATIONS):
        gaps = points - np.einsum("pn,pnd->pd", shapes(weights), nodes)
        a, b, c = np.einsum("pnk,pnd->kpd", slopes(weights), nodes)
        rows = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            update = np.einsum("pkd,pd->pk", rows, gaps) / (rows[:, :1] * a[:, None]).sum(axis=2)
        update = np.nan_to_num(update, nan=1).clip(-MAX_UPDATE, MAX_UPDATE)
        weights = weights + np.column_stack([-update.sum(axis=1), update])
    return np.where(abs(update).max(axis=1, keepdims=True) < CONVERGED_UPDATE, weights, -1)
