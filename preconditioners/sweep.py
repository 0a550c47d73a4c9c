"""The smoother's compiled back end. The algorithm is described in sweep.c."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .compiled import Library, Record
from .patches import Patches

WIDTH = 6  # blocks a row, beside the diagonal one: a facet shares a cell with six others
_FAILURES = {
    1: "PETSc could not give the rows of the matrix.",
    2: f"The compiled sweep takes at most {WIDTH + 1} blocks a row: use the back end pcpatch.",
    3: "The matrix is singular on a patch.",
}


class CompiledSweep:
    """Relaxation on one rank's vectors, which hold the block rows `self.rows`."""

    def __init__(self, matrix: PETSc.Mat, patches: Patches, additive: bool, single: bool) -> None:
        self.comm = matrix.comm.tompi4py()
        self.additive = additive
        macros = {"STORED": "float" if single else "double", "WIDTH": WIDTH}
        self.library = Library([Path(__file__).with_name("sweep.c")], macros, self.comm)
        stored = np.float32 if single else np.float64

        count = len(patches.rows)
        columns = np.empty((count, WIDTH), np.int32)
        blocks = np.empty((count, WIDTH, 36), stored)
        inverse_diagonal = np.empty((count, 36), stored)
        core_size = np.empty(len(patches), np.int32)
        members = np.zeros((len(patches.members), 2), np.int32)
        members[:, 0] = patches.members
        fields = (count, len(patches), columns, blocks, inverse_diagonal)
        fields += (patches.start, core_size, members)  # type: ignore[assignment]
        self.record = Record(*fields)

        self._read_rows(matrix, patches.rows, (columns, blocks, inverse_diagonal))
        self.rows = _number_locally(patches.rows, columns)
        place = np.full(len(self.rows), -1, np.int32)
        self.library.call("split_patches", self.record, place)

        inverse_start = np.append(0, np.cumsum(core_size.astype(np.int64) ** 2))
        inverses = np.empty((inverse_start[-1], 36), stored)
        self.record = Record(*fields, inverse_start, inverses)
        work = np.empty((6 * core_size.max(initial=0)) ** 2)
        self._check(self.library.call("invert_cores", self.record, place, work))

        self.bytes = sum(a.nbytes for a in (columns, blocks, inverse_diagonal, members, inverses))
        # The rounding of the stored entries is magnified by about this much.
        self.growth = self.comm.allreduce(max(map(_size, (inverse_diagonal, inverses))), MPI.MAX)
        self.zeros = np.zeros((len(self.rows) if additive else 0, 6))

    def _read_rows(self, matrix: PETSc.Mat, rows: np.ndarray, arrays: tuple) -> None:
        """Fill `arrays` with this rank's rows, and then with those that it needs from others."""
        bounds = matrix.getOwnershipRanges() // 6
        first, last = bounds[self.comm.rank : self.comm.rank + 2]
        own = (first <= rows) & (rows < last)
        slot = np.empty(last - first, np.int32)
        slot[rows[own] - first] = np.flatnonzero(own)
        self._check(self.library.call("read_rows", self.record, matrix, first, len(slot), slot))

        foreign = np.flatnonzero(~own)
        owner = np.searchsorted(bounds, rows[foreign], side="right") - 1
        wanted = [foreign[owner == rank] for rank in range(self.comm.size)]
        asked = self.comm.alltoall([rows[slots] for slots in wanted])
        for array in arrays:
            replies = self.comm.alltoall([array[slot[these - first]] for these in asked])
            array[np.concatenate(wanted)] = np.concatenate(replies)

    def _check(self, status: int) -> None:
        if status := self.comm.allreduce(status, MPI.MAX):
            raise ValueError(_FAILURES[status])

    def relax(self, b: PETSc.Vec, x: PETSc.Vec, backward: bool) -> None:
        """Sweep once on A x = b, and overwrite b. An additive sweep must start from x = 0."""
        self.library.call("divide", self.record, b.array)
        if self.additive:
            self.library.call("additive", self.record, b.array_r, x.array, self.zeros)
        else:
            self.library.call("multiplicative", self.record, backward, b.array_r, x.array)


def _size(entries: np.ndarray) -> float:
    return float(max(entries.max(initial=0), -entries.min(initial=0)))


def _number_locally(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Turn global `columns` into places in the result, which is `rows` and then the others."""
    used = columns >= 0
    wanted = columns[used]
    rows = np.concatenate([rows, np.unique(wanted[~np.isin(wanted, rows)])])
    order = np.argsort(rows)
    columns[used] = order[np.searchsorted(rows[order], wanted)]
    return rows
