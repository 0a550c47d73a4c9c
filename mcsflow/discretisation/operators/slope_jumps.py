"""The fast operator of the slope penalty at order 1, which has entries only where it acts.

On a facet F the linear function with the corner values v_a has ‖(I − Π⁰) v‖² = |F|/12 ‖C v‖², where
the two rows of C are orthonormal and sum to zero. So the penalty is Gᵀ G. For each facet, G has the
jumps of C u_t along two tangents, times the root of |F|/12 and of the penalty's coefficient.
"""

import numpy as np
from petsc4py import PETSc

from mcsflow.common.chunks import chunks
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.meshes.facets import OPPOSITE, frames
from mcsflow.meshes.topology import Topology

_CONTRASTS = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])  # C
_ENTRIES = 7 * 3  # of a row of G: the unknowns of u·n on the facets of two cells


def slope_operator(dofs: FacetDofs, coefficients: np.ndarray) -> AssembledOperator:
    """c ((I − Π⁰)[u_t], (I − Π⁰)[v_t]), with c on each owned facet. Collective."""
    topology = dofs.topology
    facets = dofs.facets
    roots = facets.with_halo(np.sqrt(coefficients * topology.all_areas / 12))
    cells, sides = np.nonzero(roots[facets.of_cells])

    counts = (_ENTRIES * (coefficients > 0)).repeat(4)
    limits = (3 * facets.owned, 3 * (facets.count - facets.owned))
    nnz = [np.minimum(counts, most).astype(PETSc.IntType) if facets.owned else 0 for most in limits]
    sizes = [(size * facets.owned, size * facets.count) for size in (4, 3)]
    G = PETSc.Mat().createAIJ(sizes, (4, 3), nnz=tuple(nnz), comm=dofs.comm)
    for chunk in chunks(len(cells)):
        cell = cells[chunk]
        side = sides[chunk]
        facet = facets.of_cells[cell, side]
        factors = roots[facet] * topology.outward[cell, side]
        values = factors[:, None] * _slopes(topology, cell, side).reshape(len(cell), -1)
        columns = facets.numbers[facets.of_cells[cell]]
        G.setValuesBlockedRCV(facets.numbers[facet, None], columns, values, addv=True)
    G.assemble()
    product = G.transpose(PETSc.Mat()).matMult(G)
    matrix = product.copy()  # without the product's work arrays
    product.destroy()
    G.destroy()
    return AssembledOperator(dofs, matrix, dofs.normal, is_symmetric=True)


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
    )
