"""The fast operator of the slope penalty at order 1, which has entries only where it acts.

On a facet F the linear function with the corner values v_a has ‖(I − Π⁰) v‖² = |F|/12 ‖C v‖², where
the two rows of C are orthonormal and sum to zero. So the penalty is Gᵀ G. For each facet, G has the
jumps of C u_t along two tangents, times the root of |F|/12 and of the penalty's coefficient.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from mcsflow.common.chunks import chunks
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.p1 import cell_embedding
from mcsflow.meshes.facets import OPPOSITE, frames
from mcsflow.meshes.nodes import Nodes
from mcsflow.meshes.topology import Topology

_CONTRASTS = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])  # C


class SlopeOperator(AssembledOperator):
    """c ((I − Π⁰)[u_t], (I − Π⁰)[v_t]), with c on each owned facet. Collective."""

    def __init__(self, dofs: FacetDofs, coefficients: np.ndarray) -> None:
        topology = dofs.topology
        self.roots = dofs.facets.with_halo(np.sqrt(coefficients * topology.all_areas / 12))
        jumps = _jumps(topology, self.roots, dofs.facets, partial(_slopes, topology))
        super().__init__(dofs, _gram_matrix(dofs.facets, *jumps), dofs.normal, is_symmetric=True)

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        """(G P)ᵀ (G P), which takes less memory than a Galerkin product, and has fewer entries."""
        topology = self.topology
        on_cells = cell_embedding(self.dofs, scale, self.unknowns)

        def slopes(cell: np.ndarray, side: np.ndarray) -> np.ndarray:
            return _slopes(topology, cell, side) @ on_cells(cell)

        jumps = _jumps(topology, self.roots, topology.vertices, slopes)
        return _gram_matrix(topology.vertices, *jumps).convert("aij")


def _gram_matrix(nodes: Nodes, columns: np.ndarray, G: np.ndarray) -> PETSc.Mat:
    """Gᵀ G as a BAIJ matrix, for rows of G that are given with their block columns."""
    sizes = [(3 * nodes.owned, 3 * nodes.count)] * 2
    pattern = PETSc.Mat().create(nodes.comm)
    matrix = PETSc.Mat().create(nodes.comm)
    for target, kind in ((pattern, "preallocator"), (matrix, "baij")):
        target.setSizes(sizes, 3)
        target.setType(kind)

    def add_products(target: PETSc.Mat) -> None:
        for chunk in chunks(len(G)):
            products = (G[chunk].transpose(0, 2, 1) @ G[chunk]).reshape(len(G[chunk]), -1)
            target.setValuesBlockedRCV(columns[chunk], columns[chunk], products, addv=True)
        target.assemble()

    add_products(pattern.setUp())
    pattern.preallocatorPreallocate(matrix)
    pattern.destroy()
    add_products(matrix)
    return matrix


def _jumps(
    topology: Topology,
    roots: np.ndarray,
    nodes: Nodes,
    slopes: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The block columns of G, and its four rows, for each owned facet that has a penalty.

    The columns are the four `nodes` of each of its two cells, with −1 where it has only one.
    `slopes(cell, side)` gives a cell's share, before the factors `roots` of the facets.
    """
    facets = topology.facets
    cells, sides = np.nonzero(roots[facets.of_cells])
    facet = facets.of_cells[cells, sides]
    values = np.empty((len(cells), 4, 12))
    for chunk in chunks(len(cells)):
        values[chunk] = slopes(cells[chunk], sides[chunk])
    values *= (roots[facet] * topology.outward[cells, sides])[:, None, None]
    numbers = nodes.numbers[nodes.of_cells[cells]]

    # Where a facet's second cell is another rank's, that rank sends its share.
    active = np.flatnonzero(roots[: facets.owned])
    columns = np.full((len(active), 2, 4), -1, PETSc.IntType)
    G = np.zeros((len(active), 4, 2, 12))
    is_lent = facet >= facets.owned
    shared, *shares = facets.send(facet[is_lent], numbers[is_lent], values[is_lent])
    rows = np.searchsorted(active, shared)
    columns[rows, 1], G[rows, :, 1] = shares
    own = np.flatnonzero(~is_lent)
    rows = np.searchsorted(active, facet[own])
    is_second = np.ones(len(own), int)
    is_second[np.unique(rows, return_index=True)[1]] = 0
    columns[rows, is_second] = numbers[own]
    G[rows, :, is_second] = values[own]
    return columns.reshape(-1, 8), G.reshape(-1, 4, 24)


def _slopes(topology: Topology, cell: np.ndarray, side: np.ndarray) -> np.ndarray:
    """C u_t on one side of each cell, by the cell's unknowns of u·n. cell.c has the velocity."""
    x = topology.points[topology.corners[cell]]
    traces = np.zeros((4, 4, 3))  # u·c at each vertex, by facet and unknown
    traces[OPPOSITE, np.arange(4)[:, None]] = kernels.normal_traces()[0]
    to_gradient = np.array([-1, 1, -1, 1]) / topology.determinants[cell, None]
    corners = np.take_along_axis(x, OPPOSITE[side, :, None], axis=1)
    arms = (x[:, None] - corners[:, :, None]) * to_gradient[:, None, :, None]
    along = np.einsum("ckd,caid->ckai", frames(corners[:, 1:] - corners[:, :1]), arms)
    return np.einsum(
        "ma,ckai,caij->ckmij", _CONTRASTS, along, traces[OPPOSITE[side]], optimize=True
    ).reshape(-1, 4, 12)
