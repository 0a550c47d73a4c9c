"""The saddle point in scaled unknowns, in which tolerances and iterations depend on no units.

A gets a unit diagonal. The pressure mass matrix, over the stiffness of each cell, becomes the
identity.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.common.parallel import largest, refuse, smallest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.divergence import divergence_matrix
from mcsflow.discretisation.operators.a_block import ABlock, Role


def with_unit_diagonal(block: ABlock, fixed: np.ndarray) -> ABlock:
    diagonal = np.where(fixed, np.inf, abs(block.diagonal()))
    refuse(
        block.topology.comm,
        None if diagonal.all() else "A has a zero on its diagonal: a method must hold u, û and ω.",
    )
    return block.scaled(1 / np.sqrt(diagonal))


def stiffness_of(block: ABlock, nu: np.ndarray) -> np.ndarray:
    """How hard each cell resists a flux, as a ν: its own, times diag(A) / diag(viscous term)."""
    if not block.without(Role.VISCOUS).summands:
        return nu
    gain = block.diagonal()[:, 0] / block.only(Role.VISCOUS).diagonal()[:, 0]
    return nu * np.maximum(block.facets.with_halo(gain)[block.facets.of_cells].min(axis=1), 1)


def common_level(comm: MPI.Comm, values: np.ndarray) -> float | None:
    """The geometric middle of positive values on all ranks, if their contrast is low."""
    low = smallest(comm, values)
    high = largest(comm, values)
    return low * (high / low) ** 0.5 if high <= TUNING.low_contrast_ratio * low else None


def has_low_contrast(comm: MPI.Comm, values: np.ndarray) -> bool:
    return common_level(comm, values) is not None


@dataclass(frozen=True, eq=False)
class SaddlePointOperator:
    """[[A, Bᵀ], [B, 0]] in the scales of one set-up.

    Attributes:
        block: A, with its scale and any augmentation.
        stiffness: what scales the pressure.
        reference: the stiffness for which GAMG has chosen its aggregates.
        is_rescaled: whether `stiffness` is a multiple of an earlier set-up's `reference`, so that
            those aggregates still serve.
    """

    block: ABlock
    stiffness: np.ndarray
    reference: np.ndarray
    is_rescaled: bool
    pressure_scale: np.ndarray
    B: PETSc.Mat

    @classmethod
    def scaled(
        cls, block: ABlock, fixed: np.ndarray, stiffness: np.ndarray, reference: np.ndarray | None
    ) -> "SaddlePointOperator":
        """If the stiffness differs little from `reference`, a multiple of that takes its place."""
        topology = block.topology
        level = None if reference is None else common_level(topology.comm, stiffness / reference)
        if reference is None or level is None:
            reference = stiffness
        else:
            stiffness = level * reference
        pressure_scale = np.sqrt(stiffness / topology.volumes)
        block = with_unit_diagonal(block, fixed)
        B = divergence_matrix(topology, pressure_scale, block.scale)
        return cls(block, stiffness, reference, level is not None, pressure_scale, B)

    @property
    def scale(self) -> np.ndarray:
        """The scale of the owned facets' unknowns."""
        return self.block.scale[: self.block.facets.owned]

    def nested(self, A: PETSc.Mat) -> PETSc.Mat:
        blocks = [[A, PETSc.Mat().createTranspose(self.B)], [self.B, None]]
        return PETSc.Mat().createNest(blocks, comm=self.block.dofs.comm)

    def matrix_for(self, block: ABlock) -> PETSc.Mat:
        """The saddle point of any A, in these scales and with this augmentation."""
        augmentation = self.block.only(Role.AUGMENTATION).summands
        return self.nested(self.block.with_summands([*block.summands, *augmentation]).as_matrix())
