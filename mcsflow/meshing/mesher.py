"""The program that meshes a geometry. It reads a pickled `Job` from its standard input.

a CAD part     `cad.py` lets Gmsh mesh its faces, and without layers its volume too
a surface      `surfaces.py` repairs it, caps its openings, and lets Mmg remesh it
then           `layers.py` grows the layers, and `filling.py` lets Gmsh fill the rest
"""

import pickle
import sys

import numpy as np

from mcsflow.meshes.files import SURFACES
from mcsflow.meshes.tags import resolve
from mcsflow.meshing import gmsh_model
from mcsflow.meshing.cad import Part
from mcsflow.meshing.filling import Boundary, write_filled
from mcsflow.meshing.job import Job
from mcsflow.meshing.layers import grow, usual_heights
from mcsflow.meshing.regions import Box
from mcsflow.meshing.request import Request
from mcsflow.meshing.sizes import count_cells
from mcsflow.meshing.surfaces import surface_boundary

SECONDS_PER_CELL = 5e-3
"""The time allowed for each cell expected. It is ample, since curvature adds more cells."""


def main(job: Job) -> None:
    """Write the job's mesh, or report why there is none."""
    job.attempt(lambda: _mesh(job), "Check that Gmsh works.")


def _mesh(job: Job) -> None:
    gmsh_model.start()
    request = job.request
    if job.source.suffix.lower() in SURFACES:
        boundary = surface_boundary(job)
        volume = boundary.surface.volume
    else:
        part = Part(job)
        volume = part.volume
        if not request.layers:
            _begin_filling(
                job, count_cells(part.sizes, volume, part.bounds, part.triangle_count, 0)
            )
            part.write_filled(request.curved, job.target)
            return
        boundary = part.boundary(request.curved)
    surface = boundary.surface
    bounds = Box(surface.points.min(axis=0), surface.points.max(axis=0))
    triangles = len(surface.triangles)
    _begin_filling(job, count_cells(boundary.sizes, volume, bounds, triangles, request.layers))
    layers = grow(surface, _walls(boundary, request), usual_heights(request.layers))
    write_filled(boundary, layers, job.target)


def _begin_filling(job: Job, cells: float) -> None:
    cure = "Check that its faces do not cross, or try a smaller size."
    job.begin("filling it", cure, SECONDS_PER_CELL * cells)


def _walls(boundary: Boundary, request: Request) -> list[int]:
    """Return the tags of the faces that get layers."""
    outer = boundary.outer_faces
    if not request.layers:
        return []
    if request.walls is None:
        return [boundary.names["wall"]] if boundary.names else outer
    interfaces = np.setdiff1d(boundary.surface.faces, outer).tolist()
    return list(map(int, resolve(request.walls, outer, boundary.names, interior=interfaces)))


if __name__ == "__main__":
    main(pickle.load(sys.stdin.buffer))
