"""Deferring Ctrl-C and SIGTERM to a point where all ranks can stop and PETSc is left in order."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any, NoReturn

from mpi4py import MPI


class Terminated(KeyboardInterrupt):
    """The process has been asked to stop by SIGTERM, as Slurm does at a job's time limit."""


class Interrupts:
    """A context in which an exception from a signal handler waits for the next `check`.

    Raised inside PETSc, it would arrive as a PETSc error, on one rank, and leave vectors locked.
    A second such exception does not wait, unless it is `Terminated`: a rank may well get SIGTERM
    twice, from the batch system and from mpiexec.

    Contexts nest. An inner one sees what the outer one has caught, and raises only what all ranks
    have agreed on, so no signal can stop one rank alone until the outermost is left.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._caught: list[BaseException] = []  # on this rank; nested contexts share the list
        self._agreed: BaseException | None = None
        self._handlers: dict[Any, Any] = {}
        self._is_nested = False

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                handler = signal.getsignal(number)
                if isinstance(handler, Interrupts):
                    self._caught = handler._caught
                    self._is_nested = True
                elif callable(handler):
                    self._handlers[number] = handler
            for number in self._handlers:
                signal.signal(number, self)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._caught and (self._agreed or not self._is_nested):
            raise self._caught.pop() from None
        if self._agreed:
            raise self._agreed from None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        """Run the signal's own handler, and keep its exception."""
        try:
            self._handlers[number](number, frame)
        except BaseException as error:
            if not self._caught:
                self._caught.append(error)
            elif not isinstance(error, Terminated):
                raise

    def pending(self) -> bool:
        """Tell whether any rank has been interrupted. Collective."""
        mine = [isinstance(error, Terminated) for error in self._caught]
        if found := self.comm.allreduce(mine):
            self._agreed = Terminated() if any(found) else KeyboardInterrupt()
        return self._agreed is not None

    def check(self) -> None:
        """Stop on all ranks if any has been interrupted. Collective."""
        if self.pending():
            raise KeyboardInterrupt


@contextmanager
def stopping_in_order(comm: MPI.Comm) -> Iterator[None]:
    """Defer Ctrl-C and SIGTERM to the next `check` of any `Interrupts` inside the block."""

    def terminate(number: int, frame: FrameType | None) -> NoReturn:
        raise Terminated

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, terminate)
            # A handler that was set from C, as PETSc's is, cannot be put back.
            stack.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)
        with Interrupts(comm):
            yield
