"""Progress messages, and the timing of a solve's phases."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from mcsflow.backend.petsc import event

log = logging.getLogger("mcsflow")
"""At the level INFO, rank 0 reports each phase of a solve and its iterations."""

NOTICE_SECONDS = 3
"""A wait this long is explained: a cached kernel usually loads sooner than that."""


@contextmanager
def phase(
    comm: MPI.Comm, name: str, seconds: dict[str, float], level: int = logging.INFO
) -> Iterator[None]:
    """Announce a phase, and add its time on the slowest rank to `seconds[name]`.

    The time of a nested phase counts for that phase alone.
    """
    if comm.rank == 0:
        log.log(level, "%s", name)
    start = time.perf_counter()
    earlier = sum(seconds.values())
    with event(name):
        yield
    own = comm.allreduce(time.perf_counter() - start, MPI.MAX) + earlier - sum(seconds.values())
    seconds[name] = seconds.get(name, 0) + own


@contextmanager
def notice_if_slow(comm: MPI.Comm, what: str) -> Iterator[None]:
    """Explain a long wait on stderr. The notice gets through while Python code runs."""
    message = f"mcsflow: {what}. Its first use compiles it, for about half a minute."
    timer = threading.Timer(NOTICE_SECONDS, print, [message], {"file": sys.stderr, "flush": True})
    timer.daemon = True
    if comm.rank == 0:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
