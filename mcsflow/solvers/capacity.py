"""What fits: memory, and PETSc's indices."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.garbage import release_memory
from mcsflow.common.errors import InputError
from mcsflow.common.memory import ADVICE, available_memory
from mcsflow.common.parallel import refuse
from mcsflow.discretisation.dofs import FacetDofs

# The bytes at order 1
BYTES_PER_CELL = 6500  # what a multigrid solve adds to the mesh
FACTOR_BYTES = 3500  # times cells^(4/3), what MUMPS adds on a cube; a slender domain needs less
PENALTY_BYTES = 8_000  # what the penalties add to each cell that has them
FORM_BYTES = 20_000  # what they add to every cell, if Firedrake assembles their forms
PATCH_BYTES = 30_000  # what the joined vertex patches add to each stretched cell
FACETS_PER_CELL = 2 + 1 / 3  # with a margin for the boundary and for the pressure


@dataclass(frozen=True)
class Capacity:
    """A solve with these unknowns, and with so many `cells` on this rank. Collective.

    `penalised` counts those that have the penalties for stretched cells. It is None without any
    penalties, and then so on all ranks.
    """

    comm: MPI.Comm
    cells: int
    dofs: type[FacetDofs]
    penalised: int | None = None

    def check(self, factorises: bool) -> None:
        """Refuse a solve that cannot fit."""
        everywhere = self.comm.allreduce(self.cells)
        most = np.iinfo(PETSc.IntType).max // round(FACETS_PER_CELL * self.dofs.size)
        if everywhere > most:
            raise InputError(
                f"The mesh has {everywhere:,} cells, and PETSc's 32-bit indices allow {most:,}: "
                "use a coarser mesh, or a PETSc with 64-bit indices."
            )
        factor = FACTOR_BYTES * everywhere ** (1 / 3) * self.cells if factorises else 0
        need, free = self._need_and_free(factor)
        cure = "solver='multigrid', " if factorises else ""
        if self.penalised is not None:
            cure += "stabilise=False (and watch the error estimate), "
        message = (
            f"The cells on one machine need about {need / 2**30:.1f} GiB of memory, and "
            f"{free / 2**30:.1f} GiB are free: use {cure}a coarser mesh or more machines. {ADVICE}"
        )
        refuse(self.comm, message if need > free else None)

    def has_room_for_vertex_patches(self, stretched_cells: int) -> bool:
        need, free = self._need_and_free(stretched_cells * PATCH_BYTES)
        return not self.comm.allreduce(need > free)

    def _need_and_free(self, further_bytes: float) -> tuple[float, int]:
        """The bytes that all ranks on this machine need, and those that it has."""
        own = self.cells * BYTES_PER_CELL + further_bytes
        if self.penalised is not None:
            has_kernel = not self.dofs.is_condensed
            own += self.penalised * PENALTY_BYTES if has_kernel else self.cells * FORM_BYTES
        machine = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        need = machine.allreduce(own) * self.dofs.memory_factor
        ranks = machine.size
        machine.Free()
        release_memory(self.comm)
        free = 0
        fault = None
        try:
            free = available_memory(ranks=ranks)
        except InputError as error:
            fault = str(error)
        refuse(self.comm, fault)
        return need, free
