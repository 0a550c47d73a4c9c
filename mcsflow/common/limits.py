"""What fits: memory, and PETSc's indices."""

import ctypes

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.common.errors import InputError
from mcsflow.common.memory import available_memory
from mcsflow.common.parallel import refuse
from mcsflow.preconditioners.lifetimes import collect

BYTES_PER_CELL = 8500  # what a multigrid solve adds to the mesh
FACTOR_BYTES = 3500  # times cells^(4/3), what MUMPS adds on a cube; a slender domain needs less
UNKNOWNS_PER_CELL = 14


def check_size(comm: MPI.Comm, cells: int, direct: bool) -> None:
    """Refuse a solve that cannot fit, with `cells` on this rank. Collective."""
    everywhere = comm.allreduce(cells)
    most = np.iinfo(PETSc.IntType).max // UNKNOWNS_PER_CELL
    if everywhere > most:
        raise InputError(
            f"The mesh has {everywhere:,} cells, and PETSc's 32-bit indices allow {most:,}: use a "
            "coarser mesh."
        )
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    here = machine.allreduce(cells)
    machine.Free()
    need = here * (BYTES_PER_CELL + direct * FACTOR_BYTES * everywhere ** (1 / 3))
    release_memory(comm)
    free = available_memory()
    cure = "solver='multigrid', " if direct else ""
    refuse(
        comm,
        f"{here:,} cells on one machine need about {need / 2**30:.1f} GiB of memory, and "
        f"{free / 2**30:.1f} GiB are free: use {cure}a coarser mesh or more machines."
        if need > free
        else None,
    )


def release_memory(comm: MPI.Comm) -> None:
    """Give back what has been freed. PETSc holds on to it in parallel, and the C library too."""
    collect(comm)
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
