"""The paper's meshes of the unit cube.

cube63.msh is Netgen 6.2.2204's mesh of `unit_cube` with maxh = 0.5. Its vertex order matters,
because it decides which diagonals refinement cuts.
"""

from numbers import Integral
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.checks import EDGES
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.read import read_mesh
from mcsflow.meshes.tags import Names

SIDES = {"x0": 1, "x1": 2, "y0": 3, "y1": 4, "z0": 5, "z1": 6}

# Bey's rule, on the vertices 0-3 and the midpoints 4-9 of EDGES.
_CHILDREN = [[int(v) for v in c] for c in "0456 4178 5729 6893 4568 4578 5689 5789".split()]  # noqa: SIM905


def mesh(level: int, comm: MPI.Comm = fd.COMM_WORLD, **mesh_options: Any) -> fd.MeshGeometry:
    """Return the mesh of 63 · 8^level cells, for a level from 0 to 5. Collective.

    The sides x = 0, x = 1, ..., z = 1 have the tags 1 to 6 and the names x0, x1, ..., z1.
    """
    if isinstance(level, bool) or not isinstance(level, Integral) or level not in range(6):
        raise InputError(f"The paper has no level {level!r}: its meshes are the levels 0 to 5.")
    return build_mesh(on_root(comm, lambda: mesh_data(level)), comm, **mesh_options)


def mesh_data(level: int) -> MeshData:
    """Return the arrays of a level's mesh, on the calling rank alone."""
    coarsest, _ = read_mesh(Path(__file__).with_name("cube63.msh"), 1.0)
    points = coarsest.points
    cells = coarsest.cells.astype(np.int64)
    for parent_level in range(level):
        if parent_level == 2:  # as Netgen did when the paper's meshes were made
            positive = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0
            cells[positive] = cells[positive][:, [0, 1, 3, 2]]
        points, cells = _refine(points, cells)
    facets = cells[:, OPPOSITE].reshape(-1, 3)
    sides = {}
    for tag in SIDES.values():
        axis, value = divmod(tag - 1, 2)
        sides[tag] = facets[(points[:, axis] == value)[facets].all(axis=1)]
    return MeshData(points, cells, sides, names=Names(dict(SIDES)))


def _refine(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each tetrahedron into eight by Bey's rule, and return the new points and cells."""
    ends = np.sort(cells[:, EDGES], axis=2)
    edges, which = np.unique(ends[..., 0] * len(points) + ends[..., 1], return_inverse=True)
    first, second = np.divmod(edges, len(points))
    nodes = np.hstack([cells, len(points) + which.reshape(-1, 6)])
    midpoints = (points[first] + points[second]) / 2
    return np.vstack([points, midpoints]), nodes[:, _CHILDREN].reshape(-1, 4)
