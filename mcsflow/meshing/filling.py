"""Filling the core within the layers by Gmsh, and writing the whole mesh."""

from dataclasses import dataclass
from pathlib import Path

import gmsh
import numpy as np
from gmsh import model

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import check_cells, locate
from mcsflow.meshes.facets import all_facets, among, single
from mcsflow.meshes.files import leading
from mcsflow.meshing.curving import with_edge_nodes
from mcsflow.meshing.gmsh_model import (
    QUADRATIC,
    TETRAHEDRON,
    TRIANGLE,
    clear,
    elements,
    set_options,
)
from mcsflow.meshing.layers import Layers
from mcsflow.meshing.sizes import Sizes
from mcsflow.meshing.triangulation import Triangulation


@dataclass(frozen=True, eq=False)
class Boundary:
    """The final triangles of a geometry's faces, and what they bound.

    Attributes:
        surface: the triangles. Those between two solids have either orientation.
        solids: the tags of each solid's faces.
        names: the tags of the faces that have a name.
        sizes: the sizes that are wanted within.
    """

    surface: Triangulation
    solids: list[list[int]]
    names: dict[str, int]
    sizes: Sizes

    @property
    def outer_faces(self) -> list[int]:
        """The tags of the faces that are no interface."""
        return np.flatnonzero(np.bincount(np.concatenate(self.solids)) == 1).tolist()


def write_filled(boundary: Boundary, layers: Layers, target: Path) -> None:
    points, cells, solids = fill(boundary, layers)
    solid_of = np.zeros(boundary.surface.faces.max() + 1, np.int64)
    for solid, faces in enumerate(boundary.solids, start=1):
        solid_of[faces] = solid
    cells = np.vstack([cells, layers.cells])
    solids = np.append(solids, solid_of[layers.walls])
    is_reversed = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[is_reversed] = cells[is_reversed][:, [1, 0, 2, 3]]
    triangles = layers.boundary.triangles
    check_fit(points, cells, triangles)
    with leading("Its faces are too sharply folded for a sound mesh."):
        check_cells(points, cells)

    kinds = [TRIANGLE, TETRAHEDRON]
    if boundary.surface.bulges is not None:
        points, triangles, cells = with_edge_nodes(boundary.surface, layers, points, cells)
        kinds = [QUADRATIC[kind] for kind in kinds]
    clear()
    _add(points, 3, kinds[1], cells, solids)
    _add(points[:0], 2, kinds[0], triangles, layers.boundary.faces)
    names = {(2, tag): name for name, tag in boundary.names.items()}
    for dimension, tag in model.getEntities():
        model.addPhysicalGroup(dimension, [tag], tag, names.get((dimension, tag), ""))
    gmsh.write(str(target))


def _add(
    points: np.ndarray, dimension: int, kind: int, nodes: np.ndarray, tags: np.ndarray
) -> None:
    """Give Gmsh an entity for each tag, with its elements. The first one holds the points."""
    for tag in np.unique(tags).tolist():
        model.addDiscreteEntity(dimension, tag)
        if tag == tags.min() and len(points):
            model.mesh.addNodes(dimension, tag, np.arange(len(points)) + 1, points.ravel())
        model.mesh.addElementsByType(tag, kind, [], nodes[tags == tag].ravel() + 1)


def fill(boundary: Boundary, layers: Layers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the layers' points followed by new ones, the core's cells, and the solid of each."""
    core = layers.core
    clear()
    _add(core.points, 2, TRIANGLE, core.triangles, core.faces)
    for solid, faces in enumerate(boundary.solids, start=1):
        model.geo.addVolume([model.geo.addSurfaceLoop(faces)], solid)
    model.geo.synchronize()
    # The sizes on the faces spread inwards by themselves. Only the regions need to be asked.
    inner = Sizes(boundary.sizes.largest, {}, boundary.sizes.regions)
    if inner.regions:
        model.mesh.setSizeCallback(lambda _, __, x, y, z, ___: inner.at(np.array([[x, y, z]]))[0])
    set_options(MeshSizeMin=0, MeshSizeMax=inner.largest, Renumber=0)
    model.mesh.generate(3)
    points, cells, solids = elements(TETRAHEDRON)
    known = layers.boundary.points
    count = len(core.points)
    cells[cells >= count] += len(known) - count
    return np.vstack([known, points[count:]]), cells, solids


def check_fit(points: np.ndarray, cells: np.ndarray, triangles: np.ndarray) -> None:
    """Refuse a mesh that has gaps: each triangle must be a facet, and no other facet be free."""
    facets = all_facets(cells)
    free = facets[single(facets)]
    wrong = np.vstack([free[~among(free, triangles)], triangles[~among(triangles, facets)]])
    if len(wrong):
        raise InputError(
            f"Gmsh's cells do not fit its faces at some triangles: {locate(points, wrong)}. "
            "Refine the mesh there, or try another size."
        )
