"""PETSc matrices on facets and vertices, from cell matrices, rows or Python objects."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.petsc import galerkin
from mcsflow.meshes.nodes import Nodes


def python_matrix(context: object, *sides: tuple[Nodes, int]) -> PETSc.Mat:
    sizes = tuple((width * nodes.owned, width * nodes.count) for nodes, width in sides)
    matrix = PETSc.Mat().create(sides[0][0].comm)
    matrix.setSizes(sizes, tuple(width for _, width in sides))
    matrix.setType("python")
    matrix.setPythonContext(context)
    matrix.setUp()
    return matrix


def from_rows(
    comm: MPI.Comm, values: np.ndarray, columns: np.ndarray, own_columns: int, blocks: tuple
) -> PETSc.Mat:
    """An AIJ matrix from the rank's rows, which all have the same length."""
    count, width = values.shape
    shape = (count, comm.allreduce(own_columns))
    starts = width * np.arange(count + 1)
    rows = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
    rows.sum_duplicates()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    return PETSc.Mat().createAIJ(((count, None), (own_columns, None)), blocks, csr=csr, comm=comm)


def field_order(facets: Nodes, fields: Sequence[slice]) -> np.ndarray:
    """For each entry of a Firedrake vector on the kinematic space, its place among ours."""
    numbers = np.arange(6 * facets.owned).reshape(-1, 6)
    return np.concatenate([numbers[:, field].ravel() for field in fields])


def by_facet(facets: Nodes, by_field: PETSc.Mat, fields: Sequence[slice]) -> PETSc.Mat:
    """Firedrake's AIJ matrix on the kinematic space, with a facet's six unknowns together."""
    places = 6 * facets.first + field_order(facets, fields)[:, None]
    reorder = from_rows(facets.comm, np.ones(places.shape), places, len(places), (1, 6))
    return galerkin(by_field, reorder)


def as_vector(comm: MPI.Comm, values: np.ndarray, block: int = 1) -> PETSc.Vec:
    """A vector that shares its memory with the contiguous array `values`."""
    return PETSc.Vec().createWithArray(values.reshape(-1), bsize=block, comm=comm)


def divided(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """values / scale, and zero where the scale is zero."""
    return np.divide(values, scale, out=np.zeros_like(values), where=scale != 0)
