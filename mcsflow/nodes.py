"""Values on the facets or vertices of a distributed mesh, and their exchange between ranks."""

import math
from functools import cache, cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


class Nodes:
    """The facets or vertices of a rank: `owned` of its own, then copies of other ranks'."""

    def __init__(self, space: fd.functionspaceimpl.WithGeometry) -> None:
        self.space = space
        self.comm = space.comm
        self.owned = space.node_set.size
        self.total = space.node_set.total_size
        self.numbers = space.dof_dset.lgmap.block_indices  # global, by rank
        self.of_cells = space.cell_node_map().values  # of the rank's own cells
        self._forest = PETSc.SF().create(self.comm)
        bounds = np.cumsum([0, *self.comm.allgather(self.owned)])
        copies = self.numbers[self.owned :]
        owner = np.searchsorted(bounds, copies, side="right") - 1
        remote = np.column_stack([owner, copies - bounds[owner]]).astype(PETSc.IntType)
        self._forest.setGraph(self.owned, None, remote)
        self.first, self.count = int(bounds[self.comm.rank]), int(bounds[-1])

    def fetch(self, own: np.ndarray, copies: np.ndarray) -> None:
        """Fill `copies` with their owners' values. Both hold floats."""
        unit = _unit(own.shape[1:])
        self._forest.bcastBegin(unit, own, copies, MPI.REPLACE)
        self._forest.bcastEnd(unit, own, copies, MPI.REPLACE)

    def deliver(self, copies: np.ndarray, own: np.ndarray) -> None:
        """Add `copies` to their owners' values. Both hold floats."""
        unit = _unit(own.shape[1:])
        self._forest.reduceBegin(unit, copies, own, MPI.SUM)
        self._forest.reduceEnd(unit, copies, own, MPI.SUM)

    def with_copies(self, own: np.ndarray) -> np.ndarray:
        """The values on all the rank's nodes, from those on its own."""
        values = np.empty((self.total, *own.shape[1:]))
        values[: self.owned] = own
        self.fetch(values[: self.owned], values[self.owned :])
        return values.astype(own.dtype, copy=False)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sums over all ranks on the owned nodes, from each rank's share on all its nodes."""
        own = values[: self.owned].astype(float)
        self.deliver(values[self.owned :].astype(float), own)
        return own.astype(values.dtype, copy=False)

    def volumes(self, cell_volumes: np.ndarray) -> np.ndarray:
        """The volume of the cells, on any rank, that hold each owned node."""
        shares = np.bincount(self.of_cells.ravel(), cell_volumes.repeat(4), self.total)
        return self.summed(shares.astype(float))

    @cached_property
    def cell_counts(self) -> np.ndarray:
        """How many cells, on any rank, hold each owned node."""
        return self.summed(np.bincount(self.of_cells.ravel(), minlength=self.total))


@cache
def _unit(shape: tuple[int, ...]) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(math.prod(shape)).Commit()
