"""The smoother's compiled back end. The algorithm is described in factor.c."""

import numpy as np
from mpi4py import MPI

from .compiled import Record
from .layout import Layout, sweep_library
from .rows import WIDTH, BlockRows, chunks


class CompiledSweep:
    """Relaxation of A x = b on the rows of `layout`."""

    def __init__(self, rows: BlockRows, layout: Layout, additive: bool, single: bool) -> None:
        self.layout, self.additive = layout, additive
        comm, patches = layout.comm, layout.patches
        self.library = sweep_library(single, comm)
        stored = np.float32 if single else np.float64

        blocks = np.empty((layout.stored, WIDTH, 36), stored)
        inverse_diagonal = np.empty((layout.owned, 36), stored)
        core_size = np.empty(len(patches), np.int32)
        members = np.zeros((len(patches.members), 2), np.int32)
        members[:, 0] = patches.members
        fields = [layout.stored, len(patches), layout.columns, blocks, inverse_diagonal]
        fields += [patches.start, core_size, members]
        record, regular = Record(*fields), 1
        for chunk in chunks(layout.owned):
            span = (chunk.start, chunk.stop - chunk.start)
            regular &= self.library.call(
                "store_rows", record, *span, layout.slots, rows.values(chunk)
            )
        layout.stored_copies.fetch(blocks, blocks)

        place = np.full(len(layout.rows), -1, np.int32)
        self.library.call("split_patches", record, place)
        inverse_start = np.append(0, np.cumsum(core_size.astype(np.int64) ** 2))
        inverses = np.empty((inverse_start[-1], 36), stored)
        self.record = Record(*fields, inverse_start, inverses)
        work = np.empty((6 * core_size.max(initial=0)) ** 2)
        regular &= self.library.call("invert_cores", self.record, place, work)
        if not comm.allreduce(regular, MPI.MIN):
            raise ValueError("The matrix is singular on a patch.")

        # The bytes that a sweep reads, and how much it magnifies the rounding of its entries.
        self.bytes = sum(a.nbytes for a in (layout.columns, blocks, members, inverses))
        self.growth = comm.allreduce(max(map(_size, (inverse_diagonal, inverses))), MPI.MAX)
        self.b = np.zeros((layout.stored, 6))
        self.zeros = np.zeros((len(layout.rows) if additive else 0, 6))

    def set_right_side(self, b: np.ndarray) -> None:
        """Take b from the rank's own rows."""
        self.library.call("divide", self.record, len(b), self.layout.slots, b, self.b)
        self.layout.stored_copies.fetch(self.b, self.b)

    def relax(self, patches: range, x: np.ndarray) -> None:
        """Solve on each patch in turn. An additive sweep must start from x = 0."""
        if self.additive:
            self.library.call("additive", self.record, self.b, x, self.zeros)
        else:
            steps = (patches.start, patches.stop, patches.step)
            self.library.call("multiplicative", self.record, *steps, self.b, x)


def _size(entries: np.ndarray) -> float:
    return float(max(entries.max(initial=0), -entries.min(initial=0)))
