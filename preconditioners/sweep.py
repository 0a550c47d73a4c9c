"""The smoother's compiled back end. The algorithm is described in factor.c."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from mcsflow.backend.compiled import Library, Record
from mcsflow.common.chunks import chunks
from mcsflow.common.tuning import TUNING

from .layout import Layout
from .rows import BlockRows
from .unknowns import Unknowns

# The types in C and NumPy, and the entries of an inverse from which too few digits are left.
PRECISIONS = {
    "short": ("int16_t", np.int16, TUNING.int16_limit),
    "single": ("float", np.float32, TUNING.single_limit),
    "double": ("double", np.float64, 1e300),
}
_SOURCES = [Path(__file__).with_name(name) for name in ("factor.c", "sweep.c")]
_SINGULAR, _TOO_LARGE, _SOUND = range(3)  # of factor.c


class CompiledSweep:
    """Relaxation of A x = b on the rows of `layout`, once `factorise` has given it A.

    A sweep magnifies rounding errors by the entries of the inverses. With `check_conditioning` it
    refuses those that are too large for its precision. With `single_arithmetic` it computes in
    single precision.
    """

    def __init__(
        self,
        layout: Layout,
        precision: str,
        single_arithmetic: bool,
        additive: bool,
        check_conditioning: bool,
    ) -> None:
        self.layout = layout
        self.additive = additive
        self.precision = precision
        self.single_arithmetic = single_arithmetic
        self.unknowns = Unknowns(layout, single_arithmetic)
        stored, entry, _ = PRECISIONS[precision]
        limit = float(PRECISIONS[precision if check_conditioning else "double"][2])
        mask = np.min_scalar_type(2**layout.width - 1)
        macros = {"SIZE": layout.size, "WIDTH": layout.width, "MASK": f"{mask.name}_t"}
        macros |= {
            "STORED": stored,
            "REAL": self.unknowns.real,
            "SINGLE_ARITHMETIC": int(single_arithmetic),
        }
        self.library = Library(_SOURCES, macros, layout.comm)
        patches = layout.patches
        block = np.dtype((entry, layout.size**2))
        member = np.dtype([("row", np.int32), ("masks", mask, 2)], align=True)

        # Each array of blocks has one to spare, since single arithmetic reads past a block's end.
        self.blocks = np.empty((layout.stored + 1, layout.width), block)
        self.inverse_diagonal = np.empty(layout.owned + 1, block)
        self.core_size = np.empty(len(patches), np.int32)
        members = np.zeros(len(patches.members), member)
        members["row"] = patches.members
        fields = [layout.stored, len(patches), layout.columns, self.blocks, self.inverse_diagonal]
        counts = (layout.stored, layout.owned, len(patches))
        units = [np.empty(count, np.float32) for count in counts]
        self.row_unit = units[0]
        fields += [*units, patches.start, self.core_size, members]
        self.library.call("split_patches", Record(*fields, None, None, limit), self._no_places())
        inverse_start = np.append(0, np.cumsum(self.core_size.astype(np.int64) ** 2))
        self.inverses = np.empty(inverse_start[-1] + 1, block)
        self.record = Record(*fields, inverse_start, self.inverses, limit)

        self.bytes = sum(a.nbytes for a in (layout.columns, self.blocks, members, self.inverses))
        self.b = np.zeros_like(self.unknowns.x[: layout.stored])
        self.zeros = np.zeros((len(layout.rows) if additive else 0, layout.size))

    def _no_places(self) -> np.ndarray:
        return np.full(len(self.layout.rows), -1, np.int32)

    def factorise(self, rows: BlockRows) -> bool:
        """Take A, and invert it on the patches. False if an entry passes the limit. Collective."""
        layout = self.layout
        verdict = _SOUND
        for chunk in chunks(layout.owned):
            span = (chunk.start, chunk.stop - chunk.start)
            verdict = self.library.call(
                "store_rows", self.record, *span, layout.slots, rows.values(chunk)
            )
            if verdict != _SOUND:
                break
        if (verdict := layout.comm.allreduce(verdict, MPI.MIN)) == _SOUND:
            for kept in (self.blocks, self.row_unit):
                layout.stored_halo.broadcast(kept, kept)
            work = np.empty((layout.size * int(self.core_size.max(initial=0))) ** 2)
            verdict = self.library.call("invert_cores", self.record, self._no_places(), work)
            verdict = layout.comm.allreduce(verdict, MPI.MIN)
        if verdict == _SINGULAR and not self.single_arithmetic:
            raise np.linalg.LinAlgError("The matrix is singular on a patch.")
        return verdict == _SOUND

    def set_right_side(self, b: np.ndarray) -> None:
        """Take b from the rank's own rows."""
        self.library.call("divide", self.record, len(b), self.layout.slots, b, self.b)
        self.layout.stored_halo.broadcast(self.b, self.b)

    def relax(self, patches: range) -> None:
        """Solve on each patch in turn. An additive sweep must start from x = 0."""
        if self.additive:
            self.library.call("additive", self.record, self.b, self.unknowns.x, self.zeros)
        else:
            steps = (patches.start, patches.stop, patches.step)
            self.library.call("multiplicative", self.record, *steps, self.b, self.unknowns.x)
