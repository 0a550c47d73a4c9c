"""The operator of γ (div u, div v) with the cells' mean divergences, at either order."""

import numpy as np
from petsc4py import PETSc

from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.p1 import cell_embedding
from mcsflow.meshes.assembly import sum_cells


class GradDiv(AssembledOperator):
    """Bᵀ (γ / |T|) B. It acts on the first unknown of each facet, the flux. Collective."""

    def __init__(self, dofs: FacetDofs, gamma: np.ndarray | float) -> None:
        topology = dofs.topology
        self.weights = kernels.flux_weight() ** 2 * gamma / topology.volumes
        signs = topology.outward

        def matrices(cells: slice) -> np.ndarray:
            return _outer(self.weights[cells], signs[cells])

        matrix = sum_cells(dofs.facets, 1, 1 + 3 * dofs.facets.cell_counts, matrices)
        super().__init__(dofs, matrix, slice(0, 1), is_symmetric=True)

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        signs = self.topology.outward
        on_cells = cell_embedding(self.dofs, scale, self.unknowns)

        def matrices(cells: slice) -> np.ndarray:
            return _outer(self.weights[cells], (signs[cells, None] @ on_cells(cells))[:, 0])

        vertices = self.topology.vertices
        return sum_cells(vertices, 3, 3 + vertices.cell_counts, matrices).convert("aij")


def _outer(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (weights[:, None] * rows)[:, :, None] * rows[:, None, :]
