"""Choosing the reader for a mesh file, and explaining its failures."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.abaqus_cards import included_files
from mcsflow.meshes.formats.raw import RawMesh
from mcsflow.meshes.formats.source import damaged

ENDINGS = {
    "gmsh.read_gmsh": (".msh", ".msh2", ".msh22", ".msh4", ".msh40", ".msh41", ".gmsh"),
    "fluent.read_case": (".cas",),
    "netgen.read_netgen": (".vol",),
    "xdmf.read_xdmf": (".xdmf", ".xmf"),
    "vtk.read_vtk": (".vtu", ".vtk", ".vtp"),
    "medit.read_medit": (".mesh", ".meshb"),
    "exodus.read_exodus": (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    "abaqus.read_abaqus": (".inp",),
    "med.read_med": (".med",),
    "dolfin.read_dolfin_h5": (".h5", ".hdf5"),
    "dolfin.read_dolfin_xml": (".xml",),
}
"""The file endings of each reader in `formats`. Some bring large libraries, so they load late."""

SURFACES = (".stl", ".vtp", ".ply", ".obj")
GEOMETRIES = (".step", ".stp", ".iges", ".igs", ".brep", *SURFACES)


def ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def check_file(path: Path) -> None:
    if os.path.isdir(path):
        raise InputError("It is a directory. Give the path of a file.")
    if not os.path.isfile(path):
        raise InputError(f"There is no such file. Relative paths start at {Path.cwd()}.")
    if path.stat().st_size == 0:
        raise InputError("The file is empty. Copy or export it again.")


def read_file(path: Path, mesh: RawMesh | None = None) -> RawMesh:
    """Read a mesh file, or a file of tags for `mesh`, with the reader for its ending."""
    check_file(path)
    name = next((name for name in ENDINGS if ending(path) in ENDINGS[name]), None)
    if name is None:
        raise InputError(_no_mesh(path))
    module, function = name.split(".")
    readers = import_module(f"mcsflow.meshes.formats.{module}")
    with explaining(path):
        if mesh and ending(path) == ".xml":
            return readers.read_dolfin_markers(path, mesh)
        return getattr(readers, function)(path)


def files_behind(path: Path) -> list[Path]:
    """List a mesh file and the files that it refers to. A fault in it is left to `read_file`."""
    with suppress(InputError), explaining(path):
        check_file(path)
        if ending(path) in ENDINGS["xdmf.read_xdmf"]:
            return [path, *import_module("mcsflow.meshes.formats.xdmf").data_files(path)]
        if ending(path) in ENDINGS["abaqus.read_abaqus"]:
            return included_files(path)
    return [path]


def _no_mesh(path: Path) -> str:
    source = shlex.quote(str(path))
    target = shlex.quote(f"{path.stem}.msh")
    if ending(path) in GEOMETRIES:
        return (
            "It is a geometry, not a volume mesh. Mesh it with cells of some size S: "
            f"mcsflow mesh {source} --size S -o {target}, or mesh_geometry(path, size=S)."
        )
    if ending(path) == ".geo":
        return f"It is a script for Gmsh, not a mesh. Run it: gmsh -3 {source}"
    known = ", ".join(ending for endings in ENDINGS.values() for ending in endings)
    return (
        f"The ending {ending(path)!r} is none of {known}. Rename the file, or convert it with "
        f"Gmsh: gmsh {source} -save -o {target}"
    )


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turn whatever a file's contents cause into an InputError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(
            "It does not fit in memory. Use a coarser mesh or, if the file is small, export it "
            "again."
        ) from error
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"{error.strerror}: {error.filename}. Make it readable.") from error
    except Exception as error:  # XML, HDF5, netCDF, zlib and VTK each fail in their own ways.
        detail = ": ".join(filter(None, (type(error).__name__, str(error)[:200].rstrip("."))))
        raise damaged(f"It is not a valid {ending(path)} file ({detail})") from error


@contextmanager
def leading(text: str) -> Iterator[None]:
    """Put `text` before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{text} {error}") from error.__cause__
