"""Meshing a STEP, IGES or BREP part by Gmsh, whole or only its faces."""

from dataclasses import replace
from pathlib import Path

import gmsh
import numpy as np
from gmsh import model

from mcsflow.common.errors import InputError
from mcsflow.meshes.creases import neighbours
from mcsflow.meshing.filling import Boundary
from mcsflow.meshing.gmsh_model import (
    QUADRATIC,
    TETRAHEDRON,
    TRIANGLE,
    clear,
    elements,
    set_options,
)
from mcsflow.meshing.job import Job
from mcsflow.meshing.regions import Box
from mcsflow.meshing.repair import point_inwards
from mcsflow.meshing.sizes import FINEST, count_cells, count_triangles, given_sizes, probed
from mcsflow.meshing.triangulation import Triangulation

SECONDS_PER_BYTE = 2e-5
SECONDS_PER_TRIANGLE = 3e-4
"""The time allowed for reading, and for each triangle if all had the finest size."""

LEAST_SCALED_JACOBIAN = 0.1
"""Curved cells with a lower one are close to inverted, so Gmsh optimises them."""

SEWING = (1e-6, 1e-5, 1e-4, 1e-3)
"""The tolerances for sewing loose faces, over the size of the geometry."""

TRIAL_CELLS_ACROSS = 20
"""The trial mesh that tests the sewing has about this many cells across at most, to stay cheap."""

CURE = "Check that the file is whole, export the solid as a STEP file, or try a smaller size."


class Part:
    """Gmsh's model of the file, with its faces meshed. Their tags count from 1, in its order."""

    def __init__(self, job: Job) -> None:
        request = job.request
        if request.cut or request.extend:
            raise InputError(
                "Only a triangulated surface can be cut or extended. Change the part in its CAD "
                "program, or export its wall as an STL file."
            )
        seconds = SECONDS_PER_BYTE * job.source.stat().st_size
        job.begin("reading it", CURE, seconds)
        _import(job.source, request.per_circle)
        if model.getEntities(3):
            self.volume = _join_solids()
        else:
            job.begin("sewing its faces", CURE, 100 * seconds)
            self.volume = _sew(job)
        solids = model.getEntities(3)
        self.entities = sorted({tag for _, tag in model.getBoundary(solids, False, False)})
        self.bounds = Box(*np.reshape(model.getBoundingBox(-1, -1), (2, 3)))
        tags = np.arange(len(self.entities)) + 1
        self.sizes = given_sizes(request, tags.tolist(), {})

        areas = np.array([model.occ.getMass(2, entity) for entity in self.entities])
        triangles = count_triangles(areas, self.sizes.on(tags))
        cells = count_cells(self.sizes, self.volume, self.bounds, triangles, request.layers)
        seconds += SECONDS_PER_TRIANGLE * (triangles / FINEST**2 + cells)
        job.begin("meshing its faces", CURE, seconds)
        self._mesh_faces()
        if request.across:
            trial = self.boundary(curved=False)
            outer = trial.surface.only(np.isin(trial.surface.faces, trial.outer_faces))
            self.sizes = probed(self.sizes, outer, outer, request.across)
            self._mesh_faces()

    def _mesh_faces(self) -> None:
        sizes = self.sizes
        finest = FINEST * sizes.largest
        given: dict[tuple[int, int], float] = {}  # for Gmsh's surfaces, curves and points
        for tag, size in sizes.faces.items():
            face = [(2, self.entities[tag - 1])]
            curves = model.getBoundary(face, False, False)
            for entity in face + curves + model.getBoundary(curves, False, False):
                given[entity] = min(size, given.get(entity, size))

        def size_at(dimension: int, tag: int, x: float, y: float, z: float, size: float) -> float:
            here = sizes.at(np.array([[x, y, z]]))[0]
            return min(max(size, finest), here, given.get((dimension, tag), here))

        model.mesh.clear()
        is_uniform = not (given or sizes.regions) and sizes.probes is None
        if not is_uniform:
            model.mesh.setSizeCallback(size_at)
        set_options(MeshSizeMax=sizes.largest, MeshSizeMin=finest if is_uniform else 0)
        model.mesh.generate(2)

    @property
    def triangle_count(self) -> int:
        return len(model.mesh.getElementsByType(TRIANGLE)[0])

    def boundary(self, curved: bool) -> Boundary:
        """Return the faces' triangles, for layers to grow on."""
        if curved:
            model.mesh.setOrder(2)
        points, nodes, entities = elements(QUADRATIC[TRIANGLE] if curved else TRIANGLE)
        surface = Triangulation(points, nodes[:, :3], np.searchsorted(self.entities, entities) + 1)
        if curved:
            middles = points[surface.sides].mean(axis=1).reshape(-1, 3, 3)
            surface = replace(surface, bulges=points[nodes[:, 3:]] - middles)
        surface = surface.only(np.isin(entities, self.entities) & (surface.areas > 0)).compact()
        solids = []
        is_inward = np.zeros(len(surface.triangles), bool)
        for solid in model.getEntities(3):
            own = {tag for _, tag in model.getBoundary([solid], False, False)}
            solids.append(sorted(self.entities.index(entity) + 1 for entity in own))
            is_own = np.isin(surface.faces, solids[-1])
            is_inward[is_own] = point_inwards(surface.only(is_own))
        return Boundary(surface.flipped(is_inward), solids, {}, self.sizes)

    def write_filled(self, curved: bool, target: Path) -> None:
        """Fill the solids without layers, and write the mesh."""
        solids = [tag for _, tag in model.getEntities(3)]
        for dimension, entities in ((2, self.entities), (3, solids)):
            for tag, entity in enumerate(entities, start=1):
                model.addPhysicalGroup(dimension, [entity], tag)
        model.mesh.generate(3)
        if not all(len(model.mesh.getElementsByType(TETRAHEDRON, solid)[0]) for solid in solids):
            raise RuntimeError("a solid got no cells")
        if curved:
            model.mesh.setOrder(2)
            cells = np.concatenate(model.mesh.getElements(3)[1])
            if model.mesh.getElementQualities(cells, "minSJ").min() < LEAST_SCALED_JACOBIAN:
                model.mesh.optimize("HighOrder")
        gmsh.write(str(target))


def _import(source: Path, per_circle: float) -> None:
    clear()
    set_options(MeshSizeFromCurvature=round(per_circle))
    model.occ.importShapes(str(source))
    model.occ.synchronize()
    if not model.getEntities(2):
        raise InputError("It has no faces. Check that the file is whole, and export a solid.")


def _join_solids() -> float:
    """Let solids that touch share their interface, and return the volume of all."""
    if len(model.getEntities(3)) > 1:
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
    return sum(abs(model.occ.getMass(*solid)) for solid in model.getEntities(3))


def _sew(job: Job) -> float:
    """Make a solid of loose faces, as IGES has them, and return its volume.

    They are sewn with the least tolerance that closes a rough mesh of them.
    """
    extent = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
    rough = max(job.request.size, extent / TRIAL_CELLS_ACROSS)
    set_options(MeshSizeMax=rough, MeshSizeMin=FINEST * rough)
    for tolerance in SEWING:
        _import(job.source, job.request.per_circle)
        # OpenCASCADE's own solids would fill any cavity.
        model.occ.healShapes(tolerance=tolerance * extent, makeSolids=False)
        model.occ.synchronize()
        model.mesh.generate(2)
        triangles = elements(TRIANGLE)[1]
        if not (loose := triangles.size - neighbours(triangles).size):
            break
    else:
        raise InputError(
            f"Its faces do not enclose one volume: {loose:,} sides of triangles have no neighbour, "
            "or several. Cap the openings, or export the solids as a STEP file."
        )
    model.geo.addVolume([model.geo.addSurfaceLoop([tag for _, tag in model.getEntities(2)])])
    model.geo.synchronize()
    model.mesh.generate(3)
    cells = model.mesh.getElementsByType(TETRAHEDRON)[0]
    return float(model.mesh.getElementQualities(cells, "volume").sum())
