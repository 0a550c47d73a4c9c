"""Values on the facets or vertices of a distributed mesh, and their halo exchange."""

from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.backend import spread
from mcsflow.backend.exchange import Exchange, owners_of
from mcsflow.backend.internals import numbering


class Nodes:
    """The facets or vertices of a rank: first the `owned` ones, then the halo, `total` in all."""

    def __init__(self, space: fd.functionspaceimpl.WithGeometry) -> None:
        self.space = space
        self.comm = space.comm
        self.owned, self.numbers = numbering(space)  # The numbers are global, and rise by rank.
        self.total = len(self.numbers)
        self.of_cells = space.cell_node_map().values  # of the rank's own cells
        bounds = spread.bounds(self.comm, self.owned)
        self._bounds = bounds
        self.first = int(bounds[self.comm.rank])
        self.count = int(bounds[-1])
        halo = self.numbers[self.owned :]
        self._origins = owners_of(halo, bounds)
        self.exchange = self._mirror(halo)

    def with_halo(self, own: np.ndarray) -> np.ndarray:
        """Return the values on the owned nodes, followed by those on the halo. Collective."""
        values = np.empty((self.total, *own.shape[1:]), own.dtype)
        values[: self.owned] = own
        self.exchange.broadcast(values[: self.owned], values[self.owned :])
        return values

    def at_numbers(self, own: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fetch the values on the nodes with these global `numbers`, from any rank. Collective.

        The result is an array of values, and the row in it for each number. A negative number
        stands for no node, and gets an arbitrary row.
        """
        places = np.where(numbers < 0, 0, numbers - self.first)
        away = (places < 0) | (places >= self.owned)
        foreign, which = np.unique(numbers[away], return_inverse=True)
        places[away] = self.owned + which
        values = np.empty((self.owned + len(foreign), *own.shape[1:]), own.dtype)
        values[: self.owned] = own
        self._mirror(foreign).broadcast(values[: self.owned], values[self.owned :])
        return values, places

    def combined(self, numbers: np.ndarray, values: np.ndarray, op: MPI.Op) -> np.ndarray:
        """Return, for each of the global `numbers`, the SUM, MIN or MAX of its `values`.

        Those are all the values that any rank gives with that number. Collective.
        """
        exchange = self._mirror(numbers)
        values = values.astype(float)
        neutral = 0.0 if op == MPI.SUM else np.inf if op == MPI.MIN else -np.inf
        results = np.full(self.owned, neutral)
        exchange.reduce(values, results, op)
        exchange.broadcast(results, values)
        return values

    def _mirror(self, numbers: np.ndarray) -> Exchange:
        """Return the exchange whose halo has the nodes with these global numbers."""
        origins = owners_of(numbers, self._bounds)
        return Exchange(self.comm, self.owned, np.arange(len(numbers)), *origins)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Add the halo's values to their owners', and return the owned values. Collective."""
        own = values[: self.owned].astype(float)
        self.exchange.reduce(values[self.owned :].astype(float), own)
        return own.astype(values.dtype, copy=False)

    def complete(self, values: np.ndarray) -> None:
        """Replace each rank's share on all its nodes by the sum of all ranks'. Collective."""
        own, halo = np.split(values, [self.owned])
        self.exchange.reduce(halo, own)
        self.exchange.broadcast(own, halo)

    def extremes(self, of_cells: np.ndarray, op: MPI.Op) -> np.ndarray:
        """Return the MIN or MAX of `of_cells` over each owned node's cells. Collective."""
        extreme = np.minimum if op == MPI.MIN else np.maximum
        values = np.full(self.total, np.inf if op == MPI.MIN else -np.inf)
        extreme.at(
            values, self.of_cells.ravel(), np.broadcast_to(of_cells, self.of_cells.shape).ravel()
        )
        self.exchange.reduce(values[self.owned :], values[: self.owned], op)
        return values[: self.owned]

    def send(self, halo: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Send row i of each array to the owner of the halo node halo[i]. Collective.

        Returns the owned nodes for which rows arrived, in ascending order, and then those rows.
        """
        owners, nodes = (origin[halo - self.owned] for origin in self._origins)
        received = [spread.sent(self.comm, rows, owners) for rows in (nodes, *arrays)]
        order = np.argsort(received[0])
        return [rows[order] for rows in received]

    def sums(self, of_cells: np.ndarray) -> np.ndarray:
        """Return the sum of a value for each cell over each owned node's cells. Collective."""
        shares = np.bincount(self.of_cells.ravel(), of_cells.repeat(4), self.total)
        return self.summed(shares.astype(float))

    @property
    def holders(self) -> tuple[np.ndarray, np.ndarray]:
        """An owned cell that holds each owned node, and the node's local number in that cell."""
        place = np.empty(self.total, np.int32)
        place[self.of_cells.ravel()] = np.arange(self.of_cells.size)
        return np.divmod(place[: self.owned], 4)

    @cached_property
    def cell_counts(self) -> np.ndarray:
        """The number of cells, on any rank, that hold each owned node."""
        return self.summed(np.bincount(self.of_cells.ravel(), minlength=self.total))
