"""The Jacobian of the whole residual.

    ⎡ A      Bᵀ   Q ⎤        A is the sum of the terms' Jacobians, and B is −div.
J = ⎢ B      0    0 ⎥        Qᵀ gives the flux through each outlet, and R is the
    ⎣ −R Qᵀ  0    I ⎦        diagonal matrix of their resistances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsflow.discretisation.divergence import add_gradient, negative_divergence
from mcsflow.discretisation.operators.a_block import ABlock, Role
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.state import State
from mcsflow.physics.term import Wind


@dataclass(frozen=True, eq=False)
class Jacobian:
    """J or its transpose, on the unknowns that no boundary condition fixes.

    Attributes:
        block, factor: A is `factor` times `block`, so one set-up serves all multiples of a ν.
        nu: the ν of `block` on each owned cell.
        wind: what convects, or None.
        is_fixed: whether new data can change A by no more than a factor.
    """

    problem: DiscreteProblem
    block: ABlock
    factor: float
    resistances: np.ndarray
    nu: np.ndarray
    wind: Wind | None
    is_fixed: bool
    is_transposed: bool = False

    @cached_property
    def T(self) -> "Jacobian":
        return replace(self, block=self.block.transposed(), is_transposed=not self.is_transposed)

    def without_response(self) -> "Jacobian":
        """What a preconditioner takes: each product with the scalars' response needs a solve."""
        return replace(self, block=self.block.without(Role.RESPONSE))

    def __matmul__(self, state: State) -> State:
        """The product. Collective."""
        product = state.like()
        self.block.add_product(state.kinematic, product.kinematic)
        product.kinematic *= self.factor
        self.add_constraints(state, state.kinematic, product)
        return product

    def add_constraints(self, state: State, x: np.ndarray, product: State) -> None:
        """Add all blocks but A, for the state's pressures and the facets' unknowns x.

        The rows of the Dirichlet unknowns are set to zero.
        """
        topology = self.problem.topology
        outlets = self.problem.outlets
        on_pressure = np.ones(len(outlets))
        on_flux = -self.resistances
        if self.is_transposed:
            on_pressure, on_flux = on_flux, on_pressure
        add_gradient(topology, state.pressure, product.kinematic)
        outlets.add_forces(on_pressure * state.outlets, product.kinematic)
        product.kinematic[self.problem.dirichlet_mask] = 0
        product.pressure += negative_divergence(topology, x)
        product.outlets += state.outlets + on_flux * outlets.fluxes(x)
