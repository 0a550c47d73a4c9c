"""Conforming P1 as the auxiliary space: its embedding and its hierarchy."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from mcsflow.backend.compiled import Record
from mcsflow.backend.internals import closures, refinements
from mcsflow.backend.lifetimes import Context
from mcsflow.backend.petsc import event
from mcsflow.discretisation import kernels
from mcsflow.discretisation.matrices import from_rows, python_matrix
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.nodes import Nodes
from mcsflow.meshes.topology import Topology

if TYPE_CHECKING:
    from mcsflow.discretisation.dofs import FacetDofs

# The end vertices of the first ten points in a cell's closure: its vertices, then its edges.
_ENDS = np.array([[0, 0], [1, 1], [2, 2], [3, 3], [2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])


class Embedding(Context):
    """P, which maps `unit` times a P1 field u to (u, its tangential facet means, curl u)."""

    def __init__(self, topology: Topology, scale: np.ndarray, unit: float = 1.0) -> None:
        self.topology = topology
        self.library = kernels.library(topology.comm, "transfer")
        self.unit = unit
        maps = (topology.facet_corners, topology.facet_vertices)
        self.facets = Record(topology.facets.owned, topology.points, *maps, scale)

    def as_matrix(self) -> PETSc.Mat:
        return python_matrix(self, (self.topology.facets, 6), (self.topology.vertices, 3))

    def mult(self, matrix: PETSc.Mat, u: PETSc.Vec, x: PETSc.Vec) -> None:
        x.zeroEntries()
        self.multAdd(matrix, u, x, x)

    def multAdd(self, _: PETSc.Mat, u: PETSc.Vec, start: PETSc.Vec, x: PETSc.Vec) -> None:
        with event("Transfer"):
            start.copy(x)
            values = self.topology.vertices.with_halo(self.unit * u.array_r.reshape(-1, 3))
            self.library.call("prolong", self.facets, values, x.array)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, u: PETSc.Vec) -> None:
        with event("Transfer"):
            shares = np.zeros((self.topology.vertices.total, 3))
            self.library.call("prolong_transpose", self.facets, x.array_r, shares)
            u.array[:] = self.unit * self.topology.vertices.summed(shares).ravel()


class LinearFields:
    """The `FacetFields` of order 1, for fields that are given at the corners of each facet."""

    def __init__(self, topology: Topology, facets: np.ndarray) -> None:
        self.library = kernels.library(topology.comm, "transfer")
        self.count = len(facets)
        self.points = topology.points[topology.facet_corners[facets]]
        own_corners = np.arange(3 * self.count, dtype=np.int32)
        maps = (topology.facet_corners[facets], own_corners)
        self.facets = Record(self.count, topology.points, *maps, np.ones((self.count, 6)))

    def unknowns(self, corner_values: np.ndarray) -> np.ndarray:
        result = np.zeros((self.count, 6))
        self.library.call("prolong", self.facets, np.ascontiguousarray(corner_values), result)
        return result

    def of_quadratic(self, values: np.ndarray) -> np.ndarray:
        """The unknowns for the linear projection of a field with values at six nodes."""
        unit = np.eye(3)
        return self.unknowns(np.hstack([3 * unit - 1, 3 - 4 * unit]) / 5 @ values)

    def corner_forces(self, residual: np.ndarray) -> np.ndarray:
        result = np.zeros((self.count, 3, 3))
        self.library.call("prolong_transpose", self.facets, np.ascontiguousarray(residual), result)
        return result


def rigid_motions(points: np.ndarray) -> np.ndarray:
    """Three translations and three rotations about the origin, at `points`."""
    axes = np.eye(3)
    shifts = [np.broadcast_to(axis, points.shape) for axis in axes]
    return np.array(shifts + [np.cross(axis, points) for axis in axes])


def embedding_matrix(
    dofs: "FacetDofs", factors: np.ndarray, unknowns: slice = slice(None)
) -> PETSc.Mat:
    """P as an AIJ matrix: its rows for some `unknowns` of each facet, times their `factors`."""
    topology = dofs.topology
    vertices = dofs.topology.vertices
    values = (dofs.linear_matrices() * factors[..., None])[:, unknowns]
    size = values.shape[1]
    columns = 3 * vertices.numbers[topology.facet_vertices][:, :, None] + np.arange(3)
    columns = columns.reshape(-1, 9).repeat(size, axis=0)
    return from_rows(topology.comm, values.reshape(-1, 9), columns, 3 * vertices.owned, (size, 3))


def cell_embedding(
    dofs: "FacetDofs", scale: np.ndarray, unknowns: slice
) -> Callable[[np.ndarray | slice], np.ndarray]:
    """What gives P on some cells: from their 12 values to some `unknowns` of their four facets.

    The rows of the unknowns whose `scale` is zero are zero. Collective.
    """
    facets = dofs.facets
    of_facets = facets.with_halo(dofs.linear_matrices()[:, unknowns])
    of_facets *= scale[:, unknowns, None] != 0
    size = of_facets.shape[1]

    def on_cells(cells: np.ndarray | slice) -> np.ndarray:
        parts = of_facets[facets.of_cells[cells]]
        P = np.zeros((len(parts), 4, size, 4, 3))
        for side, corners in enumerate(OPPOSITE):
            P[:, side][:, :, corners] = parts[:, side].reshape(-1, size, 3, 3)
        return P.reshape(-1, 4 * size, 12)

    return on_cells


def prolongations(topology: Topology) -> list[PETSc.Mat]:
    """Vector P1 from each level of the mesh's hierarchy to the next, if that halves edges."""
    matrices = [_prolongation(*step) for step in refinements(topology.mesh)]
    return matrices if all(matrices) else []


def _prolongation(
    coarse: fd.MeshGeometry, fine: fd.MeshGeometry, parents: np.ndarray, origins: np.ndarray
) -> PETSc.Mat | None:
    """A fine vertex takes the mean of the ends of the coarse edge or vertex that it stems from."""
    source, target = (Nodes(fd.FunctionSpace(mesh, "CG", 1)) for mesh in (coarse, fine))
    cell, corner = target.holders
    parent = parents[cell]
    origin = origins[closures(fine)[cell, corner]]
    matches = closures(coarse)[parent, : len(_ENDS)] == origin[:, None]
    if fine.comm.allreduce(not matches.any(axis=1).all()):
        return None
    ends = source.numbers[source.of_cells[parent[:, None], _ENDS[matches.argmax(axis=1)]]]

    columns = (3 * ends[:, None, :] + np.arange(3)[:, None]).astype(PETSc.IntType).ravel()
    start = np.arange(0, len(columns) + 1, 2, dtype=PETSc.IntType)
    sizes = ((3 * target.owned, None), (3 * source.owned, None))
    matrix = PETSc.Mat().createAIJ(sizes, bsize=3, nnz=(2, 2), comm=fine.comm)
    matrix.setValuesCSR(start, columns, np.full(len(columns), 0.5), addv=True)
    matrix.assemble()
    return matrix
