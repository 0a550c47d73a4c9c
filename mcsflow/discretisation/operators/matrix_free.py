"""The fast operator of a term on cells at order 1: a kernel in C, and no stored entries."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.compiled import Record
from mcsflow.discretisation import kernels
from mcsflow.discretisation.operators.base import CellOperator, RowAdder, rows_by_sides
from mcsflow.meshes.assembly import sum_cells
from mcsflow.meshes.topology import Topology


class MatrixFreeKernel(CellOperator):
    """On each cell, a coefficient times the matrix of the kernel in the C `files`.

    The kernel reads the `constants`, and its cell's row of `data`.
    """

    def __init__(
        self,
        topology: Topology,
        files: Sequence[str],
        coefficients: np.ndarray,
        constants: Sequence[float] = (),
        data: np.ndarray | None = None,
        is_symmetric: bool = True,
        transpose: bool = False,
    ) -> None:
        self.topology = topology
        self.facets = topology.facets
        self.files = files
        self.coefficients = np.ascontiguousarray(coefficients)
        self.constants = np.array(constants, float)
        self.data = np.empty((len(coefficients), 0)) if data is None else np.ascontiguousarray(data)
        self.is_symmetric = is_symmetric
        self.transpose = transpose
        self.library = kernels.library(topology.comm, *files, "loops")
        self.h = np.cbrt(6 * topology.volumes)
        self.cells = self._cells(slice(None))
        self.x_halo, self.y_halo = np.empty((2, self.facets.total - self.facets.owned, 6))

    def _cells(self, cells: slice) -> Record:
        """The struct `Cells` of loops.c."""
        topology = self.topology
        h = self.h[cells]
        maps = (np.asarray(m[cells], np.int32) for m in (topology.corners, self.facets.of_cells))
        own = (self.coefficients[cells], h, self.data[cells])
        return Record(len(h), int(self.transpose), topology.points, *maps, *own, self.constants)

    def _transposed(self) -> "MatrixFreeKernel":
        definition = (self.files, self.coefficients, self.constants.tolist(), self.data)
        return MatrixFreeKernel(self.topology, *definition, False, not self.transpose)

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        with self.with_halo(x, y) as split:
            self.library.call("multiply", self.cells, scale, *split)

    @contextmanager
    def with_halo(self, x: np.ndarray, y: np.ndarray) -> Iterator[tuple[Record, Record]]:
        """x and y on all the rank's facets. What is added to y's halo goes to its owners."""
        self.facets.exchange.broadcast(x, self.x_halo)
        self.y_halo[:] = 0
        yield Record(len(x), x, self.x_halo), Record(len(y), y, self.y_halo)
        self.facets.exchange.reduce(self.y_halo, y)

    def on_cells(self, x: np.ndarray) -> np.ndarray:
        shares = np.empty((len(self.h), 4, 6))
        self.library.call("on_cells", self.cells, x, shares)
        return shares

    def diagonal(self) -> np.ndarray:
        shares = np.zeros((self.facets.total, 6))
        self.library.call("diagonal", self.cells, Record(len(shares), shares, shares))
        return self.facets.summed(shares)

    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        def add_sides(sides: np.ndarray, place: int, values: np.ndarray) -> None:
            width = values.shape[2] - 1
            self.library.call(
                "add_rows", self.cells, scale, len(sides), sides, place, width, values
            )

        return rows_by_sides(self.topology, 6, add_sides)

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        def matrices(cells: slice) -> np.ndarray:
            result = np.empty((len(self.h[cells]), 12, 12))
            self.library.call("linear_matrices", self._cells(cells), scale, result)
            return result

        vertices = self.topology.vertices
        return sum_cells(vertices, 3, 3 + vertices.cell_counts, matrices).convert("aij")
