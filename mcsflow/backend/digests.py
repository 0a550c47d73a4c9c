"""Digests, by which all ranks agree whether some data have changed."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI


def digest(comm: MPI.Comm, items: Iterable[Any]) -> bytes:
    """One digest for all ranks, of each rank's arrays and plain values. Collective."""
    own = hashlib.sha1()
    for item in items:
        own.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return hashlib.sha1(b"".join(comm.allgather(own.digest()))).digest()
