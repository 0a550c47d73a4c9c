"""The augmented Lagrangian that stretched cells need.

On them B A⁻¹ Bᵀ falls short of the pressure mass: by the square of the aspect for some pressures,
and in a gap by the square of the cells' length over its width. A term (bulk div u, div v) of that
size changes no solution, and makes up for it. Vertex patches can smooth it, but it locks P1.
"""

import numpy as np

from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import sum_cells
from mcsflow.discretisation.operators.a_block import Operator
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.meshes.topology import Topology


def bulk_viscosity(topology: Topology, nu: np.ndarray, k: np.ndarray) -> np.ndarray:
    """For each cell, with its ν and its permeability k."""
    x = topology.points[topology.corners]
    length = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
    return 0.03 * topology.worst_aspects**2 * nu + 0.7 * length**2 / k


def augmentation_operator(dofs: FacetDofs, bulk: np.ndarray) -> Operator:
    """Bᵀ (bulk / |T|) B, which acts on the first unknown of each facet, the flux."""
    topology = dofs.topology
    facets = dofs.facets
    B = kernels.flux_weight() * topology.outward
    weights = bulk / topology.volumes
    cells = B[:, :, None] * B[:, None, :] * weights[:, None, None]
    matrix = sum_cells(facets, 1, 1 + 3 * facets.cell_counts, cells.__getitem__)
    return AssembledOperator(dofs, matrix, slice(0, 1))
