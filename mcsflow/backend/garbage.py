"""Giving memory back: Python's garbage, PETSc's and the C library's.

Firedrake's Functions refer to themselves, so only a full collection frees them. Python starts one
by the number of objects, whatever their size, and so only after hundreds of solves.
"""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from mcsflow.backend.lifetimes import collect

# A solve leaves about 400 bytes of garbage a cell. From so many cells on, that is worth the tenth
# of a second that a full collection takes.
LARGE = 100_000

_uncollected = 0  # the cells of this process's solves since its last full collection


def release_memory(comm: MPI.Comm) -> None:
    """Give back what has been freed. PETSc holds on to it in parallel, and the C library too."""
    collect(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def collect_if_due(cells: int) -> None:
    """Before a solve on so many cells a rank, collect what earlier ones left, if that is much."""
    global _uncollected
    if _uncollected >= LARGE:
        gc.collect()
        _uncollected = 0
    _uncollected += cells


@contextmanager
def gc_paused(cells: int) -> Iterator[None]:
    """Pause Python's collector during a large solve.

    All garbage then stays in the youngest generation, which `collect_if_large` visits quickly.
    """
    pauses = cells >= LARGE and gc.isenabled()
    if pauses:
        gc.disable()
    try:
        yield
    finally:
        if pauses:
            gc.enable()


def collect_if_large(comm: MPI.Comm, cells: int) -> None:
    """Free all that can be freed before the peak of a solve on so many cells a rank. Collective."""
    global _uncollected
    if cells >= LARGE:
        gc.collect(generation=2 if gc.isenabled() else 0)
        release_memory(comm)
        _uncollected = cells
