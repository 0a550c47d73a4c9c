"""The exact derivative of all terms through a viscosity that follows the shear rate.

With l = log ν at the samples of each cell, it is (∂R/∂l) (dl/dx). The first factor follows from
the terms' forms, and the second from the law and the shear rate.
"""

import copy
from collections.abc import Sequence

import numpy as np

from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.discretisation.operators.base import Action
from mcsflow.physics.coefficient_derivatives import ViscosityDerivative, gather, scatter
from mcsflow.physics.shear_thinning import ShearThinning
from mcsflow.physics.term import Term


class ViscosityJacobian(Action):
    """The derivative for the `terms`, whose sum is `block`. Collective.

    Where the fluid thins, it is multiplied by the `weights` of the samples.
    """

    def __init__(
        self,
        law: ShearThinning,
        terms: Sequence[Term],
        block: ABlock,
        weights: np.ndarray | float = 1.0,
    ) -> None:
        self.dofs = block.dofs
        self.transpose = False

        # dl/dx: a sample follows its own cell, or at the floor the typical rate.
        half_gradients = law.measure.half_gradients(law.typical.x)
        exponents = law.damped_exponents(weights)
        own = np.where(law.is_floored, 0, divided(exponents, law.strain.squares))
        self.of_cell = own[..., None] * half_gradients
        self.of_floor = np.where(law.is_floored, exponents, 0)
        self.floor_gradient = law.typical.log_gradient(half_gradients)
        self.of_terms = ViscosityDerivative(law.nu, law.typical.x, terms, block)

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        own = scale[: len(x)]
        y += own * (self._apply_transpose if self.transpose else self._apply)(own * x)

    def _apply(self, x: np.ndarray) -> np.ndarray:
        floor_change = self.dofs.comm.allreduce(np.vdot(self.floor_gradient, x))
        changes = gather(self.dofs, self.of_cell, x) + floor_change * self.of_floor
        return self.of_terms.apply(changes)

    def _apply_transpose(self, y: np.ndarray) -> np.ndarray:
        weights = self.of_terms.apply_transpose(y)
        floor_weight = self.dofs.comm.allreduce(np.vdot(self.of_floor, weights))
        return scatter(self.dofs, self.of_cell, weights) + floor_weight * self.floor_gradient

    def _transposed(self) -> "ViscosityJacobian":
        other = copy.copy(self)
        other.transpose = not self.transpose
        return other
