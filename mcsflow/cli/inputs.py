"""The mesh that a command's arguments ask for, and the files that it is read from."""

import os
from argparse import Namespace
from pathlib import Path

from firedrake import MeshGeometry
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.files import as_path
from mcsflow.meshes.load import load_mesh


def chosen_mesh(arguments: Namespace, comm: MPI.Comm) -> MeshGeometry:
    volumes = [key.strip() for word in arguments.volume for key in word.split(",")]
    return load_mesh(
        arguments.mesh,
        scale=arguments.scale,
        boundaries=arguments.boundaries,
        volume=volumes or None,
        split=arguments.split,
        periodic=arguments.periodic,
        curved=arguments.curved,
        comm=comm,
    )


def check_not_input(target: Path, arguments: Namespace) -> None:
    """Refuse to write over the mesh, its tags, or a table."""
    for _, rate in getattr(arguments, "inflow", []):
        if isinstance(rate, Path) and as_path(rate).resolve() == target.resolve():
            raise InputError(f"{target} is the table of an inflow: choose another name.")
    for source in map(as_path, (arguments.mesh, *arguments.boundaries)):
        if source.resolve() == target.resolve() or _holds_data_of(target, source):
            raise InputError(f"{target} holds the data of the mesh {source}: choose another name.")


def _holds_data_of(target: Path, mesh: Path) -> bool:
    """Whether `mesh` is an XDMF file whose arrays are in `target`, as pipe.xdmf's in pipe.h5."""
    return (
        mesh.suffix.lower() in (".xdmf", ".xmf")
        and os.path.isfile(mesh)
        and os.access(mesh, os.R_OK)
        and mesh.with_name(target.name).resolve() == target.resolve()
        and os.fsencode(f"{target.name}:") in mesh.read_bytes()
    )
