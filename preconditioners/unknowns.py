"""The vector that a sweep works on."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from mcsflow.backend.compiled import Library

from .layout import Layout


class Unknowns:
    """`x` has a row for each of the layout's, in single or in double precision. Collective."""

    def __init__(self, layout: Layout, single_arithmetic: bool = False) -> None:
        self.layout = layout
        self.real = "float" if single_arithmetic else "double"
        self.x = np.zeros(
            (len(layout.rows), layout.size), np.float32 if single_arithmetic else np.float64
        )
        macros = {"SIZE": layout.size, "REAL": self.real}
        self.library = Library([Path(__file__).with_name("places.c")], macros, layout.comm)

    def put(self, own: np.ndarray) -> None:
        """Fill all rows from the ranks' own."""
        self.library.call("put", self.layout.owned, self.layout.slots, own, self.x)
        self.layout.halo.broadcast(self.x, self.x)

    def take(self, own: np.ndarray) -> None:
        self.library.call("take", self.layout.owned, self.layout.slots, self.x, own)

    def share(self, stage: int, op: MPI.Op) -> None:
        """Make what the ranks wrote in a stage known to all that hold those rows."""
        if self.layout.comm.size > 1:
            self.layout.written[stage].reduce(self.x, self.x, op)
            self.layout.halo.broadcast(self.x, self.x)
