"""The mesh that a command's arguments ask for, and the files that it is read from."""

import itertools
import os
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from firedrake import MeshGeometry
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.files import as_path
from mcsflow.meshes.files import files_behind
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


def check_not_input(targets: Iterable[Path], arguments: Namespace) -> None:
    """Refuse to write over the mesh, its tags, a file that they refer to, or a table."""
    existing = [target for target in targets if os.path.exists(target)]
    if not existing:
        return
    tables = [as_path(rate) for _, rate in arguments.inflow if isinstance(rate, Path)]
    inputs = dict.fromkeys(tables, "is the table of an inflow")
    for source in map(as_path, (arguments.mesh, *arguments.boundaries)):
        inputs |= dict.fromkeys(files_behind(source), f"holds the data of the mesh {source}")
    for target, (path, role) in itertools.product(existing, inputs.items()):
        if os.path.exists(path) and target.samefile(path):
            raise InputError(f"{target} {role}: choose another name.")
