"""What steers Newton's method to a stable flow, if the flow drives itself through its scalars.

A heated layer has many steady states, and Newton's method goes to the nearest, be it unstable. Let
J = F − K, where K is the response through the scalars. Each update then solves

    (J + s F) δ = R,

which is an implicit step of the length 1/s for F dx/dτ = −R(x). A mode with K δ = μ F δ is unstable
if μ > 1, and the steps leave it only if s > μ − 1. So s is kept at twice that, for the μ of each
update's Rayleigh quotient. It also rises if the linearisation fails. Otherwise it falls, and the
updates become Newton's.
"""

from dataclasses import replace

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.state import State
from mcsflow.solvers.bordered import Elimination


class Relaxation:
    """`shift` is s. It starts from `distance`, the relative residual. Collective."""

    def __init__(self, jacobian: Jacobian, distance: float) -> None:
        self.jacobian = jacobian
        self.shift = min(TUNING.first_relaxation, distance)

    def applied_to(self, jacobian: Jacobian) -> Jacobian:
        """J + s F, as (1 + s) (F − K / (1 + s)), for which the preconditioner of F serves."""
        self.jacobian = jacobian
        factor = 1 + self.shift
        summands = [
            Summand(s.role, s.operator.times(1 / factor))
            if isinstance(s.operator, Elimination)
            else s
            for s in jacobian.block.summands
        ]
        block = jacobian.block.with_summands(summands)
        return replace(jacobian, block=block, factor=factor * jacobian.factor)

    def forces(self, update: State) -> State:
        """s F δ, which is the residual that the linearisation predicts after the update δ.

        F includes any pseudo-time.
        """
        forces = self.jacobian.block.without(Role.RESPONSE).product(update.kinematic)
        forces[self.jacobian.problem.dirichlet_mask] = 0
        return update.like(kinematic=self.shift * self.jacobian.factor * forces)

    def growth(self, update: State) -> float:
        """μ − 1, for the update as a mode."""
        block = self.jacobian.block
        x = update.kinematic
        parts = (block.without(Role.RESPONSE), block.only(Role.RESPONSE))
        own, response = block.dofs.comm.allreduce(
            np.array([np.vdot(x, b.product(x)) for b in parts])
        )
        return -response / own - 1 if own > 0 else -1.0

    def is_too_long(self, growth: float) -> bool:
        """Whether the step would turn that mode round, or more than treble it."""
        return 1.5 * growth > self.shift

    def shorten(self, growth: float) -> None:
        """Choose s after a step that was too long. That hides any mode which grows much faster."""
        self.shift = TUNING.max_relaxation_factor * growth

    def adapt(self, growth: float, defect: float) -> None:
        """Choose s after an update. Its `defect` is what the linearisation has missed, over R."""
        factor = defect / TUNING.target_defect
        usual = TUNING.first_relaxation
        shift = max(self.shift, usual) if factor > 1 else self.shift
        # Only steps that are longer than the first can pass an unstable mode unseen.
        limit = TUNING.max_relaxation_factor
        least = min(TUNING.relaxation_decay * shift, max(shift / limit, usual))
        shift = np.clip(factor * shift, least, limit * shift)
        self.shift = max(2 * growth, shift)
