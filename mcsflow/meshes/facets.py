"""Finding equal rows of vertex numbers, and the facets of tetrahedra, in NumPy."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

OPPOSITE = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])
"""The corners of the facet opposite each corner of a tetrahedron."""


def row_keys(rows: np.ndarray) -> np.ndarray:
    """Return an integer key for each row, equal only for equal rows, and far quicker to sort."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T if len(rows) else ():
        span = int(column.max()) - int(column.min()) + 1
        if span >= 2**31:
            span = len(column)
            column = _ranks(column)
        if (int(keys.max()) + 1) * span >= 2**63:
            keys = _ranks(keys)
        keys *= span
        keys += column - column.min()
    return keys


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def distinct(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows where each simplex first occurs, and each row's index among those.

    The order of a simplex's vertices does not matter.
    """
    keys = row_keys(np.sort(simplices, axis=1))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(first), _ranks(first)[which]


def all_facets(cells: np.ndarray) -> np.ndarray:
    """Return the four facets of each cell as rows, each with its vertices in ascending order."""
    return np.sort(cells, axis=1)[:, OPPOSITE].reshape(-1, 3)


def single(simplices: np.ndarray) -> np.ndarray:
    """Return the rows of the simplices that occur once. Of all facets, these are the boundary."""
    keys = row_keys(np.sort(simplices, axis=1))
    _, first, count = np.unique(keys, return_index=True, return_counts=True)
    return first[count == 1]


def among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return whether each simplex is one of `others`, in any vertex order."""
    keys = row_keys(np.sort(np.concatenate([simplices, others]), axis=1))
    return np.isin(keys[: len(simplices)], keys[len(simplices) :])


def are_facets(triples: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return whether each triple of vertices is a facet of one of `cells`."""
    return among(triples, all_facets(cells[np.isin(cells, triples).sum(axis=1) >= 3]))


def components(links: np.ndarray, size: int) -> np.ndarray:
    """Return the connected component of each node of a graph, whose edges are `links`."""
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def frames(edges: np.ndarray) -> np.ndarray:
    """Return each facet's two edges from its first corner, made orthonormal in their order."""
    q, r = np.linalg.qr(edges.transpose(0, 2, 1))
    return q.transpose(0, 2, 1) * np.sign(np.einsum("fkk->fk", r))[..., None]
