"""A flow's fields as plain arrays, cell by cell.

Every field is linear on each cell, so its values at the cell's four corners hold all of it.
"""

import math
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.meshes.coordinates import at_corners


def corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The (cells, 4, 3) positions of the corners of the rank's own cells. Collective."""
    return _at_nodes(at_corners(mesh))


def cell_values(function: fd.Function) -> np.ndarray:
    """The values at each owned cell's 4 corners, or 1 value if it is constant. Collective.

    Of a function on facets, they are the values on the facets opposite those corners.
    """
    if function.ufl_element().embedded_superdegree > 0:
        space = broken_space(function.function_space().mesh(), 1, function.ufl_shape)
        function = fd.Function(space).interpolate(function)
    return _at_nodes(function)


def corner_values(function: fd.Function) -> np.ndarray:
    """The values at the 4 corners of each owned cell. Collective."""
    values = cell_values(function)
    return np.broadcast_to(values, (len(values), 4, *function.ufl_shape))


def from_cell_values(mesh: fd.MeshGeometry, values: np.ndarray) -> fd.Function:
    """The discontinuous Function of which `values` are the `cell_values`. Collective."""
    function = fd.Function(broken_space(mesh, int(values.shape[1] == 4), values.shape[2:]))
    function.dat.data_wo[function.cell_node_map().values] = values
    return function


def broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> Any:
    """Discontinuous scalars, vectors or tensors. The nodes of degree 1 are the corners."""
    make = (fd.FunctionSpace, fd.VectorFunctionSpace, fd.TensorFunctionSpace)[len(shape)]
    return make(mesh, "DG", degree, variant="equispaced" if degree else None)


def _at_nodes(function: fd.Function) -> np.ndarray:
    return function.dat.data_ro_with_halos[function.cell_node_map().values]


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """The (cells, 4, 3) gradients of the barycentric coordinates."""
    last = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-last.sum(axis=1, keepdims=True), last], axis=1)


def gather(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in the order of the ranks, on rank 0. The others get no rows."""
    counts = np.array(comm.allgather(len(rows)))
    whole = np.empty((counts.sum() if comm.rank == 0 else 0, *rows.shape[1:]), rows.dtype)
    sizes = counts * math.prod(rows.shape[1:])
    comm.Gatherv(np.ascontiguousarray(rows), (whole, sizes) if comm.rank == 0 else None)
    return whole


def scatter(comm: MPI.Comm, whole: np.ndarray | None, count: int) -> np.ndarray:
    """The inverse of `gather`, for floats: `count` of rank 0's rows for this rank."""
    shape = comm.bcast(None if whole is None else whole.shape[1:])
    rows = np.empty((count, *shape))
    sizes = comm.gather(rows.size)
    comm.Scatterv((np.ascontiguousarray(whole, float), sizes) if comm.rank == 0 else None, rows)
    return rows
