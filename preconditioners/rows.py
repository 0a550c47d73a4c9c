"""How the smoother reads a matrix: a few block rows at a time, so that it need not be stored."""

from typing import Protocol

import numpy as np
import scipy.sparse
from petsc4py import PETSc

WIDTH = 6  # blocks a row, beside the diagonal one: a facet shares a cell with six others
CHUNK = 256  # block rows that are in memory at once


class BlockRows(Protocol):
    """A rank's rows of a matrix of 6 x 6 blocks."""

    columns: np.ndarray
    """The (rows, WIDTH) global block columns off the diagonal, with -1 for none."""

    def values(self, rows: slice) -> np.ndarray:
        """The (rows, 6, 1 + WIDTH, 6) entries: the diagonal block, then those of `columns`."""


def block_rows(matrix: PETSc.Mat) -> BlockRows:
    """The rows of an assembled matrix, or of one whose Python context has `block_rows()`."""
    if matrix.getType() == "python":
        return matrix.getPythonContext().block_rows()
    return _AssembledRows(matrix)


def chunks(count: int) -> list[slice]:
    return [slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK)]


def assemble(rows: BlockRows, like: PETSc.Mat) -> PETSc.Mat:
    """The rows as a BAIJ matrix with the layout of `like`."""
    first, last = (bound // 6 for bound in like.getOwnershipRange())
    columns = np.column_stack([np.arange(first, last), rows.columns]).astype(PETSc.IntType)
    near = ((first <= columns) & (columns < last)).sum(axis=1, dtype=PETSc.IntType)
    far = (columns >= 0).sum(axis=1, dtype=PETSc.IntType) - near
    counts = (near, far) if len(near) else 0
    matrix = PETSc.Mat().createBAIJ(like.getSizes(), 6, nnz=counts, comm=like.comm)
    # Unless this is said, a rank without rows takes another path through assembly, and all hang.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    for chunk in chunks(len(columns)):
        values = rows.values(chunk).reshape(-1, 36 * (1 + WIDTH))
        matrix.setValuesBlockedRCV(columns[chunk, :1].copy(), columns[chunk], values)
    matrix.assemble()
    return matrix


class _AssembledRows:
    def __init__(self, matrix: PETSc.Mat) -> None:
        start, columns, values = matrix.getValuesCSR()
        shape = (len(start) - 1, matrix.getSize()[1])
        blocked = scipy.sparse.csr_array((values, columns, start), shape).tobsr((6, 6))
        count = shape[0] // 6
        row = np.arange(count).repeat(np.diff(blocked.indptr))
        beside = blocked.indices != row + matrix.getOwnershipRange()[0] // 6
        counts = np.bincount(row[beside], minlength=count)
        if matrix.comm.tompi4py().allreduce(bool((counts > WIDTH).any())):
            raise ValueError(f"The smoother takes at most {1 + WIDTH} blocks of 6 x 6 a row.")
        place = beside * (np.cumsum(beside) - (np.cumsum(counts) - counts)[row])
        self.columns = np.full((count, WIDTH), -1)
        self.columns[row[beside], place[beside] - 1] = blocked.indices[beside]
        self._values = np.zeros((count, 6, 1 + WIDTH, 6))
        self._values[row, :, place] = blocked.data

    def values(self, rows: slice) -> np.ndarray:
        return self._values[rows]
