"""Meshing CAD files and STL surfaces with Gmsh, on one rank."""

import math
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path, replacing
from mcsflow.meshes.checks import check_size
from mcsflow.meshes.contained import contained
from mcsflow.meshes.creases import SIDES, area_vectors, neighbours, patches, turns
from mcsflow.meshes.files import GEOMETRIES, check_file, leading
from mcsflow.meshes.read import check_angle, check_positive

CREASE = 40.0
CELLS_ROUND_A_CIRCLE = 24
FINEST = 1 / 20
"""Curvature makes cells no smaller than this share of the size."""

_CELLS_IN_A_CUBE = 4.5  # whose side is the size, as Gmsh makes them
_TRIANGLE, _TETRAHEDRON = 2, 4  # Gmsh's element types
_SEWING = (1e-6, 1e-5, 1e-4, 1e-3)  # tolerances, over the size of the geometry

Faces = tuple[list[list[int]], float]
"""Gmsh's surfaces for each face, and the volume within them."""


def write_mesh(path: FilePath, size: float, split: float, target: Path) -> None:
    """Mesh a geometry as `mesh_geometry` says, and write a .msh file."""
    check_positive("size", size, "It is the length of the cells' edges, in the file's units.")
    check_angle(split)
    source = as_path(path)
    with leading(f"Cannot mesh {os.fspath(path)}."), tempfile.TemporaryDirectory() as folder:
        check_file(source)
        if source.suffix.lower() not in GEOMETRIES:
            raise InputError(
                f"Its ending is none of {', '.join(GEOMETRIES)}. If it is a mesh already, use "
                "load_mesh or `mcsflow info`."
            )
        gmsh, draft = _import_gmsh(), Path(folder, "mesh.msh")
        try:
            # OpenCASCADE reads some damaged files for ever, so it first tries with a time limit.
            contained(lambda: _start(gmsh, source), 10 * source.stat().st_size)
            contained(lambda: _mesh(gmsh, source, float(size), float(split), draft))
        except InputError:
            raise
        except Exception as error:  # Gmsh raises no other kind.
            raise InputError(
                f"Gmsh failed: {str(error).rstrip('.')}. Check that the file is whole, export the "
                "solid as a STEP file, or try a smaller size."
            ) from error
        with draft.open("rb") as mesh, replacing(target) as file:
            shutil.copyfileobj(mesh, file)


def _import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"That needs Gmsh ({error}). Install it with `pip install gmsh`. On Debian it also "
            "needs `apt install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1`."
        ) from error
    return gmsh


def _start(gmsh: Any, source: Path) -> None:
    if gmsh.isInitialized():  # The caller's own session stays as it is, in the parent process.
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", CELLS_ROUND_A_CIRCLE)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    _import(gmsh, source)


def _import(gmsh: Any, source: Path) -> None:
    gmsh.clear()
    if source.suffix.lower() == ".stl":
        gmsh.merge(str(source))
    else:
        gmsh.model.occ.importShapes(str(source))
        gmsh.model.occ.synchronize()
    if not gmsh.model.getEntities(2):
        raise InputError("It has no faces. Check that the file is whole, and export a solid.")


def _mesh(gmsh: Any, source: Path, size: float, split: float, target: Path) -> None:
    _start(gmsh, source)
    model = gmsh.model
    if source.suffix.lower() == ".stl":
        faces, volume = _from_triangles(gmsh, split)
    elif model.getEntities(3):
        faces, volume = _from_solids(model)
    else:
        faces, volume = _from_loose_faces(gmsh, source, size)
    with leading(f"The size {size:g} is too small for its volume of {volume:.3g}."):
        check_size(int(min(_CELLS_IN_A_CUBE * volume / size / size / size, 1e18)))
    solids = [tag for _, tag in model.getEntities(3)]
    for dimension, groups in ((2, faces), (3, [[solid] for solid in solids])):
        for tag, entities in enumerate(groups, start=1):
            model.addPhysicalGroup(dimension, entities, tag)
    _generate(gmsh, 3, size)
    if not all(len(model.mesh.getElementsByType(_TETRAHEDRON, solid)[0]) for solid in solids):
        raise RuntimeError("a solid got no cells")
    gmsh.write(str(target))


def _generate(gmsh: Any, dimension: int, size: float) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", FINEST * size)
    gmsh.model.mesh.generate(dimension)


def _from_solids(model: Any) -> Faces:
    """Let solids that touch share their interface."""
    if len(model.getEntities(3)) > 1:
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
    solids = model.getEntities(3)
    faces = sorted({tag for _, tag in model.getBoundary(solids, False, False)})
    return [[face] for face in faces], sum(abs(model.occ.getMass(*solid)) for solid in solids)


def _from_loose_faces(gmsh: Any, source: Path, size: float) -> Faces:
    """Sew faces, as IGES has them, with the least tolerance that closes a rough mesh of them."""
    model = gmsh.model
    extent = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
    rough = max(size, extent / 20)
    for tolerance in _SEWING:
        _import(gmsh, source)
        # OpenCASCADE's own solids would fill any cavity.
        model.occ.healShapes(tolerance=tolerance * extent, makeSolids=False)
        model.occ.synchronize()
        _generate(gmsh, 2, rough)
        if not _loose_sides(triangles := _triangles(model, -1)[0]):
            break
    _check_closed(triangles)
    _enclose(model)
    _generate(gmsh, 3, rough)
    cells = model.mesh.getElementsByType(_TETRAHEDRON)[0]
    volume = model.mesh.getElementQualities(cells, "volume").sum()
    model.mesh.clear()
    return [[tag] for _, tag in model.getEntities(2)], volume


def _loose_sides(triangles: np.ndarray) -> int:
    return triangles.size - neighbours(triangles).size


def _check_closed(triangles: np.ndarray) -> None:
    if count := _loose_sides(triangles):
        raise InputError(
            f"Its faces do not enclose one volume: {count:,} sides of triangles have no neighbour, "
            "or several. Cap the openings, or export the solids as a STEP file."
        )


def _enclose(model: Any) -> None:
    """Make the solid that all surfaces bound together."""
    model.geo.addVolume([model.geo.addSurfaceLoop([tag for _, tag in model.getEntities(2)])])
    model.geo.synchronize()


def _from_triangles(gmsh: Any, split: float) -> Faces:
    """Make a face of each smooth patch."""
    model = gmsh.model
    triangles, corners = _triangles(model, -1)
    _check_closed(triangles)
    patch, centres = patches(triangles, corners, split), corners.mean(axis=1)
    volume = abs(np.sum(area_vectors(corners) * (centres - centres[0]))) / 3
    # Gmsh would take the creases for curvature, and make all cells small.
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)
    sizes = 2 * np.pi / CELLS_ROUND_A_CIRCLE * _radii(triangles, corners, patch)
    # Gmsh cuts the patches further, until it can map each piece to a plane.
    model.mesh.classifySurfaces(math.radians(split), True, True, math.radians(split))
    model.mesh.createGeometry()
    tree, pieces = KDTree(centres), {}
    faces: dict[int, list[int]] = {}
    for _, surface in model.getEntities(2):
        own = tree.query(_triangles(model, surface)[1].mean(axis=1))[1]
        faces.setdefault(int(np.bincount(patch[own]).argmax()), []).append(surface)
        pieces[surface] = KDTree(centres[own]), sizes[own]
    beside = {(1, tag): model.getAdjacencies(1, tag)[0] for _, tag in model.getEntities(1)}
    beside |= {(2, surface): [surface] for surface in pieces}

    def size_at(dimension: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        near = (pieces[surface] for surface in beside.get((dimension, tag), ()))
        return min([size, *(wanted[tree.query((x, y, z))[1]] for tree, wanted in near)])

    model.mesh.setSizeCallback(size_at)
    _enclose(model)
    return [faces[number] for number in sorted(faces)], volume


def _radii(triangles: np.ndarray, corners: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """Each triangle's least radius of curvature, from the turns to its neighbours in its patch."""
    sides = neighbours(triangles)
    sides = sides[np.ptp(patch[sides // 3], axis=1) == 0]
    links, vectors = sides // 3, area_vectors(corners)
    lengths = np.linalg.norm(np.diff(corners[:, SIDES], axis=2), axis=3).ravel()[sides[:, 0]]
    widths = np.linalg.norm(vectors, axis=1)[links].sum(axis=1) / lengths
    radii = np.full(len(triangles), np.inf)
    np.minimum.at(radii, links, (widths / turns(vectors, links).clip(1e-12))[:, None])
    return radii


def _triangles(model: Any, surface: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of a surface's triangles, and their positions. The surface -1 is all of them."""
    nodes, positions, _ = model.mesh.getNodesByElementType(_TRIANGLE, surface, False)
    return nodes.astype(np.int64).reshape(-1, 3), positions.reshape(-1, 3, 3)
