"""Ctrl-C at a point where all ranks can stop, and PETSc is left in order."""

import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

from mpi4py import MPI


class Interrupts:
    """A context in which an exception from a signal handler waits for the next `check`.

    Raised inside PETSc, it would arrive as a PETSc error, on one rank, and leave vectors locked.
    A second such exception does not wait.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.caught: BaseException | None = None
        self.handlers: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    self.handlers[number] = signal.signal(number, partial(self._catch, handler))
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        if self.caught:
            raise self.caught from None

    def _catch(self, handler: Callable, number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            if self.caught:
                raise
            self.caught = error

    def pending(self) -> bool:
        """Whether any rank has been interrupted. Collective."""
        if self.comm.allreduce(self.caught is not None):
            self.caught = self.caught or KeyboardInterrupt()
            return True
        return False

    def check(self) -> None:
        """Stop on all ranks if any has been interrupted. Collective."""
        if self.pending():
            raise KeyboardInterrupt
