"""Collective helpers, so that what one rank finds, every rank acts on."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError

T = TypeVar("T")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0 and return its result there. Its exception is raised on all ranks."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = work()
        except Exception as error:
            failure = error
    shared = comm.bcast(_portable(failure))
    if shared is not None:
        raise failure or shared
    return result


def _portable(error: Exception | None) -> Exception | None:
    """`error` if other ranks can unpickle it, otherwise its text."""
    try:
        MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def refuse(comm: MPI.Comm, message: str | None) -> None:
    """Raise InputError on all ranks if any rank has a message."""
    for found in comm.allgather(message):
        if found:
            raise InputError(found)


def total(comm: MPI.Comm, value: Any) -> Any:
    """The sum of a number or an array over the ranks."""
    return comm.allreduce(value)


def smallest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The least entry on any rank. A rank may have none."""
    return float(comm.allreduce(np.min(values, initial=np.inf), op=MPI.MIN))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The greatest entry on any rank. A rank may have none."""
    return -smallest(comm, -np.asarray(values, float))


def gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in the order of the ranks, on rank 0. The others get no rows."""
    counts = np.array(comm.allgather(len(rows)))
    whole = np.empty((counts.sum() if comm.rank == 0 else 0, *rows.shape[1:]), rows.dtype)
    sizes = counts * math.prod(rows.shape[1:])
    comm.Gatherv(np.ascontiguousarray(rows), (whole, sizes) if comm.rank == 0 else None)
    return whole


def scatter(comm: MPI.Comm, whole: np.ndarray | None, count: int) -> np.ndarray:
    """The inverse of `gather`, for floats: `count` of rank 0's rows for this rank."""
    shape = comm.bcast(None if whole is None else whole.shape[1:])
    rows = np.empty((count, *shape))
    sizes = comm.gather(rows.size)
    comm.Scatterv((np.ascontiguousarray(whole, float), sizes) if comm.rank == 0 else None, rows)
    return rows
