"""A rank's share of a sweep: its rows, its patches, and the stages in which it relaxes them."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.exchange import Exchange, owners_of

from .patches import Patches


class Layout:
    """The block rows that a rank needs, numbered in the order in which its sweep meets them.

    Attributes:
        size, width: the rows in a block, and the blocks in a row beside the diagonal one.
        rows: their global numbers. The first `stored` are the rank's own rows and the members of
            its patches. The others are only read.
        slots: the places of the rank's own rows.
        columns: the places of each stored row's neighbours, or -1.
        patches: in terms of places. Stage s relaxes those from stages[s] to stages[s + 1].
    """

    def __init__(
        self, comm: MPI.Comm, size: int, own_columns: np.ndarray, patches: Patches, staged: bool
    ) -> None:
        self.comm = comm
        self.size = size
        self.width = own_columns.shape[1]
        self.bounds = np.cumsum([0, *comm.allgather(len(own_columns))])
        self.first, last = self.bounds[self.comm.rank : self.comm.rank + 2]
        self.owned = last - self.first

        # Until they are reordered, the rank's own rows come first.
        members, foreign = self._number(patches.members, np.empty(0, np.int64))
        self.stored = self.owned + len(foreign)
        columns = np.empty((self.stored, self.width), PETSc.IntType)
        columns[: self.owned] = own_columns
        self._mirror(np.arange(self.owned, self.stored), foreign).broadcast(columns, columns)
        columns[columns >= 0], foreign = self._number(columns[columns >= 0], foreign)

        met = np.full(self.stored, len(members))
        met[members[::-1]] = np.arange(len(members))[::-1]
        order = np.append(np.argsort(met), np.arange(self.stored, self.owned + len(foreign)))
        place = np.full(len(order) + 1, -1, np.int32)
        place[order] = np.arange(len(order))
        self.rows = np.append(np.arange(self.first, last), foreign)[order]
        self.slots = place[: self.owned]
        halo = place[self.owned : -1]
        self.columns = place[columns[order[: self.stored]]]

        self._source = np.empty(len(self.rows), np.int32)  # each row's place on its owner
        self._mirror(halo, foreign).broadcast(self.slots, self._source)
        self.halo = self._exchange(halo)
        self.stored_halo = self._exchange(halo[halo < self.stored])

        patches = Patches(place[members], patches.start)
        stage = self._stages(patches) if staged else np.zeros(len(patches), int)
        count = self.comm.allreduce(stage.max(initial=0), MPI.MAX) + 1
        self.patches = patches.take(np.argsort(stage, kind="stable"))
        self.stages = np.append(0, np.cumsum(np.bincount(stage, minlength=count)))
        written = np.split(self.patches.members, self.patches.start[self.stages[1:-1]])
        self.written = [self._exchange(halo[np.isin(halo, rows)]) for rows in written]

    def _number(self, rows: np.ndarray, foreign: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Local numbers for global `rows`, and `foreign` with those added that it lacked."""
        local = rows - self.first
        away = np.flatnonzero((local < 0) | (local >= self.owned))
        foreign = np.append(foreign, np.setdiff1d(rows[away], foreign))
        order = np.argsort(foreign)
        local[away] = self.owned + order[np.searchsorted(foreign[order], rows[away])]
        return local, foreign

    def _mirror(self, places: np.ndarray, rows: np.ndarray) -> Exchange:
        return Exchange(self.comm, self.owned, places, *owners_of(rows, self.bounds))

    def _exchange(self, places: np.ndarray) -> Exchange:
        owners, _ = owners_of(self.rows[places], self.bounds)
        return Exchange(self.comm, self.stored, places, owners, self._source[places])

    def _stages(self, patches: Patches) -> np.ndarray:
        """Put off a patch as long as it touches one of a higher rank that is still to come.

        Ranks then never relax coupled patches at once, so the sweep is Gauss-Seidel in earnest.
        Mere Jacobi between the ranks diverges on the Stokes A-block.
        """
        stage = np.zeros(len(patches), int)
        waiting = np.arange(len(patches))
        while self.comm.allreduce(len(waiting)):
            waiting = waiting[self._touch_higher(patches.take(waiting), self.comm.rank)]
            stage[waiting] += 1

        # So that no rank idles in the later stages, each saves inner patches for them.
        inner = np.flatnonzero((stage == 0) & ~self._touch_higher(patches, -self.comm.rank))
        counts = np.bincount(
            stage, minlength=self.comm.allreduce(stage.max(initial=0), MPI.MAX) + 1
        )
        idle = np.max(self.comm.allgather(counts), axis=0) - counts
        later = np.arange(1, len(counts)).repeat(idle[1:])[: len(inner)]
        stage[inner[len(inner) - len(later) :]] = later
        return stage

    def _touch_higher(self, patches: Patches, priority: int) -> np.ndarray:
        """Which of the patches are coupled to one that a rank of higher priority passes here."""
        claim = np.full(len(self.rows) + 1, -np.inf)
        claim[patches.members] = priority
        self.halo.reduce(claim.copy(), claim, MPI.MAX)
        self.halo.broadcast(claim, claim)
        higher = claim > priority
        near = higher[: self.stored] | higher[self.columns].any(axis=1)
        patch = np.arange(len(patches)).repeat(np.diff(patches.start))
        return np.bincount(patch[near[patches.members]], minlength=len(patches)) > 0
