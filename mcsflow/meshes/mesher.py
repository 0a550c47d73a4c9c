"""The program that lets Gmsh mesh a geometry. Its arguments are those of `main`."""

import math
import sys
from pathlib import Path

import gmsh
import numpy as np
from gmsh import model
from scipy.spatial import KDTree

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import check_size
from mcsflow.meshes.contained import contained
from mcsflow.meshes.creases import SIDES, area_vectors, neighbours, patches, turns
from mcsflow.meshes.files import leading

CELLS_ROUND_A_CIRCLE = 24
"""Curvature refines to this many cells. A polygon of 24 sides has 98.9% of its circle's area."""

FINEST = 1 / 20
"""Curvature makes cells no smaller than this share of the size."""

# Gmsh puts about this many cells into a cube whose side is the size.
_CELLS_IN_A_CUBE = 4.5
# Curved cells with a lower scaled Jacobian are close to inverted, so Gmsh optimises them.
_LEAST_SCALED_JACOBIAN = 0.1
# The tolerances for sewing loose faces, over the size of the geometry.
_SEWING = (1e-6, 1e-5, 1e-4, 1e-3)
# The trial mesh that tests the sewing has about this many cells across at most, to stay cheap.
_TRIAL_CELLS_ACROSS = 20
# Gmsh's numbers for the element types.
_TRIANGLE = 2
_TETRAHEDRON = 4

Faces = tuple[list[list[int]], float]
"""Gmsh's surfaces for each face of the geometry, and the volume that they enclose."""


def main(source: str, size: str, split: str, target: str, order: str) -> int:
    """Mesh `source` into `target`. Return 0, or 2 with the cause as the last line of stderr."""
    try:
        # OpenCASCADE reads some damaged files for ever, so it first tries with a time limit.
        contained(lambda: _start(Path(source)), 10 * Path(source).stat().st_size)
        _mesh(Path(source), float(size), float(split), Path(target), int(order))
    except InputError as error:
        message = str(error)
    except Exception as error:  # Gmsh raises no other kind.
        message = (
            f"Gmsh failed: {str(error).rstrip('.')}. Check that the file is whole, export the "
            "solid as a STEP file, or try a smaller size."
        )
    else:
        return 0
    print("\n" + " ".join(message.split()), file=sys.stderr)
    return 2


def _start(source: Path) -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", CELLS_ROUND_A_CIRCLE)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    _import(source)


def _import(source: Path) -> None:
    gmsh.clear()
    if source.suffix.lower() == ".stl":
        gmsh.merge(str(source))
    else:
        model.occ.importShapes(str(source))
        model.occ.synchronize()
    if not model.getEntities(2):
        raise InputError("It has no faces. Check that the file is whole, and export a solid.")


def _mesh(source: Path, size: float, split: float, target: Path, order: int) -> None:
    _start(source)
    if source.suffix.lower() == ".stl":
        faces, volume = _from_triangles(split)
    elif model.getEntities(3):
        faces, volume = _from_solids()
    else:
        faces, volume = _from_loose_faces(source, size)
    with leading(f"The size {size:g} is too small for its volume of {volume:.3g}."):
        check_size(int(min(_CELLS_IN_A_CUBE * volume / size / size / size, 1e18)))
    solids = [tag for _, tag in model.getEntities(3)]
    for dimension, groups in ((2, faces), (3, [[solid] for solid in solids])):
        for tag, entities in enumerate(groups, start=1):
            model.addPhysicalGroup(dimension, entities, tag)
    _generate(3, size)
    if not all(len(model.mesh.getElementsByType(_TETRAHEDRON, solid)[0]) for solid in solids):
        raise RuntimeError("a solid got no cells")
    if order == 2:
        model.mesh.setOrder(2)
        cells = np.concatenate(model.mesh.getElements(3)[1])
        if model.mesh.getElementQualities(cells, "minSJ").min() < _LEAST_SCALED_JACOBIAN:
            model.mesh.optimize("HighOrder")
    gmsh.write(str(target))


def _generate(dimension: int, size: float) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", FINEST * size)
    model.mesh.generate(dimension)


def _from_solids() -> Faces:
    """Return the faces of the solids, after making those that touch share their interface."""
    if len(model.getEntities(3)) > 1:
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
    solids = model.getEntities(3)
    faces = sorted({tag for _, tag in model.getBoundary(solids, False, False)})
    return [[face] for face in faces], sum(abs(model.occ.getMass(*solid)) for solid in solids)


def _from_loose_faces(source: Path, size: float) -> Faces:
    """Sew faces, as IGES has them, with the least tolerance that closes a rough mesh of them."""
    extent = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
    rough = max(size, extent / _TRIAL_CELLS_ACROSS)
    for tolerance in _SEWING:
        _import(source)
        # OpenCASCADE's own solids would fill any cavity.
        model.occ.healShapes(tolerance=tolerance * extent, makeSolids=False)
        model.occ.synchronize()
        _generate(2, rough)
        if not _loose_sides(triangles := _triangles(-1)[0]):
            break
    _check_closed(triangles)
    _enclose()
    _generate(3, rough)
    cells = model.mesh.getElementsByType(_TETRAHEDRON)[0]
    volume = model.mesh.getElementQualities(cells, "volume").sum()
    model.mesh.clear()
    return [[tag] for _, tag in model.getEntities(2)], volume


def _loose_sides(triangles: np.ndarray) -> int:
    """Return how many sides of the triangles have no neighbour, or several."""
    return triangles.size - neighbours(triangles).size


def _check_closed(triangles: np.ndarray) -> None:
    if count := _loose_sides(triangles):
        raise InputError(
            f"Its faces do not enclose one volume: {count:,} sides of triangles have no neighbour, "
            "or several. Cap the openings, or export the solids as a STEP file."
        )


def _enclose() -> None:
    """Make the solid that all surfaces bound together."""
    model.geo.addVolume([model.geo.addSurfaceLoop([tag for _, tag in model.getEntities(2)])])
    model.geo.synchronize()


def _from_triangles(split: float) -> Faces:
    """Make a face of each smooth patch."""
    triangles, corners = _triangles(-1)
    _check_closed(triangles)
    patch = patches(triangles, corners, split)
    centres = corners.mean(axis=1)
    volume = abs(np.sum(area_vectors(corners) * (centres - centres[0]))) / 3
    # Gmsh would take the creases for curvature, and make all cells small.
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 0)
    sizes = 2 * np.pi / CELLS_ROUND_A_CIRCLE * _radii(triangles, corners, patch)
    # Gmsh cuts the patches further, until it can map each piece to a plane.
    model.mesh.classifySurfaces(math.radians(split), True, True, math.radians(split))
    model.mesh.createGeometry()
    tree = KDTree(centres)
    pieces = {}
    faces: dict[int, list[int]] = {}
    for _, surface in model.getEntities(2):
        own = tree.query(_triangles(surface)[1].mean(axis=1))[1]
        faces.setdefault(int(np.bincount(patch[own]).argmax()), []).append(surface)
        pieces[surface] = KDTree(centres[own]), sizes[own]
    beside = {(1, tag): model.getAdjacencies(1, tag)[0] for _, tag in model.getEntities(1)}
    beside |= {(2, surface): [surface] for surface in pieces}

    def size_at(dimension: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        near = (pieces[surface] for surface in beside.get((dimension, tag), ()))
        return min([size, *(wanted[tree.query((x, y, z))[1]] for tree, wanted in near)])

    model.mesh.setSizeCallback(size_at)
    _enclose()
    return [faces[number] for number in sorted(faces)], volume


def _radii(triangles: np.ndarray, corners: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """Return each triangle's least radius of curvature, from its neighbours in its patch.

    Across an edge of length l between the areas A and B, where the normal turns by θ, the radius is
    (A + B) / (l θ).
    """
    sides = neighbours(triangles)
    sides = sides[np.ptp(patch[sides // 3], axis=1) == 0]
    links = sides // 3
    vectors = area_vectors(corners)
    lengths = np.linalg.norm(np.diff(corners[:, SIDES], axis=2), axis=3).ravel()[sides[:, 0]]
    widths = np.linalg.norm(vectors, axis=1)[links].sum(axis=1) / lengths
    radii = np.full(len(triangles), np.inf)
    np.minimum.at(radii, links, (widths / turns(vectors, links).clip(1e-12))[:, None])
    return radii


def _triangles(surface: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and corners of a surface's triangles. The surface −1 means all."""
    nodes, positions, _ = model.mesh.getNodesByElementType(_TRIANGLE, surface, False)
    return nodes.astype(np.int64).reshape(-1, 3), positions.reshape(-1, 3, 3)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
