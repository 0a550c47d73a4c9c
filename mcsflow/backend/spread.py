"""Distributed arrays: rank 0 has the first rows, rank 1 the next, and so on.

Every function that takes a communicator is collective.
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
    """Return each rank's first row, followed by the total. This rank has `count` rows."""
    return np.cumsum([0, *comm.allgather(count)])


def piece_rows(shape: tuple[int, ...]) -> int:
    """Return how many rows of 64-bit numbers fit into `PIECE_BYTES`."""
    return max(PIECE_BYTES // (8 * math.prod(shape[1:])), 1)


def gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return all rows on rank 0, and none on the others. A whole volume would be too large."""
    counts = np.array(comm.allgather(len(rows)))
    whole = np.empty((counts.sum() if comm.rank == 0 else 0, *rows.shape[1:]), rows.dtype)
    sizes = counts * math.prod(rows.shape[1:])
    comm.Gatherv(np.ascontiguousarray(rows), (whole, sizes) if comm.rank == 0 else None)
    return whole


def pieces(comm: MPI.Comm, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Gather the rows on rank 0 a piece at a time, and yield each with its slice of all rows."""
    starts = bounds(comm, len(rows))
    for span in spans((starts[-1], *rows.shape[1:])):
        yield span, gather(comm, rows[_within(span, starts[comm.rank])])


def spans(shape: tuple[int, ...]) -> list[slice]:
    """Return the slices that cut an array of this shape into pieces."""
    count = int(shape[0])
    step = piece_rows(shape)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def dealt(
    comm: MPI.Comm, shape: tuple[int, ...], kind: type, piece: Callable[[slice], np.ndarray]
) -> np.ndarray:
    """Scatter an array evenly from rank 0, a piece at a time, and return this rank's rows.

    All ranks call `piece(span)`, which must return those rows on rank 0.
    """
    starts = np.arange(comm.size + 1) * shape[0] // comm.size
    own: np.ndarray = np.empty((starts[comm.rank + 1] - starts[comm.rank], *shape[1:]), kind)
    for span in spans(shape):
        rows = piece(span)
        sizes = np.diff(starts.clip(span.start, span.stop)) * math.prod(shape[1:])
        source: Any = (np.ascontiguousarray(rows, kind), sizes) if comm.rank == 0 else None
        comm.Scatterv(source, own[_within(span, starts[comm.rank])])
    return own


def picked(comm: MPI.Comm, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the rows with these global numbers, from whichever ranks own them."""
    origins = owners_of(numbers, bounds(comm, len(rows)))
    exchange = Exchange(comm, len(rows), np.arange(len(numbers)), *origins)
    found = np.empty((len(numbers), *rows.shape[1:]), rows.dtype)
    exchange.broadcast(np.ascontiguousarray(rows), found)
    exchange.forest.destroy()
    return found


def sent(comm: MPI.Comm, rows: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Send rows[i] to the rank ranks[i], and return the rows that arrive, sorted by sender."""
    return np.concatenate(comm.alltoall([rows[ranks == rank] for rank in range(comm.size)]))


def _within(span: slice, first: int) -> slice:
    """Return the part of a global `span` that this rank has, if its rows begin at `first`."""
    return slice(max(span.start - first, 0), max(span.stop - first, 0))
