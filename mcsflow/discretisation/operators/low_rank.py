"""An operator of low rank that couples unknowns far apart."""

import numpy as np
from mpi4py import MPI

from mcsflow.discretisation.operators.base import Action


class LowRank(Action):
    """Σ_k left_k right_kᵀ, for vectors that are zero but on some owned `facets`."""

    def __init__(
        self, comm: MPI.Comm, facets: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> None:
        self.comm = comm
        self.facets = facets
        self.left = left
        self.right = right

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        own = scale[self.facets]
        weights = self.comm.allreduce(np.tensordot(self.right, own * x[self.facets], 2))
        y[self.facets] += own * np.tensordot(weights, self.left, 1)

    def _transposed(self) -> "LowRank":
        return LowRank(self.comm, self.facets, self.right, self.left)
