"""`mcsflow mesh` fills a geometry with tetrahedra."""

from argparse import Namespace

from mpi4py import MPI

from mcsflow.backend.progress import log
from mcsflow.common.files import writable
from mcsflow.common.parallel import on_root
from mcsflow.meshes.geometry import CREASE, write_mesh
from mcsflow.meshes.info import mesh_info
from mcsflow.meshes.load import load_mesh


def run(arguments: Namespace, comm: MPI.Comm) -> None:
    target = comm.bcast(on_root(comm, lambda: writable(arguments.output, (".msh",))))
    split = CREASE if arguments.split is None else arguments.split
    log.info("meshing %s", arguments.geometry)
    on_root(
        comm,
        lambda: write_mesh(arguments.geometry, arguments.size, split, target, arguments.curved),
    )
    text = mesh_info(load_mesh(target, curved=arguments.curved, comm=comm))
    if comm.rank == 0:
        print(text, flush=True)
