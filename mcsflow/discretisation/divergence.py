"""B, the matrix of −(div u, q) for a q that is constant on each cell. It reads the fluxes alone."""

import numpy as np
from petsc4py import PETSc

from mcsflow.discretisation import kernels
from mcsflow.meshes.topology import Topology


def outflows(topology: Topology, x: np.ndarray) -> np.ndarray:
    """The flux out of each owned cell through each of its facets."""
    fluxes = topology.facets.with_halo(kernels.flux_weight() * x[:, 0])
    return topology.outward * fluxes[topology.facets.of_cells]


def negative_divergence(topology: Topology, x: np.ndarray) -> np.ndarray:
    """B x."""
    return -outflows(topology, x).sum(axis=1)


def add_gradient(topology: Topology, p: np.ndarray, f: np.ndarray) -> None:
    """f += Bᵀ p."""
    facets = topology.facets
    shares = kernels.flux_weight() * topology.outward * p[:, None]
    sums = np.bincount(facets.of_cells.ravel(), shares.ravel(), facets.total)
    f[:, 0] -= facets.summed(sums.astype(float, copy=False))


def divergence_matrix(topology: Topology, row_scale: np.ndarray, scale: np.ndarray) -> PETSc.Mat:
    """B as an AIJ matrix, with its rows times `row_scale` and its columns times `scale`."""
    facets = topology.facets
    cells = len(row_scale)
    size = scale.shape[1]
    values = -kernels.flux_weight() * topology.outward * scale[facets.of_cells, 0]
    columns = size * facets.numbers[facets.of_cells]
    start = np.arange(0, 4 * cells + 1, 4, dtype=PETSc.IntType)
    matrix = PETSc.Mat().create(topology.comm)
    matrix.setSizes(((cells, None), (size * facets.owned, None)))
    matrix.setType("aij")
    order = np.argsort(columns, axis=1)
    columns, values = (np.take_along_axis(a, order, 1) for a in (columns, values))
    matrix.setPreallocationCSR((start, columns.ravel(), (values * row_scale[:, None]).ravel()))
    return matrix
