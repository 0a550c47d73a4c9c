"""How wide the domain is at each cell, and how far that cell is from the boundary.

Both follow, after Spalding, from the solution of −Δφ = 1 that is zero on the boundary:

    width = 2 √(|∇φ|² + 2φ),        distance = width / 2 − |∇φ|.

They are exact between parallel plates. In a round pipe the width falls from 0.71 diameters on the
axis to 0.5 at the wall.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.meshes.assembly import p1_laplacian
from mcsflow.meshes.nodes import Nodes

RTOL = 1e-10  # Cells are then classified alike on any number of ranks.


class Channel(NamedTuple):
    widths: np.ndarray
    distances: np.ndarray


def channel(
    vertices: Nodes, gradients: np.ndarray, volumes: np.ndarray, on_boundary: np.ndarray
) -> Channel:
    """Return both lengths on each owned cell. `on_boundary` marks the owned vertices. Collective.

    Towards a corner of the domain that width tends to zero, though the fluid passes freely beside
    it. So each cell takes the greatest width of the cells that it touches.
    """
    if not vertices.comm.allreduce(bool(on_boundary.any())):
        return Channel(np.full_like(volumes, np.inf), np.full_like(volumes, np.inf))
    free = vertices.with_halo(1.0 * ~on_boundary)[vertices.of_cells]
    matrix = p1_laplacian(vertices, gradients, volumes, free)
    solution, load = matrix.createVecs()
    load.array[:] = ~on_boundary * vertices.sums(volumes) / 4
    ksp = PETSc.KSP().create(vertices.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=RTOL, atol=0)
    ksp.solve(load, solution)  # If it stops short, φ is too small, which errs on the safe side.
    phi = vertices.with_halo(solution.array_r)[vertices.of_cells]
    for petsc_object in (ksp, matrix, solution, load):
        petsc_object.destroy()

    slopes = np.linalg.norm(np.einsum("cad,ca->cd", gradients, phi), axis=1)
    halves = np.sqrt(slopes**2 + 2 * np.maximum(phi.mean(axis=1), 0))
    greatest = vertices.with_halo(vertices.extremes(halves[:, None], MPI.MAX))
    return Channel(2 * greatest[vertices.of_cells].max(axis=1), halves - slopes)
