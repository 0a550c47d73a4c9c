"""The command `mcsflow`. Firedrake is loaded only once the arguments are known to be sound."""

import io
import logging
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module

from mcsflow.cli.arguments import parse
from mcsflow.common.errors import ConvergenceError, InputError

__all__ = ["main"]

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 1 if a solve does not converge, or 2 for bad input."""
    first = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
    try:
        with _silent_unless(first):
            arguments = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        # If another rank failed, mpiexec could end the first before it has said why.
        return int(stop.code or 0) if first else 0
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        return _status_after(signal.SIGINT)
    except BrokenPipeError:  # as under `| head`; Python would report it again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _status_after(signal.SIGPIPE)


def _status_after(number: signal.Signals) -> int:
    """Return the status that a shell reports for a process that this signal has ended."""
    return 128 + number


def _run(arguments: Namespace) -> int:
    # PETSc takes its options from sys.argv when Firedrake is first imported.
    ours = sys.argv
    sys.argv = ["mcsflow", *arguments.petsc_argv]
    try:
        comm = import_module("firedrake").COMM_WORLD
    finally:
        sys.argv = ours
    command = import_module(f"{__name__}.{arguments.command}")
    interrupts = import_module("mcsflow.common.interrupts")
    try:
        with _reporting(comm.rank == 0):
            command.run(arguments, comm)
    except interrupts.Terminated:
        return _status_after(signal.SIGTERM)
    except (InputError, ConvergenceError) as error:
        if comm.rank == 0:
            print(f"mcsflow: error: {error}", file=sys.stderr, flush=True)
        comm.barrier()
        return 2 if isinstance(error, InputError) else 1
    return 0


@contextmanager
def _silent_unless(speaking: bool) -> Iterator[None]:
    with ExitStack() as stack:
        if not speaking:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield


@contextmanager
def _reporting(speaking: bool) -> Iterator[None]:
    """Send progress and warnings to stderr, as plain lines."""
    log = logging.getLogger("mcsflow")
    handler = logging.StreamHandler(sys.stderr) if speaking else logging.NullHandler()
    handler.setFormatter(logging.Formatter("mcsflow: %(message)s"))
    level = log.level
    propagate = log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
