"""Loading a user's mesh file."""

import warnings
from collections.abc import Callable, Sequence

from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from mcsflow.common.files import FilePath
from mcsflow.common.parallel import on_root
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.read import read_mesh


def load_mesh(
    path: FilePath,
    *,
    scale: float = 1.0,
    boundaries: FilePath | Sequence[FilePath] | None = None,
    volume: int | str | Sequence[int | str] | None = None,
    split: float | None = None,
    periodic: bool = False,
    curved: bool = False,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Read a mesh with the tags and names of its boundaries and volumes.

    Collective. Rank 0 reads the file; errors and warnings reach every rank. Pyramids, prisms and
    hexahedra are split into tetrahedra.

    Args:
        path: a Gmsh, Netgen, XDMF, VTK, Medit, Exodus, Abaqus, Salome, DOLFIN or Fluent file, or
            a SimVascular folder.
        scale: the factor on all coordinates, such as 1e-3 for a mesh drawn in millimetres.
        boundaries: another file, or several, with the tags of this mesh's facets.
        volume: the tag or name of the volume to keep, or several. Interfaces become boundaries.
        split: an angle in degrees. The untagged boundary is cut at creases that are sharper, and
            each patch gets a new tag, from the smallest to the largest.
        periodic: whether to join the sides that a Gmsh or Netgen file identifies.
        curved: whether to keep the curves of second-order tetrahedra, for order 2.
        comm: the ranks that share the mesh.

    Raises:
        InputError: if the file cannot be read, or holds no sound mesh.
    """
    return read_and_build(
        comm,
        lambda: read_mesh(
            path,
            scale,
            boundaries=boundaries,
            volume=volume,
            split=split,
            periodic=periodic,
            curved=curved,
        ),
    )


def read_and_build(comm: MPI.Comm, read: Callable[[], tuple[MeshData, list[str]]]) -> MeshGeometry:
    """Call `read` on rank 0, pass its warnings to all ranks, and distribute its mesh."""
    data, messages = on_root(comm, read) or (None, [])
    for message in comm.bcast(messages):
        warnings.warn(message, stacklevel=3)
    return build_mesh(data, comm)
