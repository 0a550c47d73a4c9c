"""The discrete operators as PETSc matrices, on vectors of the unknowns of all facets.

Each takes a `scale` for every unknown of the rank's facets, copies included, and acts on the
unknowns divided by it. A scale of zero marks an unknown that a boundary condition fixes.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.lifetimes import Context
from mcsflow.backend.petsc import event
from mcsflow.discretisation import kernels
from mcsflow.discretisation.matrices import python_matrix
from mcsflow.meshes.topology import Topology
from mcsflow.preconditioners import rows

if TYPE_CHECKING:
    from mcsflow.discretisation.dofs import FacetDofs

RowAdder = Callable[[slice, np.ndarray], None]
"""Adds to the values of some block rows, which have the shape that `BlockRows` describes."""


class Operator(Protocol):
    """One term of the A-block, evaluated: its matrix T. S is the diagonal matrix of `scale`."""

    is_symmetric: bool

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
        """y += S T S x, or the same with Tᵀ."""

    def diagonal(self) -> np.ndarray:
        """T's diagonal on the owned facets."""

    def widened(self, columns: np.ndarray) -> np.ndarray:
        """`columns`, which begin with each facet's neighbours, and any others that T has."""

    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        """What adds S T S to block rows with these columns."""

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        """Pᵀ T P as an AIJ matrix, for the embedding P of vector P1 in the unknowns not fixed."""


class ABlock(Context):
    """The condensed operator: the sum of its terms.

    `stand_ins` are the terms as the preconditioner sees them, if it is to see others. They give the
    diagonal, the block rows and the matrix on P1.
    """

    def __init__(
        self,
        dofs: "FacetDofs",
        summands: Sequence[Operator],
        stand_ins: Sequence[Operator] | None = None,
        scale: np.ndarray | None = None,
    ) -> None:
        self.dofs = dofs
        self.size = dofs.size
        self.topology = dofs.topology
        self.facets = dofs.facets
        self.summands = summands
        self.stand_ins = stand_ins
        self.scale = np.ones((self.facets.total, self.size)) if scale is None else scale
        self.fixed = np.flatnonzero(self.scale[: self.facets.owned] == 0)
        self.is_symmetric = all(summand.is_symmetric for summand in summands)

    def scaled(self, scale: np.ndarray | None) -> "ABlock":
        """The same sum with another scale, given on the owned facets, or with none."""
        everywhere = None if scale is None else self.facets.with_halo(scale)
        return ABlock(self.dofs, self.summands, self.stand_ins, everywhere)

    def plus(self, summand: Operator) -> "ABlock":
        """The sum with one more term, in the same scale."""
        stand_ins = self.stand_ins and [*self.stand_ins, summand]
        return ABlock(self.dofs, [*self.summands, summand], stand_ins, self.scale)

    def to_scale(self, x: np.ndarray) -> np.ndarray:
        """The owned unknowns over their scale, with zero for the fixed ones."""
        return divided(x, self.scale[: len(x)])

    def add_product(self, x: np.ndarray, y: np.ndarray, transpose: bool = False) -> None:
        """y += A x. The rows and columns of fixed unknowns are those of the identity."""
        x = x.reshape(-1, self.size)
        y = y.reshape(-1, self.size)
        with event("ABlockMult"):
            for summand in self.summands:
                summand.add_product(self.scale, x, y, transpose)
            y.ravel()[self.fixed] += x.ravel()[self.fixed]

    def product(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros_like(x)
        self.add_product(x, y)
        return y

    def diagonal(self) -> np.ndarray:
        """The diagonal before scaling, on the owned facets."""
        first, *others = self.stand_ins or self.summands
        return sum((summand.diagonal() for summand in others), first.diagonal())

    def block_rows(self) -> "FacetRows":
        return FacetRows(self, self.stand_ins or self.summands)

    def assemble(self) -> PETSc.Mat:
        """The operator as an AIJ matrix with a block for each facet."""
        matrix = rows.assemble(
            FacetRows(self, self.summands), self.size, self.topology.comm
        ).convert("aij")
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.is_symmetric)
        return matrix

    def coarse_matrix(self) -> PETSc.Mat:
        """Pᵀ A P as an AIJ matrix, for the embedding P of vector P1."""
        first, *others = self.stand_ins or self.summands
        matrix = first.coarse_matrix(self.scale)
        for summand in others:
            matrix.axpy(1, summand.coarse_matrix(self.scale))
        return matrix

    def as_matrix(self) -> PETSc.Mat:
        return python_matrix(self, (self.facets, self.size), (self.facets, self.size))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.add_product(x.array_r, y.array)

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)
        self.add_product(x.array_r, y.array)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.add_product(x.array_r, y.array, transpose=True)


class FacetRows:
    """The block rows of a sum, computed on demand."""

    def __init__(self, block: ABlock, summands: Sequence[Operator]) -> None:
        self.scale = block.scale
        self.size = block.size
        self.columns = block.topology.neighbours.columns
        for summand in summands:
            self.columns = summand.widened(self.columns)
        self.adders = [summand.row_adder(block.scale, self.columns) for summand in summands]

    def values(self, chunk: slice) -> np.ndarray:
        values = np.zeros(
            (chunk.stop - chunk.start, self.size, 1 + self.columns.shape[1], self.size)
        )
        for add in self.adders:
            add(chunk, values)
        facet, unknown = np.nonzero(self.scale[chunk] == 0)
        values[facet, unknown, 0, unknown] = 1
        return values


def rows_by_sides(
    topology: Topology, size: int, add_sides: Callable[[np.ndarray, int, np.ndarray], None]
) -> RowAdder:
    """For a sum over cells. `add_sides(sides, place, values)` adds to each row the share of a side,
    or of none for −1: to its diagonal block, and to the three blocks from `place` on.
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


def divided(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """values / scale, and zero where the scale is."""
    return np.divide(values, scale, out=np.zeros_like(values), where=scale != 0)


def outflows(topology: Topology, x: np.ndarray) -> np.ndarray:
    """The flux out of each owned cell through each of its facets."""
    fluxes = topology.facets.with_halo(kernels.flux_weight() * x[:, 0])
    return topology.outward * fluxes[topology.facets.of_cells]


def add_gradient(topology: Topology, p: np.ndarray, f: np.ndarray) -> None:
    """f −= Bᵀ p, for B as in `divergence`, without scales."""
    facets = topology.facets
    shares = kernels.flux_weight() * topology.outward * p[:, None]
    f[:, 0] += facets.summed(
        np.bincount(facets.of_cells.ravel(), shares.ravel(), facets.total) * 1.0
    )


def divergence(topology: Topology, row_scale: np.ndarray, scale: np.ndarray) -> PETSc.Mat:
    """B, the matrix of −(div u, q), with each cell's row times `row_scale`."""
    facets = topology.facets
    cells = len(row_scale)
    size = scale.shape[1]
    values = -kernels.flux_weight() * topology.outward * scale[facets.of_cells, 0]
    columns = size * facets.numbers[facets.of_cells]
    start = np.arange(0, 4 * cells + 1, 4, dtype=PETSc.IntType)
    matrix = PETSc.Mat().create(topology.comm)
    matrix.setSizes(((cells, None), (size * facets.owned, None)))
    matrix.setType("aij")
    order = np.argsort(columns, axis=1)
    columns, values = (np.take_along_axis(a, order, 1) for a in (columns, values))
    matrix.setPreallocationCSR((start, columns.ravel(), (values * row_scale[:, None]).ravel()))
    return matrix
