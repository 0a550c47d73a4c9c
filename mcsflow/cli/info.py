"""`mcsflow info` lists a mesh, and draws its boundaries."""

from argparse import Namespace

from mpi4py import MPI

from mcsflow.cli.inputs import chosen_mesh
from mcsflow.common.files import writable
from mcsflow.common.parallel import on_root
from mcsflow.meshes.info import mesh_info
from mcsflow.output import figures
from mcsflow.output.boundaries import draw_boundaries


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    pictures = on_root(comm, lambda: [writable(p, figures.ENDINGS) for p in arguments.output])
    mesh = chosen_mesh(arguments, comm)
    text = mesh_info(mesh)
    if comm.rank == 0:
        print(text, flush=True)
    for path in comm.bcast(pictures):
        draw_boundaries(mesh, path)
