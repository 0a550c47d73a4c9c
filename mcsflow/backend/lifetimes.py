"""Freeing PETSc's objects under MPI, where it must be done on all ranks at once.

Python may drop an object on one rank first, so PETSc only notes that, and destroys such objects
in a collective clean-up. But it loses those that are dropped during the clean-up, as everything
in the context of a Python PC or Mat would be. So those contexts wait here until it is over.
"""

from mpi4py import MPI
from petsc4py import PETSc

_waiting: list["Context"] = []
_ANCHOR = MPI.Comm.Create_keyval()


class Context:
    """A base for the context of a Python PC or Mat, which keeps it alive during a clean-up."""

    def destroy(self, owner: PETSc.Object) -> None:
        if owner.comm.size > 1:
            _waiting.append(self)


def collect(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have dropped, and all that those hold."""
    _anchor(comm)
    while True:
        _waiting.clear()
        PETSc.garbage_cleanup(comm)
        if not comm.allreduce(len(_waiting)):
            return


def _anchor(comm: MPI.Comm) -> None:
    """Keep PETSc's duplicate of the communicator for as long as the communicator lives.

    PETSc frees it with its last object. When Python's collector runs at other times on each rank,
    one rank can be left with an object that the others have destroyed. That rank alone would keep
    the duplicate, and wait on it for ever, in PetscFinalize at the latest.
    """
    if comm.Get_attr(_ANCHOR) is None:
        comm.Set_attr(_ANCHOR, PETSc.Comm(comm).duplicate())
