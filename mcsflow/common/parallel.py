"""Collective helpers, with which all ranks act on a result or an error that one rank finds."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack
from typing import Any, Generic, Self, TypeVar

import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError

T = TypeVar("T")


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0 and return its result there. Its exception is raised on all ranks."""
    result = None
    failure = None
    if comm.rank == 0:
        try:
            result = work()
        except Exception as error:
            failure = error
    shared = comm.bcast(_portable(failure))
    if shared is not None:
        raise failure or shared
    return result


def warn(comm: MPI.Comm, message: str) -> None:
    """Show a warning on rank 0 alone, at the line of the user's that has called mcsflow.

    A filter that makes it an error raises it on all ranks.
    """
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    own = list(takewhile(lambda name: name.startswith(("mcsflow.", "contextlib")), modules))
    with warnings.catch_warnings(record=True) if comm.rank else nullcontext():
        warnings.warn(message, stacklevel=len(own) + 1)


class OnRoot(Generic[T]):
    """A context, such as an open file, that rank 0 enters for all ranks."""

    def __init__(self, comm: MPI.Comm, make: Callable[[], AbstractContextManager[T]]) -> None:
        self.comm = comm
        self._stack = ExitStack()
        self._value: Any = on_root(comm, lambda: self._stack.enter_context(make()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        if kind is None:
            on_root(self.comm, self._stack.close)
        else:  # The context gives up, but must not take an error from elsewhere for its own.
            self._stack.__exit__(GeneratorExit, GeneratorExit(), None)

    def do(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Run work(the context's value, *arguments) on rank 0. An error closes the context."""

        def guarded() -> Any:
            with self._stack.pop_all() as stack:
                result = work(self._value, *arguments)
                self._stack = stack.pop_all()
            return result

        return on_root(self.comm, guarded)


def _portable(error: Exception | None) -> Exception | None:
    """Return `error` if other ranks can unpickle it, and otherwise a RuntimeError of its text."""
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
    """Return the sum of a number or an array over the ranks."""
    return comm.allreduce(value)


def smallest(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the least entry on any rank. A rank may have none."""
    return float(comm.allreduce(np.min(values, initial=np.inf), op=MPI.MIN))


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """Return the greatest entry on any rank. A rank may have none."""
    return -smallest(comm, -np.asarray(values, float))
