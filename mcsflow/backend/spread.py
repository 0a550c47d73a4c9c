"""Arrays that are spread over the ranks: rank 0 has the first rows, rank 1 the next, and so on.

Every function is collective.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from mcsflow.backend.exchange import Exchange, owners_of

PIECE_BYTES = 2**22
"""The size of the pieces in which an array passes through rank 0. It bounds that rank's memory."""


def bounds(comm: MPI.Comm, count: int) -> np.ndarray:
    """The first row of each rank, and the count of all, if this one has `count`."""
    return np.cumsum([0, *comm.allgather(count)])


def piece_rows(shape: tuple[int, ...]) -> int:
    """How many rows of 64-bit numbers make a piece."""
    return max(PIECE_BYTES // (8 * math.prod(shape[1:])), 1)


def gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """All rows on rank 0, and none on the others. For a surface or a piece, not for a volume."""
    counts = np.array(comm.allgather(len(rows)))
    whole = np.empty((counts.sum() if comm.rank == 0 else 0, *rows.shape[1:]), rows.dtype)
    sizes = counts * math.prod(rows.shape[1:])
    comm.Gatherv(np.ascontiguousarray(rows), (whole, sizes) if comm.rank == 0 else None)
    return whole


def pieces(comm: MPI.Comm, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """As `gather`, a piece at a time, each with its place among all rows."""
    starts = bounds(comm, len(rows))
    for span in spans((starts[-1], *rows.shape[1:])):
        yield span, gather(comm, rows[_within(span, starts[comm.rank])])


def spans(shape: tuple[int, ...]) -> list[slice]:
    """The pieces of an array of this shape."""
    count = int(shape[0])
    step = piece_rows(shape)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def dealt(
    comm: MPI.Comm, shape: tuple[int, ...], kind: type, piece: Callable[[slice], np.ndarray]
) -> np.ndarray:
    """An even share of an array, whose rows all ranks ask for with `piece`, and rank 0 gets."""
    starts = np.arange(comm.size + 1) * shape[0] // comm.size
    own: np.ndarray = np.empty((starts[comm.rank + 1] - starts[comm.rank], *shape[1:]), kind)
    for span in spans(shape):
        rows = piece(span)
        sizes = np.diff(starts.clip(span.start, span.stop)) * math.prod(shape[1:])
        source: Any = (np.ascontiguousarray(rows, kind), sizes) if comm.rank == 0 else None
        comm.Scatterv(source, own[_within(span, starts[comm.rank])])
    return own


def picked(comm: MPI.Comm, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The rows with these numbers, on whichever rank they are."""
    origins = owners_of(numbers, bounds(comm, len(rows)))
    exchange = Exchange(comm, len(rows), np.arange(len(numbers)), *origins)
    found = np.empty((len(numbers), *rows.shape[1:]), rows.dtype)
    exchange.broadcast(np.ascontiguousarray(rows), found)
    exchange.forest.destroy()
    return found


def sent(comm: MPI.Comm, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """The rows that arrive, by their senders' ranks, if each is sent to its one of `ranks`."""
    return np.concatenate(comm.alltoall([rows[ranks == rank] for rank in range(comm.size)]))


def _within(span: slice, first: int) -> slice:
    return slice(max(span.start - first, 0), max(span.stop - first, 0))
