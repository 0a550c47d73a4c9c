"""What the stages of one solve or time step share: its clock, its count and Ctrl-C."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from mpi4py import MPI
from pyadjoint import stop_annotating

from mcsflow.backend.lifetimes import collect
from mcsflow.backend.progress import phase
from mcsflow.common.interrupts import Interrupts


class Task:
    """One call of `solve`, or one time step.

    Attributes:
        interrupted: tells whether any rank has been asked to stop. It is collective.
        level: the logging level of the phases.
        phases: the seconds of each phase so far.
        iterations: the Krylov iterations so far, of failed solves too.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        interrupted: Callable[[], bool] = lambda: False,
        level: int = logging.INFO,
    ) -> None:
        self.comm = comm
        self.interrupted = interrupted
        self.level = level
        self.phases: dict[str, float] = {}
        self.iterations = 0

    def phase(self, name: str, quiet: bool = False) -> AbstractContextManager[None]:
        return phase(self.comm, name, self.phases, logging.DEBUG if quiet else self.level)

    def count(self, iterations: int) -> None:
        self.iterations += iterations


@contextmanager
def running(comm: MPI.Comm, level: int = logging.INFO) -> Iterator[Task]:
    """A task off pyadjoint's tape, which Ctrl-C stops on all ranks together. Collective."""
    with Interrupts(comm) as interrupts, stop_annotating():
        yield Task(comm, interrupts.pending, level)
        collect(comm)
        interrupts.check()
