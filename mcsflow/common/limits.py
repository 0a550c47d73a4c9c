"""What fits: memory, and PETSc's indices."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.common.errors import InputError
from mcsflow.common.memory import ADVICE, available_memory
from mcsflow.common.parallel import refuse
from mcsflow.preconditioners.lifetimes import collect

BYTES_PER_CELL = 6500  # what a multigrid solve adds to the mesh
FACTOR_BYTES = 3500  # times cells^(4/3), what MUMPS adds on a cube; a slender domain needs less
PENALTY_BYTES = 20_000  # what the penalties for stretched cells add to each cell
PATCH_BYTES = 60_000  # what vertex patches add to each stretched cell
UNKNOWNS_PER_CELL = 14
SECOND_ORDER = 7  # the factor on all those bytes


def check_size(
    comm: MPI.Comm, cells: int, direct: bool, stabilised: bool = False, order: int = 1
) -> None:
    """Refuse a solve that cannot fit, with `cells` on this rank. Collective."""
    everywhere = comm.allreduce(cells)
    most = np.iinfo(PETSc.IntType).max // (UNKNOWNS_PER_CELL * order)
    if everywhere > most:
        raise InputError(
            f"The mesh has {everywhere:,} cells, and PETSc's 32-bit indices allow {most:,}: use a "
            "coarser mesh, or a PETSc with 64-bit indices."
        )
    each = (
        BYTES_PER_CELL + stabilised * PENALTY_BYTES + direct * FACTOR_BYTES * everywhere ** (1 / 3)
    )
    need, free = _need_and_free(comm, cells * each, order)
    cure = "solver='multigrid', " * direct
    cure += "stabilise=False (and watch the error estimate), " * stabilised
    refuse(
        comm,
        f"The cells on one machine need about {need / 2**30:.1f} GiB of memory, and "
        f"{free / 2**30:.1f} GiB are free: use {cure}a coarser mesh or more machines. {ADVICE}"
        if need > free
        else None,
    )


def vertex_patches_fit(
    comm: MPI.Comm, cells: int, stretched: int, stabilised: bool, order: int = 1
) -> bool:
    """Whether there is room for them round the `stretched` ones among a rank's cells."""
    each = BYTES_PER_CELL + stabilised * PENALTY_BYTES
    need, free = _need_and_free(comm, cells * each + stretched * PATCH_BYTES, order)
    return not comm.allreduce(need > free)


def _need_and_free(comm: MPI.Comm, mine: float, order: int) -> tuple[float, int]:
    """The bytes that all ranks on this machine need, and those that it has."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    need = machine.allreduce(mine) * SECOND_ORDER ** (order - 1)
    machine.Free()
    release_memory(comm)
    try:
        free, fault = available_memory(), None
    except InputError as error:
        free, fault = 0, str(error)
    refuse(comm, fault)
    return need, free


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
