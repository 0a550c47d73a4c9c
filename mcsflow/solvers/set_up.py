"""What the two kinds of preconditioner take and give, and the steps that they share."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from mcsflow.common.parallel import largest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.physics.jacobian import Jacobian
from mcsflow.preconditioners import PressureLaplacian
from mcsflow.solvers.config import Regime, SolverConfig, configure
from mcsflow.solvers.cycle import Cycle
from mcsflow.solvers.options import Options
from mcsflow.solvers.projection import LerayProjection
from mcsflow.solvers.scaling import SaddlePointOperator, has_low_contrast


@dataclass(frozen=True, eq=False)
class SetUp:
    """A preconditioner that is ready to be applied.

    Attributes:
        gamma: the weight of the (div u, div v) that A has been given, on each owned cell.
        matrix, pc: the preconditioner, and the matrix that it was built from.
        laplacians, cycle: what the next set-up may update in place of building it.
    """

    config: SolverConfig
    system: SaddlePointOperator
    gamma: np.ndarray | float
    matrix: PETSc.Mat
    pc: PETSc.PC
    projection: LerayProjection
    laplacians: dict[str, PressureLaplacian]
    cycle: Cycle | None = None


@dataclass(frozen=True, eq=False)
class Request:
    """What a set-up is made of.

    Attributes:
        fixed: the Dirichlet unknowns, and those that pin a free rigid motion.
        is_loose, inexact: as in `Regime`.
        previous: the last set-up, which this one may take apart.
    """

    jacobian: Jacobian
    fixed: np.ndarray
    is_loose: bool
    inexact: bool
    options: Options
    previous: SetUp | None

    def configure(self, stiffness: np.ndarray, gamma: np.ndarray | float = 0.0) -> SolverConfig:
        """The configuration for cells of this stiffness, to which the augmentation adds γ."""
        jacobian = self.jacobian
        topology = jacobian.problem.topology
        regime = Regime(
            cells=topology.cell_count,
            is_stretched=bool(topology.is_stretched),
            low_contrast=has_low_contrast(topology.comm, stiffness + gamma),
            is_porous=largest(topology.comm, stiffness / jacobian.nu) > TUNING.porous_ratio,
            convects=jacobian.wind is not None,
            is_symmetric=jacobian.block.is_symmetric,
            is_loose=self.is_loose,
            inexact=self.inexact,
        )
        return configure(regime, self.options, jacobian.problem.options.use_kernels)

    def scale(
        self, block: ABlock, stiffness: np.ndarray, config: SolverConfig
    ) -> SaddlePointOperator:
        """The scaled system. GAMG's aggregates can stay only if it gets the same options."""
        reference = None
        if self.previous is not None:
            old = self.previous.config.regime
            new = config.regime
            if (old.low_contrast, old.is_symmetric) == (new.low_contrast, new.is_symmetric):
                reference = self.previous.system.reference
        return SaddlePointOperator.scaled(block, self.fixed, stiffness, reference)

    def laplacian(
        self,
        name: str,
        system: SaddlePointOperator,
        weights: np.ndarray | float,
        config: SolverConfig,
    ) -> PressureLaplacian:
        """B K Bᵀ with the `weights` K on the fluxes. It updates the last one of that name."""
        diagonal, constant = system.B.createVecs()
        diagonal.array[:: system.block.size] = weights
        if system.is_rescaled and self.previous and name in self.previous.laplacians:
            laplacian = self.previous.laplacians[name]
            laplacian.update(system.B, diagonal)
            return laplacian
        constant.array[:] = 1 / system.pressure_scale
        singular = self.jacobian.problem.model.is_closed
        prefix = self.options.prefix + "laplacian_"
        return PressureLaplacian(
            system.B, diagonal, constant, singular, prefix, config.laplacian_threshold
        )
