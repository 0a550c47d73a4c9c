"""Meshing CAD files and STL surfaces, on one rank.

Gmsh runs as a program of its own. It is optional, it can crash, and what it makes of a file can
depend on what else its process has loaded and done.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path, replacing
from mcsflow.meshes.files import GEOMETRIES, check_file, leading
from mcsflow.meshes.read import check_angle, check_flag, check_positive

CREASE = 40.0
"""The default angle, in degrees, above which an edge of an STL surface divides two faces."""


def write_mesh(
    path: FilePath, size: float, split: float, target: Path, curved: bool = False
) -> None:
    """Mesh a geometry as `mesh_geometry` says, and write a .msh file."""
    check_positive("size", size, "It is the length of the cells' edges, in the file's units.")
    check_angle(split)
    check_flag("curved", curved)
    source = as_path(path)
    with leading(f"Cannot mesh {os.fspath(path)}."), tempfile.TemporaryDirectory() as folder:
        check_file(source)
        if source.suffix.lower() not in GEOMETRIES:
            raise InputError(
                f"Its ending is none of {', '.join(GEOMETRIES)}. If it is a mesh already, use "
                "load_mesh or `mcsflow info`."
            )
        draft = Path(folder, "mesh.msh")
        order = 2 if curved else 1
        _run_mesher(*map(str, (source, float(size), float(split), draft, order)))
        with draft.open("rb") as mesh, replacing(target) as file:
            shutil.copyfileobj(mesh, file)


def _run_mesher(*arguments: str) -> None:
    done = subprocess.run(
        [sys.executable, "-P", "-m", "mcsflow.meshes.mesher", *arguments],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    if done.returncode == 1:  # The program failed at its imports.
        raise InputError(
            f"That needs Gmsh ({cause}). Install it with `pip install gmsh`. On Debian it also "
            "needs `apt install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1`."
        )
    if done.returncode == 2:
        raise InputError(cause)
    if done.returncode:
        raise InputError(
            "Gmsh crashed or ran out of memory. Export the solid as a STEP file, or try another "
            "size."
        )
