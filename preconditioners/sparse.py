"""The smoother's compiled back end for large patches. The algorithm is described in sparse.c."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from mcsflow.backend.compiled import Library, Record
from mcsflow.common.tuning import TUNING

from . import tiles
from .layout import Layout
from .rows import BlockRows
from .sweep import PRECISIONS
from .unknowns import Unknowns

_SOURCES = [tiles.SOURCE, Path(__file__).with_name("sparse.c")]
_SINGULAR, _TOO_ROUGH, _SOUND = range(3)  # of sparse.c


class SparseSweep:
    """Relaxation of A x = b on the rows of `layout`, once `factorise` has given it A.

    The factors are kept in `precision`, and all else in double. With `check_conditioning` it
    refuses factors that this rounding spoils.
    """

    single_arithmetic = False

    def __init__(self, layout: Layout, precision: str, additive: bool, check_conditioning: bool) -> None:
        self.limit = TUNING.factor_defect if check_conditioning and precision != "double" else 0.0
        self.layout = layout
        self.precision = precision
        self.additive = additive
        self.unknowns = Unknowns(layout)
        self.b = np.zeros((layout.stored, layout.size))
        self.records: tuple[Record, ...] = ()  # the structs Matrix and Factors

    def factorise(self, rows: BlockRows) -> bool:
        """Take A, and factorise it on the patches. False if they are too rough. Collective."""
        layout = self.layout
        self.records = ()  # The old factors make room for the new ones.
        matrix = tiles.TiledMatrix(layout, rows)
        sides = 1 if rows.is_symmetric else 2
        stored, entry, _ = PRECISIONS[self.precision]
        macros = matrix.macros | {"SIDES": sides, "STORED": stored}
        self.library = Library(_SOURCES, macros, layout.comm)

        parts = matrix.nodes_per_row
        size = layout.size // parts
        start = parts * layout.patches.start
        nodes = (parts * layout.patches.members[:, None] + np.arange(parts, dtype=np.int32)).ravel()
        column_start = np.zeros(len(nodes) + 1, np.int64)
        pattern = (len(layout.patches), start, nodes, column_start)
        places = np.full(parts * len(layout.rows), -1, np.int32)
        largest = int(np.diff(start).max(initial=0))
        graph = np.empty((largest, largest // 64 + 1), np.uint64)
        self.library.call("order_nodes", matrix.record, Record(*pattern, *[None] * 5), places, graph)

        tile_rows = np.empty(column_start[-1], np.uint16)
        factors = np.zeros((sides, len(tile_rows) + 1, size, size), entry)
        inverse_pivots = np.empty((len(nodes), size), np.float32)
        units = np.empty((len(nodes), sides, size), np.float32)
        values = (tile_rows, factors[0], factors[-1], inverse_pivots, units)
        records = (matrix.record, Record(*pattern, *values))
        exact = np.empty((np.diff(column_start[start]).max(initial=0), sides, size, 4))
        verdict = self.library.call("factorise", *records, self.limit, places, graph, exact)
        verdict = layout.comm.allreduce(verdict, MPI.MIN)
        if verdict == _SINGULAR:
            raise np.linalg.LinAlgError("The matrix is singular on a patch.")
        self.records = records
        self.bytes = matrix.bytes + tile_rows.nbytes + factors.nbytes
        return verdict == _SOUND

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
