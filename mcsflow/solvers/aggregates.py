"""Aggregates of vertices in regions of stretched cells, whose stars the smoother joins.

Stretched cells couple strongly along their short edges, and single stars cannot move what those
tie together. So the aggregates grow along the short edges first: they become columns across a gap,
and cross-sections of a capillary.
"""

import numpy as np
from mpi4py import MPI

from mcsflow.common.tuning import TUNING
from mcsflow.meshes.topology import Topology

_TIE_BREAK = 1e-6  # the relative size of the noise that makes equal strengths differ


def aggregates(topology: Topology, labels: np.ndarray) -> np.ndarray:
    """For each of the rank's vertices, the least of the `labels` in its aggregate. Collective.

    The `labels` of the owned vertices are a permutation of their global numbers.
    This is pairwise aggregation, repeated until no two neighbours fit in one aggregate. In each
    round, two aggregates merge if each is the other's strongest neighbour. A shorter edge may
    make a larger aggregate.
    """
    vertices = topology.vertices
    labels = vertices.with_halo(labels)
    is_owned = np.arange(vertices.total) < vertices.owned
    ends, shortness = _edges(topology)
    strengths = shortness**2  # as in a Laplacian
    limits = np.minimum(TUNING.aggregate_size * shortness, TUNING.largest_aggregate)
    while True:
        sizes = vertices.combined(labels, is_owned, MPI.SUM)
        is_open = (labels[ends[0]] != labels[ends[1]]) & (sizes[ends].sum(axis=0) <= limits)
        if not topology.comm.allreduce(bool(is_open.any())):
            return labels
        ends = ends[:, is_open]
        strengths = strengths[is_open]
        limits = limits[is_open]

        # One edge now stands for all between the same two aggregates.
        low, high = np.sort(labels[ends], axis=0)
        pairs, first, which = np.unique(low * vertices.count + high, True, True)
        ends = ends[:, first]
        strengths = np.bincount(which, strengths, len(pairs))
        limits = _greatest(which, limits, len(pairs))
        scores = strengths / sizes[ends].prod(axis=0) * (1 + _TIE_BREAK * np.sin(pairs))

        best = _greatest(ends.ravel(), np.tile(scores, 2), vertices.total)
        is_mutual = (vertices.combined(labels, best, MPI.MAX)[ends] == scores).all(axis=0)
        merged = labels.copy()
        merged[ends[:, is_mutual]] = low[first][is_mutual]
        labels = vertices.combined(labels, merged, MPI.MIN).astype(np.int64)


def _greatest(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The greatest of the positive `values` in each of `count` groups, or zero."""
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def _edges(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each edge of each stretched cell, and the cell's length over the edge's."""
    cells = np.flatnonzero(topology.stretched)
    first, second = np.triu_indices(4, 1)
    x = topology.points[topology.corners[cells]]
    lengths = np.linalg.norm(x[:, first] - x[:, second], axis=2)
    shortness = lengths.max(axis=1, keepdims=True) / lengths
    corners = topology.vertices.of_cells[cells]
    return np.stack([corners[:, first].ravel(), corners[:, second].ravel()]), shortness.ravel()
