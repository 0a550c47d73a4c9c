"""The discrete operators as PETSc matrices, on vectors of six unknowns a facet.

Each takes a `scale` for every unknown of the rank's facets, copies included, and acts on the
unknowns divided by it. A scale of zero marks an unknown that a boundary condition fixes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.nodes import Nodes
from mcsflow.meshes.topology import Topology
from mcsflow.methods import kernels
from mcsflow.preconditioners import rows
from mcsflow.preconditioners.base import event
from mcsflow.preconditioners.compiled import Record


@dataclass(frozen=True)
class Form:
    """A method's A-block, plus grad_div · ν (div u, div v). `nu` has a value for each cell."""

    method: str
    nu: np.ndarray
    alpha: float
    grad_div: float = 0.0


class ABlock:
    """The condensed operator. It applies the closed-form kernels and stores no entries."""

    def __init__(self, topology: Topology, form: Form, scale: np.ndarray | None = None) -> None:
        self.topology, self.form, self.facets = topology, form, topology.facets
        self.scale = np.ones((self.facets.total, 6)) if scale is None else scale
        self.fixed = np.flatnonzero(self.scale[: self.facets.owned] == 0)
        self.library = kernels.library(form.method, topology.comm)
        self.h = np.cbrt(6 * topology.volumes)
        self.cells = self._cells(slice(None))
        self.x_copies, self.y_copies = np.empty((2, self.facets.total - self.facets.owned, 6))

    def _cells(self, cells: slice) -> Record:
        topology, form = self.topology, self.form
        maps = (np.asarray(m[cells], np.int32) for m in (topology.corners, self.facets.of_cells))
        numbers = (form.nu[cells], self.h[cells], float(form.alpha), float(form.grad_div))
        return Record(len(self.h[cells]), topology.points, *maps, *numbers)

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += A x. The rows and columns of fixed unknowns are those of the identity."""
        x, y = x.reshape(-1, 6), y.reshape(-1, 6)
        with event("ABlockMult"):
            self.facets.exchange.fetch(x, self.x_copies)
            self.y_copies[:] = 0
            split = Record(len(x), x, self.x_copies), Record(len(y), y, self.y_copies)
            self.library.call("multiply", self.cells, self.scale, *split)
            self.facets.exchange.deliver(self.y_copies, y)
            y.ravel()[self.fixed] += x.ravel()[self.fixed]

    def diagonal(self) -> np.ndarray:
        """The diagonal before scaling, on the owned facets."""
        shares = np.zeros((self.facets.total, 6))
        self.library.call("diagonal", self.cells, Record(len(shares), shares, shares))
        return self.facets.summed(shares)

    def block_rows(self) -> "FacetRows":
        return FacetRows(self)

    def assemble(self) -> PETSc.Mat:
        """The operator as a BAIJ matrix."""
        return rows.assemble(self.block_rows(), like=self.as_matrix())

    def assemble_from(self, cell_matrices: np.ndarray) -> PETSc.Mat:
        """The same from given 24 x 24 matrices, not yet scaled, in place of the kernels'."""

        def scaled(cells: slice) -> np.ndarray:
            scale = self.scale[self.facets.of_cells[cells]].reshape(-1, 24)
            return cell_matrices[cells] * scale[:, :, None] * scale[:, None, :]

        matrix = _sum_cells(self.facets, 6, 1 + 3 * self.facets.cell_counts, scaled)
        diagonal = matrix.getDiagonal()
        diagonal.array[self.fixed] = 1
        matrix.setDiagonal(diagonal)
        return matrix

    def on_linears(self) -> PETSc.Mat:
        """Pᵀ A P as a BAIJ matrix, for the embedding P of vector P1."""

        def matrices(cells: slice) -> np.ndarray:
            result = np.empty((len(self.h[cells]), 12, 12))
            self.library.call("linear_matrices", self._cells(cells), self.scale, result)
            return result

        vertices = self.topology.vertices
        return _sum_cells(vertices, 3, 3 + vertices.cell_counts, matrices)

    def as_matrix(self) -> PETSc.Mat:
        return python_matrix(self, (self.facets, 6), (self.facets, 6))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.add_product(x.array_r, y.array)

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)
        self.add_product(x.array_r, y.array)

    multTranspose = mult


class FacetRows:
    """The rows of an ABlock, computed on demand from each facet's one or two cells."""

    def __init__(self, block: ABlock) -> None:
        self.block = block
        facets = block.facets
        of_sides = facets.of_cells.ravel()
        sides = np.arange(len(of_sides), dtype=np.int32)  # 4 cell + facet
        self.sides = np.full((2, facets.total), -1, np.int32)
        self.sides[0, of_sides] = sides
        left = sides != self.sides[0, of_sides]
        self.sides[1, of_sides[left]] = sides[left]
        others = facets.numbers[facets.of_cells][:, OPPOSITE].reshape(-1, 3)
        others = np.vstack([others, np.full((1, 3), -1, others.dtype)])
        self.columns = np.hstack(list(others[self.sides[:, : facets.owned]]))

        # Where a facet's second cell is another rank's, that rank sends its share.
        lent = facets.owned + np.flatnonzero(self.sides[0, facets.owned :] >= 0)
        shares = np.zeros((len(lent), 6, 7, 6))
        self._add(self.sides[0, lent], 4, shares)
        self.shared, columns, self.shares = facets.send(lent, others[self.sides[0, lent]], shares)
        self.columns[self.shared, 3:] = columns

    def _add(self, sides: np.ndarray, place: int, values: np.ndarray) -> None:
        block = self.block
        block.library.call("add_rows", block.cells, block.scale, len(sides), sides, place, values)

    def values(self, chunk: slice) -> np.ndarray:
        values = np.zeros((chunk.stop - chunk.start, 6, 7, 6))
        self._add(self.sides[0, chunk], 1, values)
        self._add(self.sides[1, chunk], 4, values)
        shared = slice(*np.searchsorted(self.shared, [chunk.start, chunk.stop]))
        values[self.shared[shared] - chunk.start] += self.shares[shared]
        facet, unknown = np.nonzero(self.block.scale[chunk] == 0)
        values[facet, unknown, 0, unknown] = 1
        return values


def divergence(topology: Topology, row_scale: np.ndarray, scale: np.ndarray) -> PETSc.Mat:
    """B, the matrix of −(div u, q), with each cell's row times `row_scale`."""
    facets, cells = topology.facets, len(row_scale)
    values = -kernels.flux_weight() * topology.outward * scale[facets.of_cells, 0]
    columns = 6 * facets.numbers[facets.of_cells]
    start = np.arange(0, 4 * cells + 1, 4, dtype=PETSc.IntType)
    matrix = PETSc.Mat().create(topology.comm)
    matrix.setSizes(((cells, None), (6 * facets.owned, None)))
    matrix.setType("aij")
    order = np.argsort(columns, axis=1)
    columns, values = (np.take_along_axis(a, order, 1) for a in (columns, values))
    matrix.setPreallocationCSR((start, columns.ravel(), (values * row_scale[:, None]).ravel()))
    return matrix


def python_matrix(context: object, *sides: tuple[Nodes, int]) -> PETSc.Mat:
    sizes = tuple((width * nodes.owned, width * nodes.count) for nodes, width in sides)
    matrix = PETSc.Mat().create(sides[0][0].comm)
    matrix.setSizes(sizes, tuple(width for _, width in sides))
    matrix.setType("python")
    matrix.setPythonContext(context)
    matrix.setUp()
    return matrix


def _sum_cells(
    nodes: Nodes, width: int, neighbours: np.ndarray, matrices: Callable[[slice], np.ndarray]
) -> PETSc.Mat:
    """Sum cell matrices into a BAIJ matrix. `neighbours` bounds the blocks in each row."""
    border = np.zeros(nodes.total, np.int64)
    border[nodes.of_cells[(nodes.of_cells >= nodes.owned).any(axis=1)]] = 1
    near = np.minimum(neighbours, nodes.owned)
    far = np.minimum(neighbours, nodes.count - nodes.owned) * (nodes.summed(border) > 0)
    size = (width * nodes.owned, width * nodes.count)
    counts = tuple(n.astype(PETSc.IntType) if nodes.owned else 0 for n in (near, far))
    matrix = PETSc.Mat().createBAIJ((size, size), width, nnz=counts, comm=nodes.comm)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    for cells in rows.chunks(len(nodes.of_cells)):
        blocks = nodes.numbers[nodes.of_cells[cells]]
        values = matrices(cells).reshape(len(blocks), -1)
        matrix.setValuesBlockedRCV(blocks, blocks, values, addv=True)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix
