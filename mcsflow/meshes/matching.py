"""Matching the cells of two meshes that differ only in numbering and distribution."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from mcsflow.backend import spread
from mcsflow.backend.exchange import owners_of
from mcsflow.meshes import quadratic
from mcsflow.meshes.facets import row_keys


@dataclass(frozen=True, eq=False)
class Match:
    """The map from a rank's new cells to the old ones.

    The new cell i is the old cell with the global number rows[i], and its corner k is that cell's
    corner corners[i, k].
    """

    comm: MPI.Comm
    rows: np.ndarray
    corners: np.ndarray

    @classmethod
    def of(cls, comm: MPI.Comm, old: np.ndarray, new: np.ndarray) -> "Match | None":
        """Match cells by the positions of their corners, or return None. Collective.

        Firedrake renumbers cells, vertices and corners, but keeps the coordinates to the last bit.
        So a hash of them sends the old and the new cell to one rank, their broker, which pairs
        them. This is a rendezvous algorithm.
        """
        old_rows, olds = _at_brokers(comm, old)
        new_rows, news = _at_brokers(comm, new)
        pairs = _paired(olds, news)
        if comm.allreduce(pairs is None) or pairs is None:
            return None
        answers = np.column_stack([new_rows, old_rows[pairs[0]], pairs[1]])
        homes, _ = owners_of(new_rows, spread.bounds(comm, len(new)))
        answers = spread.sent(comm, answers, homes)
        answers = answers[np.argsort(answers[:, 0])]
        return cls(comm, answers[:, 1].copy(), answers[:, 2:].astype(np.int8))

    def moved(self, old: np.ndarray) -> np.ndarray:
        """Return values at the 1, 4 or 10 nodes of the old cells in the new order. Collective."""
        values = spread.picked(self.comm, old, self.rows)
        if values.shape[1] == 1:
            return values
        nodes = self.corners if values.shape[1] == 4 else quadratic.reordering(self.corners)
        return values[np.arange(len(values))[:, None], nodes]


def _at_brokers(comm: MPI.Comm, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Send each cell to its broker, and return the global numbers and corners that arrive."""
    # A multiplicative hash of the coordinates' bits. Adding 0.0 turns −0.0 into 0.0.
    bits = (corners + 0.0).view(np.uint64)
    mixed = ((bits ^ bits >> 32) * np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], np.uint64)) >> 24
    brokers = mixed.sum(axis=(1, 2)) % (2**31 - 1) % comm.size
    rows = spread.bounds(comm, len(corners))[comm.rank] + np.arange(len(corners))
    return spread.sent(comm, rows, brokers), spread.sent(comm, corners, brokers)


def _paired(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the old row and the corner permutation of each new cell, or None if any has none."""
    if old.shape != new.shape:
        return None
    both = np.concatenate([old, new]).reshape(-1, 3)
    ranks = np.column_stack([np.unique(x, return_inverse=True)[1] for x in both.T])
    old, new = np.split(np.unique(row_keys(ranks), return_inverse=True)[1].reshape(-1, 4), 2)
    old_keys, new_keys = np.split(row_keys(np.sort(np.vstack([old, new]), axis=1)), 2)
    order = np.argsort(old_keys)
    rows = order[np.searchsorted(old_keys, new_keys, sorter=order).clip(max=len(order) - 1)]
    if (old_keys[rows] != new_keys).any():
        return None
    return rows, (new[:, :, None] == old[rows, None, :]).argmax(axis=2)
