"""An operator of rank one, which couples unknowns far apart."""

import numpy as np
from mpi4py import MPI

from mcsflow.discretisation.operators.base import Action


class RankOne(Action):
    """left rightᵀ, for two vectors on the owned facets."""

    def __init__(self, comm: MPI.Comm, left: np.ndarray, right: np.ndarray) -> None:
        self.comm = comm
        self.left = left
        self.right = right

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        own = scale[: len(x)]
        y += self.comm.allreduce(np.vdot(self.right, own * x)) * own * self.left

    def _transposed(self) -> "RankOne":
        return RankOne(self.comm, self.right, self.left)
