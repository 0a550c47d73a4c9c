"""`mcsflow info`."""

from argparse import Namespace

from mpi4py import MPI

from mcsflow.meshes.info import mesh_info
from mcsflow.meshes.load import load_mesh


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    text = mesh_info(load_mesh(arguments.mesh, scale=arguments.scale, comm=comm))
    if comm.rank == 0:
        print(text, flush=True)
