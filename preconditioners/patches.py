"""The patches that a rank relaxes, completed with the rows of other ranks."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI


@dataclass(frozen=True)
class Patches:
    """Patch p has the block rows members[start[p]:start[p + 1]]."""

    members: np.ndarray
    start: np.ndarray

    @classmethod
    def from_labels(cls, labels: np.ndarray, first_row: int, comm: MPI.Comm) -> "Patches":
        """Block row first_row + i lies in the patches labels[i], if they are not negative.

        Lower labels come first. A patch goes, whole, to the rank that has its last row.
        """
        places = np.flatnonzero(labels >= 0)
        pairs = _by_label(np.stack([labels.take(places), first_row + places // labels.shape[1]]))
        if comm.size > 1:
            others = _members_elsewhere(pairs, comm)
            pairs = np.hstack([others, pairs])
            theirs = others[0, others[1] >= first_row + len(labels)]
            pairs = _by_label(pairs.compress(~np.isin(pairs[0], theirs), axis=1))
        return cls(pairs[1], np.append(np.flatnonzero(_starts(pairs[0])), pairs.shape[1]))

    def __len__(self) -> int:
        return len(self.start) - 1

    def take(self, chosen: np.ndarray) -> "Patches":
        """Some of the patches, in the order given."""
        sizes = np.diff(self.start)[chosen]
        start = np.append(0, np.cumsum(sizes))
        places = np.arange(start[-1]) + (self.start[chosen] - start[:-1]).repeat(sizes)
        return Patches(self.members[places], start)


def _by_label(pairs: np.ndarray) -> np.ndarray:
    return pairs.take(np.argsort(pairs[0], kind="stable"), axis=1)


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
