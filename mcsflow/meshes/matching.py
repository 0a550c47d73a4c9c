"""Values for the cells of a mesh on rank 0, handed to the same cells of a distributed mesh."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from mcsflow.common.parallel import scatter
from mcsflow.meshes import quadratic
from mcsflow.meshes.facets import row_keys


@dataclass(frozen=True, eq=False)
class Match:
    """Which old cell each new one is, and which of its corners each corner is."""

    rows: np.ndarray
    corners: np.ndarray

    @classmethod
    def of(cls, old: np.ndarray, new: np.ndarray) -> "Match | None":
        """From the positions of the corners, or None if the cells differ.

        Firedrake renumbers cells, vertices and corners, but keeps the coordinates to the last bit.
        """
        if old.shape != new.shape:
            return None
        both = np.concatenate([old, new]).reshape(-1, 3)
        ranks = [np.unique(x, return_inverse=True)[1] for x in both.T]
        old, new = np.unique(row_keys(np.column_stack(ranks)), return_inverse=True)[1].reshape(
            2, -1, 4
        )
        old_keys, new_keys = np.split(row_keys(np.sort(np.vstack([old, new]), axis=1)), [len(old)])
        order = np.argsort(old_keys)
        rows = order[np.searchsorted(old_keys, new_keys, sorter=order) % len(order)]
        if (old_keys[rows] != new_keys).any():
            return None
        return cls(rows, (new[:, :, None] == old[rows, None, :]).argmax(axis=2))

    def reordered(self, values: np.ndarray) -> np.ndarray:
        """Those at 1, 4 or 10 nodes of each cell."""
        if values.shape[1] == 1:
            return values[self.rows]
        nodes = self.corners if values.shape[1] == 4 else quadratic.reordering(self.corners)
        return values[self.rows[:, None], nodes]


def handed_out(
    comm: MPI.Comm, match: Match | None, values: np.ndarray | None, count: int
) -> np.ndarray:
    """Those of the rank's `count` cells, from rank 0's match and values. Collective."""
    return scatter(comm, match.reordered(values) if match and values is not None else None, count)
