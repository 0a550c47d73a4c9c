"""From a file of any supported format to clean arrays, on one rank and without Firedrake."""

import dataclasses
import math
import os
from collections.abc import Callable
from importlib import import_module
from numbers import Real
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.clean import clean
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.formats.raw import RawMesh
from mcsflow.meshes.formats.source import damaged

ENDINGS = {
    "gmsh": (".msh", ".msh2", ".msh22", ".msh4", ".msh40", ".msh41", ".gmsh"),
    "netgen": (".vol",),
    "xdmf": (".xdmf", ".xmf"),
    "vtk": (".vtu", ".vtk"),
    "medit": (".mesh", ".meshb"),
    "exodus": (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    "abaqus": (".inp",),
}
"""The file endings of each format. The module `formats.<format>` has its reader."""

EXTENTS = (1e-30, 1e30)
"""The sizes of domain for which powers of the cell size stay well inside floating point."""


def read_mesh(path: str | os.PathLike, scale: float = 1.0) -> tuple[MeshData, list[str]]:
    """The cleaned mesh in a file, and the warnings that the user should see."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_mesh needs the path of a file, not a {type(path).__name__}.")
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise InputError(
            f"scale must be a positive, finite number, not {scale!r}. "
            "For a mesh in millimetres and a flow in metres, use 1e-3."
        )
    try:
        raw, data = _read(Path(path).expanduser())
        data = _scaled(data, float(scale))
    except InputError as error:
        raise InputError(f"Cannot load the mesh {os.fspath(path)}. {error}") from error.__cause__
    return data, [f"{os.fspath(path)}: {warning}" for warning in dict.fromkeys(raw.warnings)]


def _read(path: Path) -> tuple[RawMesh, MeshData]:
    if os.path.isdir(path):
        raise InputError("It is a directory. Give the path of a mesh file.")
    if not os.path.isfile(path):
        raise InputError(f"There is no such file. Relative paths start at {Path.cwd()}.")
    if path.stat().st_size == 0:
        raise InputError("The file is empty. Copy or export it again.")
    reader = _reader(path)
    try:
        raw = reader(path)
        return raw, clean(raw)
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("It does not fit in memory. Use a coarser mesh.") from error
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{error.strerror}: {error.filename}. Make it readable.") from error
    except Exception as error:  # XML, HDF5, netCDF, zlib and meshio each fail in their own ways.
        detail = ": ".join(filter(None, (type(error).__name__, str(error)[:200].rstrip("."))))
        raise damaged(f"It is not a valid {_ending(path)} file ({detail})") from error


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    """The reader for a file's ending, imported late since some bring large libraries."""
    for name, endings in ENDINGS.items():
        if _ending(path) in endings:
            return getattr(import_module(f"mcsflow.meshes.formats.{name}"), f"read_{name}")
    if _ending(path) in (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".stl"):
        raise InputError(f"It is a geometry, not a volume mesh. Mesh it: gmsh -3 {path.name}")
    known = ", ".join(ending for endings in ENDINGS.values() for ending in endings)
    raise InputError(
        f"The ending {_ending(path)!r} is none of {known}. Rename the file, "
        "or convert it with Gmsh or `meshio convert`."
    )


def _scaled(data: MeshData, scale: float) -> MeshData:
    extent = scale * float(np.ptp(data.points, axis=0).max())
    if not EXTENTS[0] <= extent <= EXTENTS[1]:
        raise InputError(
            f"With scale={scale:g} it is {extent:g} across. Choose a scale that brings this "
            f"between {EXTENTS[0]:g} and {EXTENTS[1]:g}."
        )
    return dataclasses.replace(data, points=scale * data.points)
