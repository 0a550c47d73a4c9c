"""The patches that a rank relaxes, completed with the rows of other ranks."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


@dataclass(frozen=True)
class Patches:
    """Every patch that holds a block row of this rank, whole, in the order of the sweep.

    `rows` are the global numbers of all their members, in the order in which the sweep meets
    them. Patch p is rows[members[start[p]:start[p + 1]]].
    """

    rows: np.ndarray
    members: np.ndarray
    start: np.ndarray

    @classmethod
    def from_labels(cls, labels: np.ndarray, first_row: int, comm: MPI.Comm) -> "Patches":
        """Block row first_row + i lies in the patches labels[i]. Lower labels come first."""
        rows = first_row + np.arange(len(labels)).repeat(labels.shape[1])
        pairs = _by_label(np.stack([labels.ravel(), rows]))
        if comm.size > 1:
            pairs = _by_label(np.hstack([pairs, _members_elsewhere(pairs, comm)]))
        label, row = pairs
        distinct, first_met, members = np.unique(row, return_index=True, return_inverse=True)
        order = np.argsort(first_met)
        start = np.append(np.flatnonzero(_starts(label)), len(label))
        return cls(distinct[order], np.argsort(order)[members], start)

    def __len__(self) -> int:
        return len(self.start) - 1


def _by_label(pairs: np.ndarray) -> np.ndarray:
    return pairs[:, np.argsort(pairs[0], kind="stable")]


def _starts(sorted_labels: np.ndarray) -> np.ndarray:
    return np.diff(sorted_labels, prepend=-1) != 0


def _members_elsewhere(pairs: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The (label, row) pairs of other ranks for the labels of this one.

    Each label has a broker rank. It learns which labels are shared, and passes their members on.
    """
    labels = pairs[0, _starts(pairs[0])]
    broker = labels % comm.size
    asked = comm.alltoall([labels[broker == rank] for rank in range(comm.size)])
    everyone = np.sort(np.concatenate(asked))
    repeated = everyone[~_starts(everyone)]
    shared = [mine[np.isin(mine, repeated)] for mine in asked]

    offered = pairs[:, np.isin(pairs[0], np.concatenate(comm.alltoall(shared)))]
    offers = comm.alltoall([offered[:, offered[0] % comm.size == r] for r in range(comm.size)])
    pool = np.hstack(offers)
    source = np.arange(comm.size).repeat([offer.shape[1] for offer in offers])
    replies = [pool[:, (source != r) & np.isin(pool[0], shared[r])] for r in range(comm.size)]
    return np.hstack(comm.alltoall(replies))


class Overlap:
    """Copies between a parallel vector and a rank's own vector of the block rows `rows`."""

    def __init__(self, matrix: PETSc.Mat, rows: np.ndarray) -> None:
        first, last = (bound // 6 for bound in matrix.getOwnershipRange())
        self.size = len(rows)
        owned = np.flatnonzero((first <= rows) & (rows < last))
        parallel, local = matrix.createVecRight(), self.vector()
        everything = blocks(np.arange(self.size))
        self.all = PETSc.Scatter().create(parallel, blocks(rows), local, everything)
        self.owned = PETSc.Scatter().create(parallel, blocks(rows[owned]), local, blocks(owned))
        parallel.destroy()

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createSeq(6 * self.size, bsize=6, comm=PETSc.COMM_SELF)


def blocks(rows: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createBlock(6, rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
