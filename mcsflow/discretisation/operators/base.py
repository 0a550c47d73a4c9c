"""What an evaluated bilinear form can do, on vectors of the unknowns of all facets.

Each method takes a `scale` for every unknown of the rank's facets, halo included, and acts on the
unknowns divided by it. S is its diagonal matrix. A scale of zero marks a Dirichlet unknown.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np
from petsc4py import PETSc

from mcsflow.meshes.topology import Topology

RowAdder = Callable[[slice, np.ndarray], None]
"""Adds to the values of some block rows, which have the shape that `BlockRows` describes."""


class Action(ABC):
    """A matrix T that can only be applied."""

    is_symmetric = False

    @abstractmethod
    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """y += S T S x."""

    def inner_forces(self, x: np.ndarray) -> np.ndarray | None:
        """The rows of T x for each cell's inner velocities, or None if only the form gives them."""
        return None

    def transposed(self) -> Self:
        """Tᵀ. For a symmetric T that is the same object, so no preconditioner is built again."""
        return self if self.is_symmetric else self._transposed()

    @abstractmethod
    def _transposed(self) -> Self:
        """Tᵀ, for a T that is not symmetric."""


class Operator(Action):
    """A matrix T that also gives its entries, as the preconditioners need."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """T's diagonal on the owned facets."""

    def widened(self, columns: np.ndarray) -> np.ndarray:
        """`columns`, which begin with each facet's neighbours, and any others that T has."""
        return columns

    @abstractmethod
    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        """What adds S T S to block rows with these columns."""

    @abstractmethod
    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        """Pᵀ T P as an AIJ matrix, for the embedding P of vector P1 in the unknowns not fixed."""


class CellOperator(Operator):
    """A sum of matrices that each act on the four facets of one cell."""

    @abstractmethod
    def on_cells(self, x: np.ndarray) -> np.ndarray:
        """Each cell's share of T x, on its four facets. x includes the halo."""


def rows_by_sides(
    topology: Topology, size: int, add_sides: Callable[[np.ndarray, int, np.ndarray], None]
) -> RowAdder:
    """The `RowAdder` of a sum over cells. A side is a facet as one of its cells sees it.

    `add_sides(sides, place, values)` adds to each row the share of its side, or nothing for the
    side −1. The share goes to the diagonal block, and to the three blocks from `place` on.
    """
    sides = topology.neighbours.sides
    lent = topology.neighbours.lent
    # Where a facet's second cell is another rank's, that rank sends its share.
    shares = np.zeros((len(lent), size, 7, size))
    add_sides(sides[0, lent], 4, shares)
    shared, shares = topology.facets.send(lent, shares)

    def add(chunk: slice, values: np.ndarray) -> None:
        add_sides(sides[0, chunk], 1, values)
        add_sides(sides[1, chunk], 4, values)
        here = slice(*np.searchsorted(shared, [chunk.start, chunk.stop]))
        values[shared[here] - chunk.start, :, :7] += shares[here]

    return add
