"""Pseudo-transient continuation with a step of its own in each cell.

An update δ solves (J + ρ M/Δτ) δ = R. The residual would accelerate the fluid in a cell of size h
at some rate a, and so move it across that cell in about the time √(h/a). The cell's step is

    Δτ = courant · √(h/a).

So an update is held back where the residual is large, and is Newton's where the flow has settled.
One step for all cells would make a jet grow down its pipe at the pace of its worst cell.
"""

from dataclasses import replace

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.operators.a_block import ABlock, Role, Summand
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.state import State
from mcsflow.physics.term import TermData
from mcsflow.physics.terms.drag import Drag


class PseudoTime:
    """The term ρ M/Δτ, for the mesh and the density of `data`. Every method is collective."""

    def __init__(self, data: TermData) -> None:
        self.data = data
        self.topology = data.dofs.topology
        self.courant = TUNING.first_pseudo_courant
        self.term = self._inertia(np.ones_like(self.topology.volumes))
        self._masses = self.term.diagonal()[:, data.dofs.normal]

    def _inertia(self, shifts: np.ndarray) -> ABlock:
        """ρ (shift · u, v), which is a drag."""
        materials = replace(self.data.materials, drag=self.data.materials.density * shifts)
        operator = Drag(replace(self.data, materials=materials)).operator()
        return ABlock(self.data.dofs, [Summand(Role.MASS, operator)])

    def shifts(self, residual: State) -> np.ndarray:
        """1/Δτ on each owned cell."""
        facets = self.topology.facets
        volumes = self.topology.volumes
        forces = residual.kinematic[:, self.data.dofs.normal]
        # With the mass lumped, each facet has the share Σ force²/mass of ρ ∫ a².
        shares = divided(forces**2, self._masses).sum(axis=1) / facets.sums(volumes)
        squares = facets.with_halo(shares)[facets.of_cells].sum(axis=1)
        accelerations = np.sqrt(squares / self.data.materials.density)
        sizes = np.cbrt(6 * volumes)
        return np.sqrt(accelerations / sizes) / self.courant

    def added_to(self, jacobian: Jacobian, residual: State) -> Jacobian:
        """J + ρ M/Δτ, with the steps for this residual. They hold until the next call."""
        self.term = self._inertia(self.shifts(residual))
        block = jacobian.block
        return replace(jacobian, block=block.with_summands([*block.summands, *self.term.summands]))

    def forces(self, update: State) -> State:
        """ρ M δ/Δτ, which is the residual that the linearisation predicts after the update δ."""
        return update.like(kinematic=self.term.product(update.kinematic))

    def adapt(self, defect: float) -> None:
        """Follow the `defect` of a whole update, which grows with the cube of the step."""
        factor = (TUNING.target_defect / defect) ** (1 / 3) if defect else np.inf
        self.courant *= np.clip(factor, TUNING.min_courant_factor, TUNING.max_courant_factor)
