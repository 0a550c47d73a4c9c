"""The augmented Lagrangian that stretched cells need.

On them B A⁻¹ Bᵀ falls short of the pressure mass: by the square of the aspect for some pressures,
and in a gap by the square of the cells' length over its width. A term (bulk div u, div v) of that
size changes no solution, and makes up for it. Vertex patches can smooth it, but it locks P1.
"""

import numpy as np

from mcsflow.meshes.topology import Topology
from mcsflow.methods import kernels
from mcsflow.methods.matrices import sum_cells
from mcsflow.methods.operators import ABlock
from mcsflow.methods.stored import Stored


def bulk_viscosity(topology: Topology, nu: np.ndarray, k: np.ndarray) -> np.ndarray:
    """For each cell, with its ν and its permeability k."""
    x = topology.points[topology.corners]
    length = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
    return 0.03 * topology.aspects.max(axis=1) ** 2 * nu + 0.7 * length**2 / k


def augmented(block: ABlock, bulk: np.ndarray) -> ABlock:
    """A + Bᵀ (bulk / |T|) B, which acts on the first unknown of each facet, the flux."""
    topology, facets = block.topology, block.facets
    B = kernels.flux_weight() * topology.outward
    cells = B[:, :, None] * B[:, None, :] * (bulk / topology.volumes)[:, None, None]
    matrix = sum_cells(facets, 1, 1 + 3 * facets.cell_counts, cells.__getitem__)
    term = Stored(topology, matrix, slice(0, 1))
    return ABlock(topology, [*block.summands, term], block.stand_ins and [*block.stand_ins, term])
