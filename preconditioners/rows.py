"""How the smoother reads a matrix: a few block rows at a time, so that it need not be stored."""

from pathlib import Path
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.compiled import Library, Record
from mcsflow.common.chunks import chunks

WIDEST = 64  # blocks a row, beside the diagonal one: the sweep has a bit for each
_FULL = -1  # of rows.c


class BlockRows(Protocol):
    """A rank's rows of a matrix of square blocks, or of a stand-in for it."""

    columns: np.ndarray
    """The (rows, width) global block columns off the diagonal, with -1 for none."""

    is_symmetric: bool
    """Whether the matrix is known to be symmetric."""

    def values(self, rows: slice) -> np.ndarray:
        """The (rows, size, 1 + width, size) entries: the diagonal block, then `columns`."""


def block_rows(matrix: PETSc.Mat, size: int) -> BlockRows:
    """The rows of an assembled matrix, or of one whose Python context has `block_rows()`."""
    if matrix.getType() == "python":
        return matrix.getPythonContext().block_rows()
    rows = AssembledRows(matrix, size)
    rows.columns = rows.widened(rows.columns)
    return rows


def assemble(rows: BlockRows, size: int, comm: MPI.Comm) -> PETSc.Mat:
    """The rows as a BAIJ matrix."""
    count = len(rows.columns)
    first = sum(comm.allgather(count)[: comm.rank])
    columns = np.column_stack([first + np.arange(count), rows.columns]).astype(PETSc.IntType)
    near = ((first <= columns) & (columns < first + count)).sum(axis=1, dtype=PETSc.IntType)
    far = (columns >= 0).sum(axis=1, dtype=PETSc.IntType) - near
    sizes = [(size * count, size * comm.allreduce(count))] * 2
    matrix = PETSc.Mat().createBAIJ(sizes, size, nnz=(near, far) if count else 0, comm=comm)
    # Unless this is said, a rank without rows takes another path through assembly, and all hang.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    for chunk in chunks(count):
        values = rows.values(chunk).reshape(chunk.stop - chunk.start, -1)
        matrix.setValuesBlockedRCV(columns[chunk, :1].copy(), columns[chunk], values)
    matrix.assemble()
    return matrix


class AssembledRows:
    """The blocks of an assembled matrix that lie on its diagonal or in `columns`."""

    def __init__(self, matrix: PETSc.Mat, size: int) -> None:
        self.matrix = matrix
        self.size = size
        self.comm = matrix.comm.tompi4py()
        self.is_symmetric = all(matrix.isSymmetricKnown())
        self.first, last = (bound // size for bound in matrix.getOwnershipRange())
        self.columns = np.empty((last - self.first, 0), PETSc.IntType)
        self.library = Library([Path(__file__).with_name("rows.c")], {}, self.comm)

    def widened(self, known: np.ndarray) -> np.ndarray:
        """The columns `known`, and those of the other blocks that are not zero. Collective."""
        columns = np.full((len(known), WIDEST), -1, PETSc.IntType)
        columns[:, : known.shape[1]] = known
        if self.comm.allreduce(self._call("find_columns", 0, columns) == _FULL):
            raise ValueError(f"The smoother takes at most {1 + WIDEST} blocks a row.")
        used = np.flatnonzero((columns >= 0).any(axis=0)).max(initial=0) + 1
        return columns[:, : self.comm.allreduce(max(used, known.shape[1]), MPI.MAX)].copy()

    def values(self, rows: slice) -> np.ndarray:
        columns = self.columns[rows]
        values = np.zeros((len(columns), self.size, 1 + columns.shape[1], self.size))
        self._call("read_values", rows.start, columns, values)
        return values

    def _call(self, name: str, start: int, columns: np.ndarray, *more: np.ndarray) -> int:
        rows = Record(self.matrix, self.size, self.first + start, *columns.shape, columns)
        if (status := self.library.call(name, rows, *more)) > 0:
            raise PETSc.Error(status)
        return status
