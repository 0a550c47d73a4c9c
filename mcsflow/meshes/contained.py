"""Calling a compiled library in a process of its own, which may crash without harm to ours."""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from typing import IO, NoReturn, TypeVar

import psutil

from mcsflow.common.memory import available_memory

T = TypeVar("T")

_FATAL = ("SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGXCPU")

# The limits are to stop a library that a damaged file has sent astray, and never a sound read. So
# they allow a slow reader, and a file that is compressed far more than a mesh can be.
_BASE_SECONDS = 5
_BYTES_PER_SECOND = 500_000
_BASE_MEMORY = 2**28
_MEMORY_PER_BYTE = 200


def contained(work: Callable[[], T], size: int | None = None) -> T:
    """Run `work` in a child process, and return its result or raise its exception.

    Args:
        work: runs in a fork, so it must not use MPI. What it changes or prints is lost.
        size: the bytes that it has to read, which limit its time and its memory.

    Raises:
        ChildProcessError: if it crashes or runs out of time.
    """
    reading, writing = os.pipe()
    with open(reading, "rb") as answer, open(writing, "wb") as reply:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # The child needs no MPI thread.
            child = os.fork()
        if child == 0:
            _serve(work, size, reply)
        try:
            reply.close()
            result, failure = pickle.load(answer)
        except (EOFError, pickle.UnpicklingError):
            result = None
            failure = ChildProcessError("the library crashed or ran out of time")
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if failure:
        raise failure
    return result


def _serve(work: Callable[[], object], size: int | None, reply: IO[bytes]) -> NoReturn:
    try:
        faulthandler.disable()
        for name in _FATAL:  # The handlers of MPI and PETSc would end the whole job.
            signal.signal(getattr(signal, name), signal.SIG_DFL)
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        _limit(resource.RLIMIT_CORE, 0)
        memory = available_memory()
        if size is not None:
            _limit(resource.RLIMIT_CPU, _BASE_SECONDS + size // _BYTES_PER_SECOND)
            memory = min(memory, _BASE_MEMORY + _MEMORY_PER_BYTE * size)
        used = psutil.Process().memory_info()
        _limit(resource.RLIMIT_DATA, getattr(used, "data", used.vms) + memory)
        try:
            outcome: tuple = work(), None
        except Exception as error:
            outcome = None, error
        pickle.dump(outcome, reply, pickle.HIGHEST_PROTOCOL)
        reply.flush()
    finally:
        os._exit(0)


def _limit(kind: int, value: int) -> None:
    soft, hard = resource.getrlimit(kind)
    if soft == resource.RLIM_INFINITY or value < soft:
        resource.setrlimit(kind, (value, hard))
