"""`mcsflow plot` draws a saved flow."""

from argparse import Namespace
from functools import partial

from mpi4py import MPI

from mcsflow.common.files import writable
from mcsflow.common.parallel import on_root
from mcsflow.flows.saved import load_flow
from mcsflow.output import figures

_CHOICES = ("normal", "through", "zoom", "limits", "log", "streamlines")


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    paths = on_root(comm, lambda: [writable(path, figures.ENDINGS) for path in arguments.output])
    flow = load_flow(arguments.flow, comm=comm)
    figure = flow.plot(arguments.field, **{name: getattr(arguments, name) for name in _CHOICES})
    for path in comm.bcast(paths):
        on_root(comm, partial(figures.save_figure, figure, path))
