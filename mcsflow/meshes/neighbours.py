"""The facets that share a cell with a facet, on whichever rank that cell is."""

import numpy as np

from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.nodes import Nodes


class Neighbours:
    """The adjacency of facets through cells. Collective.

    A side is a facet as one of its cells sees it, and has the number 4 · cell + local facet.

    Attributes:
        sides: for each facet, its first and its second side among the rank's own cells, or -1.
        columns: for each owned facet, the global numbers of the other facets of its first and
            its second cell, or -1.
        lent: the halo facets that have a side on this rank. To their owners it is the second side.
    """

    def __init__(self, facets: Nodes) -> None:
        self.facets = facets
        of_sides = facets.of_cells.ravel()
        sides = np.arange(len(of_sides), dtype=np.int32)
        self.sides = np.full((2, facets.total), -1, np.int32)
        self.sides[0, of_sides] = sides
        left = sides != self.sides[0, of_sides]
        self.sides[1, of_sides[left]] = sides[left]
        others = facets.numbers[facets.of_cells][:, OPPOSITE].reshape(-1, 3)
        others = np.vstack([others, np.full((1, 3), -1, others.dtype)])
        self.columns = np.hstack(list(others[self.sides[:, : facets.owned]]))
        self.lent = facets.owned + np.flatnonzero(self.sides[0, facets.owned :] >= 0)
        shared, columns = facets.send(self.lent, others[self.sides[0, self.lent]])
        self.columns[shared, 3:] = columns

    def summed(self, of_sides: np.ndarray) -> np.ndarray:
        """Return the sum over each owned facet's sides, on any rank, of `of_sides`. Collective."""
        padded = np.vstack([of_sides, np.zeros((1, of_sides.shape[1]))])
        return self.facets.summed(padded[self.sides[0]] + padded[self.sides[1]])
