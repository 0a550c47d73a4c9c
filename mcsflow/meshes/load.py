"""Loading a user's mesh file."""

import os
import warnings

from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from mcsflow.common.parallel import on_root
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.read import read_mesh


def load_mesh(
    path: str | os.PathLike, *, scale: float = 1.0, comm: MPI.Comm = COMM_WORLD
) -> MeshGeometry:
    """Read a tetrahedral mesh with the tags and names of its boundaries and volumes.

    Collective. Rank 0 reads the file; errors and warnings reach every rank.

    Args:
        path: a Gmsh, Netgen, XDMF, VTK, Medit, Exodus or Abaqus file, known by its ending.
        scale: the factor on all coordinates, such as 1e-3 for a mesh drawn in millimetres.
        comm: the ranks that share the mesh.

    Raises:
        InputError: if the file cannot be read, or holds no sound mesh of tetrahedra.
    """
    data, messages = on_root(comm, lambda: read_mesh(path, scale)) or (None, [])
    for message in comm.bcast(messages):
        warnings.warn(message, stacklevel=2)
    return build_mesh(data, comm)
