"""Darcy's law, which a pressure obeys when it varies slowly along a channel.

Such a pressure drives the flow w = −K ∇p, where K is the velocity under a unit force.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.petsc import event
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation import kernels
from mcsflow.discretisation.matrices import from_rows
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.meshes.assembly import p1_laplacian
from mcsflow.meshes.cellwise import barycentric_gradients, thicknesses
from mcsflow.meshes.topology import Topology
from mcsflow.preconditioners import multigrid
from mcsflow.preconditioners.laplacian import multigrid_options, pin_first_row
from mcsflow.problems.model import Model


def permeability(topology: Topology, unit: float, coarse: PETSc.KSP) -> np.ndarray:
    """K, roughly, from P1: for a force along each axis, the velocity at the rank's vertices.

    `coarse` solves in P1, whose vectors are those of the velocity over `unit`.
    """
    vertices = topology.vertices
    w, load = coarse.getOperators()[0].createVecs()
    masses = topology.star_volumes / 4
    K = np.empty((3, vertices.total, 3))
    with event("Permeability"):
        for axis in range(3):
            load.zeroEntries()
            load.array[axis::3] = unit * masses
            coarse.solve(load, w)
            K[axis] = vertices.with_halo(unit * w.array_r.reshape(-1, 3))
    return K


def facet_weights(block: ABlock, K: np.ndarray) -> np.ndarray:
    """A diagonal approximation of A⁻¹ on the scaled flux of each owned facet.

    What P1 cannot resolve is the inverse of A's diagonal, which is one.
    """
    topology = block.topology
    facets = block.facets
    normals = topology.area_vectors(np.arange(facets.owned))
    response = np.zeros(facets.owned)  # |F|² n·K n
    for axis in range(3):
        mean = sum(K[axis].take(corner, axis=0) for corner in topology.facet_vertices.T) / 3
        response += normals[:, axis] * np.einsum("fd,fd->f", normals, mean)
    scale = kernels.flux_weight() * block.scale[: facets.owned, 0]
    # The distance between the centres of a facet's cells is 3/4 of their volumes over its area.
    conductance = np.maximum(response, 0) / (0.75 * facets.sums(topology.volumes))
    return 1 + np.divide(conductance, scale**2, out=np.zeros_like(scale), where=scale != 0)


def cell_permeability(topology: Topology, K: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """K as one positive number a cell. What P1 cannot resolve is the cell's own share."""
    greatest = np.einsum("dvd->vd", K).max(axis=1, initial=0)
    thickness = thicknesses(barycentric_gradients(topology.points[topology.corners]))
    return (
        greatest[topology.vertices.of_cells].mean(axis=1)
        + TUNING.subgrid_permeability * thickness**2 / stiffness
    )


class ContinuousDarcy:
    """The inverse of −div(k ∇p) on continuous linear pressures, between scaled cell means.

    It takes the place of the cell Laplacian on stretched cells, whose centres are so far from
    being in line that no weights on the facets give Darcy's law.

    Options, under `prefix`: those of a PETSc KSP. The default is one cycle of GAMG.
    """

    def __init__(self, model: Model, k: np.ndarray, scale: np.ndarray, prefix: str) -> None:
        topology = model.topology
        vertices = model.topology.vertices
        is_open = np.zeros(topology.facets.owned)
        for region in model.regions:
            is_open[region.facets] = not region.condition.fixes_normal
        sides = topology.facets.with_halo(is_open)[topology.facets.of_cells]
        touching = vertices.extremes(sides.sum(axis=1, keepdims=True) - sides, MPI.MAX)
        free = vertices.with_halo(1.0 * (touching == 0))[vertices.of_cells]

        gradients = barycentric_gradients(topology.points[topology.corners])
        matrix = p1_laplacian(vertices, gradients, k * topology.volumes, free)
        if model.is_closed:
            pin_first_row(matrix)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = PETSc.KSP().create(topology.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        multigrid.set_up(
            self.ksp, multigrid_options(TUNING.gamg_threshold) | {"ksp_type": "preonly"}
        )

        columns = vertices.numbers[vertices.of_cells]
        weights = free / 4 / scale[:, None]
        self.means = from_rows(topology.comm, weights, columns, vertices.owned, (1, 1))
        self.x, self.b = matrix.createVecs()

    def cycle(self, b: PETSc.Vec, p: PETSc.Vec) -> None:
        self.means.multTranspose(b, self.b)
        self.ksp.solve(self.b, self.x)
        self.means.mult(self.x, p)
