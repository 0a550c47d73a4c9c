"""What fits: memory, and PETSc's indices."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.garbage import release_memory
from mcsflow.common.errors import InputError
from mcsflow.common.memory import ADVICE, available_memory
from mcsflow.common.parallel import refuse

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
    ranks = machine.size
    machine.Free()
    release_memory(comm)
    try:
        free = available_memory(ranks=ranks)
        fault = None
    except InputError as error:
        free = 0
        fault = str(error)
    refuse(comm, fault)
    return need, free
