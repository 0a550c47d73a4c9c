"""The smoother's compiled back end for large patches. The algorithm is described in sparse.c."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.compiled import Library, Record
from mcsflow.backend.garbage import release_memory
from mcsflow.common.tuning import TUNING

from .layout import Layout
from .rows import BlockRows
from .sweep import PRECISIONS
from .tiles import TiledMatrix, tile_size
from .unknowns import Unknowns

_NO_MEMORY, _SINGULAR, _TOO_ROUGH, _SOUND = range(4)  # of sparse.c


class SparseSweep:
    """Relaxation of A x = b on the rows of `layout`, once `factorise` has given it A.

    The factors are kept in `precision`, and all else in double. With `check_conditioning` it
    refuses factors that this rounding spoils.
    """

    single_arithmetic = False

    def __init__(
        self, layout: Layout, precision: str, additive: bool, check_conditioning: bool
    ) -> None:
        self.layout = layout
        self.precision = precision
        self.additive = additive
        self.limit = TUNING.factor_defect if check_conditioning and precision != "double" else 0.0
        self.unknowns = Unknowns(layout)
        self.b = np.zeros((layout.stored, layout.size))
        self.records: tuple[Record, ...] = ()  # the structs Matrix and Factors

        self.tile = tile_size(layout.size)
        self.nodes_per_row = layout.size // self.tile
        self.start = self.nodes_per_row * layout.patches.start
        first_nodes = self.nodes_per_row * layout.patches.members
        self.nodes = (first_nodes[:, None] + np.arange(self.nodes_per_row, dtype=np.int32)).ravel()
        self.is_ordered = False

    def factorise(self, rows: BlockRows) -> bool:
        """Take A, and factorise it on the patches. False if that is too rough. Collective."""
        layout = self.layout
        self.records = ()  # The old factors make room for the new ones.
        matrix = TiledMatrix(layout, rows)
        if not self.is_ordered:
            self._order(matrix)
        sides = 1 if rows.is_symmetric else 2
        stored, entry, _ = PRECISIONS[self.precision]
        self.library = self._library("sparse", SIDES=sides, STORED=stored)

        column_start = np.zeros(len(self.nodes) + 1, np.int64)
        pattern = (len(layout.patches), self.start, self.nodes, column_start)
        without_values = Record(*pattern, None, None, None, None, None)
        self.library.call("count_tiles", matrix.record, without_values, *self._work_arrays())
        release_memory(layout.comm)
        tile_rows = np.empty(column_start[-1], np.uint16)
        factors = np.zeros((sides, len(tile_rows) + 1, self.tile, self.tile), entry)
        inverse_pivots = np.empty((len(self.nodes), self.tile), np.float32)
        units = np.empty((len(self.nodes), sides, self.tile), np.float32)
        values = (tile_rows, factors[0], factors[-1], inverse_pivots, units)
        records = (matrix.record, Record(*pattern, *values))

        verdict = self.library.call("factorise", *records, self.limit, *self._work_arrays())
        verdict = layout.comm.allreduce(verdict, MPI.MIN)
        if verdict == _NO_MEMORY:
            raise MemoryError("There is no room to factorise a patch.")
        if verdict == _SINGULAR:
            raise np.linalg.LinAlgError("The matrix is singular on a patch.")
        if verdict == _SOUND:
            self.records = records
        self.bytes = matrix.bytes + tile_rows.nbytes + factors.nbytes
        return verdict == _SOUND

    def _order(self, matrix: TiledMatrix) -> None:
        """Sort each patch's nodes by nested dissection. That order serves later matrices too."""
        patches = (len(self.layout.patches), self.start, self.nodes, TUNING.fewest_ordered_nodes)
        library = self._library("ordering")
        status = library.call("order_nodes", matrix.record, *patches, *self._work_arrays())
        if status := self.layout.comm.allreduce(status, MPI.MAX):
            raise PETSc.Error(status)
        self.is_ordered = True

    def _library(self, name: str, **macros: object) -> Library:
        sources = [Path(__file__).with_name(f"{file}.c") for file in ("tiles", "graph", name)]
        sizes = {"SIZE": self.layout.size, "TILE": self.tile}
        return Library(sources, sizes | macros, self.layout.comm)

    def _work_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The `place` and the `graph` of graph.c."""
        largest = int(np.diff(self.start).max(initial=0))
        place = np.full(self.nodes_per_row * len(self.layout.rows), -1, np.int32)
        return place, np.empty((largest, largest // 64 + 1), np.uint64)

    def set_right_side(self, b: np.ndarray) -> None:
        """Take b from the rank's own rows."""
        self.b[self.layout.slots] = b
        self.layout.stored_halo.broadcast(self.b, self.b)

    def relax(self, patches: range) -> None:
        """Solve on each patch in turn. An additive sweep must start from x = 0."""
        x = self.unknowns.x
        at = np.zeros_like(x) if self.additive else x
        steps = (patches.start, patches.stop, patches.step)
        self.library.call("relax", *self.records, *steps, self.b, at, x)
