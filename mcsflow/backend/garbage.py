"""Giving memory back: Python's garbage, PETSc's and the C library's."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from mcsflow.backend.lifetimes import collect


def release_memory(comm: MPI.Comm) -> None:
    """Give back what has been freed. PETSc holds on to it in parallel, and the C library too."""
    collect(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


class Litter:
    """Firedrake's Functions refer to themselves, so only Python's full collection frees them.

    That comes by the number of objects, whatever their size, and so after hundreds of solves.
    """

    MOST_CELLS = 100_000  # whose solves may leave their 400 bytes a cell lying
    cells = 0

    @classmethod
    def make_room(cls, cells: int) -> None:
        """Collect what earlier solves have left if it is much, before one on so many cells."""
        if cls.cells >= cls.MOST_CELLS:
            gc.collect()
            cls.cells = 0
        cls.cells += cells

    @classmethod
    @contextmanager
    def kept_young(cls, cells: int) -> Iterator[None]:
        """Hold off collections in a large solve. That only spares `clear` the old objects."""
        holds = cells >= cls.MOST_CELLS and gc.isenabled()
        if holds:
            gc.disable()
        try:
            yield
        finally:
            if holds:
                gc.enable()

    @classmethod
    def clear(cls, comm: MPI.Comm, cells: int) -> None:
        """Before the peak of a solve on so many cells a rank, if it is large. Collective."""
        if cells >= cls.MOST_CELLS:
            gc.collect(generation=2 if gc.isenabled() else 0)
            release_memory(comm)
            cls.cells = cells
