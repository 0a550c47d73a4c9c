"""Halo exchange for the rows of NumPy arrays, by a PETSc star forest."""

import math
from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


class Exchange:
    """A halo exchange between the arrays `own` and `halo` of all ranks.

    Row places[i] of this rank's `halo` mirrors row sources[i] of `own` on the rank owners[i].
    `size` is the length of `own`. The two arrays may be one. Every call is collective.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, places: np.ndarray, owners: np.ndarray, sources: np.ndarray
    ) -> None:
        remote = np.column_stack([owners, sources]).astype(PETSc.IntType)
        self.forest = PETSc.SF().create(comm)
        self.forest.setGraph(size, places.astype(PETSc.IntType), remote)

    def broadcast(self, own: np.ndarray, halo: np.ndarray) -> None:
        """Overwrite the halo with its owners' values."""
        unit = _unit(own.dtype.char, math.prod(own.shape[1:]))
        self.forest.bcastBegin(unit, own, halo, MPI.REPLACE)
        self.forest.bcastEnd(unit, own, halo, MPI.REPLACE)

    def reduce(self, halo: np.ndarray, own: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Combine the halo's values into their owners' by `op`. The values must be doubles."""
        unit = _unit(own.dtype.char, math.prod(own.shape[1:]))
        self.forest.reduceBegin(unit, halo, own, op)
        self.forest.reduceEnd(unit, halo, own, op)


def owners_of(numbers: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the owning rank of each global number, and its index there.

    The numbers of rank r begin at bounds[r].
    """
    owners = np.searchsorted(bounds, numbers, side="right") - 1
    return owners, numbers - bounds[owners]


@cache
def _unit(code: str, width: int) -> MPI.Datatype:
    """Return the MPI datatype of a row of `width` entries with this NumPy type code."""
    base = MPI.Datatype.fromcode(code)
    return base.Create_contiguous(width).Commit() if width > 1 else base
