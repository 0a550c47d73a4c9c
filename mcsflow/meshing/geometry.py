"""`mesh_geometry`, which starts the mesher on one rank.

The mesher is a program of its own. Its libraries are optional, they can crash, and what Gmsh makes
of a file can depend on what else its process has loaded and done.
"""

import os
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, MeshGeometry
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path, replacing
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.files import GEOMETRIES, check_file, leading
from mcsflow.meshes.load import read_and_build
from mcsflow.meshes.read import check_scale, read_mesh
from mcsflow.meshing.job import GMSH, Job
from mcsflow.meshing.request import CREASE, PER_CIRCLE, Plane, Request


def mesh_geometry(
    path: FilePath,
    size: float,
    *,
    scale: float = 1.0,
    split: float = CREASE,
    curved: bool = False,
    layers: int = 0,
    walls: int | str | Sequence[int | str] | None = None,
    extend: float = 0.0,
    cut: Sequence[Plane] = (),
    refine: Mapping[Any, float] | None = None,
    across: float | None = None,
    per_circle: float = PER_CIRCLE,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Fill a geometry with tetrahedra. Collective; needs Gmsh, and Mmg for a surface.

    A CAD part or a closed surface gets a tag for each face. An open surface gets the boundaries
    "wall" and, by falling area, "opening_1", "opening_2", ... All lengths are before scaling.

    Args:
        path: the space that the fluid fills, as a STEP, IGES or BREP part, or as an STL, VTP, PLY
            or OBJ surface.
        size: the length of the cells' edges, where nothing below asks for shorter ones.
        scale: the factor on all coordinates.
        split: a surface keeps its creases over this angle, in degrees. They divide a closed
            surface into faces.
        curved: whether the cells follow curved faces, for order 2.
        layers: the number of thin layers of cells on the walls.
        walls: the faces that get layers. By default these are all but the openings.
        extend: the length of a straight tube on each opening, in its diameters.
        cut: planes (point, normal) that cut a surface open. Each cuts the vessel that is nearest
            to its point, and removes the part that its normal points to.
        refine: a smaller size for each of some faces, `Box`es and `Ball`s.
        across: the least number of cells across the local diameter.
        per_circle: the number of cells round a circle on curved faces, or 0 to ignore curvature.
        comm: the ranks that share the mesh.

    Raises:
        InputError: if the geometry cannot be meshed so. The message says where, if that is known.
    """

    def meshed() -> tuple[MeshData, list[str]]:
        check_scale(scale)
        request = Request(
            size, split, curved, layers, walls, extend, cut, refine, across, per_circle
        )
        with tempfile.TemporaryDirectory() as folder:
            target = Path(folder, "mesh.msh")
            messages = write_mesh(path, request, target)
            data, more = read_mesh(target, scale, curved=curved)
        return data, messages + more

    return read_and_build(comm, meshed)


def write_mesh(path: FilePath, request: Request, target: Path) -> list[str]:
    """Mesh a geometry into a .msh file, and return the warnings for the user."""
    source = as_path(path)
    with leading(f"Cannot mesh {os.fspath(path)}."), tempfile.TemporaryDirectory() as folder:
        check_file(source)
        if source.suffix.lower() not in GEOMETRIES:
            raise InputError(
                f"Its ending is none of {', '.join(GEOMETRIES)}. If it is a mesh already, use "
                "load_mesh or `mcsflow info`."
            )
        job = Job(source, request, Path(folder))
        job.run("mcsflow.meshing.mesher", GMSH)
        with job.target.open("rb") as mesh, replacing(target) as file:
            shutil.copyfileobj(mesh, file)
        return [f"{os.fspath(path)}: {warning}" for warning in job.reported("warning")]
