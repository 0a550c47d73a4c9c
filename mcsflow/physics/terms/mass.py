"""The time derivative ρ (shift · u, v) of a flow that does not convect.

With convection it is part of that term, so that one kernel serves both. Its other part,
−ρ (history, v), does not depend on the unknowns, and is in the load.
"""

from functools import cached_property

import numpy as np

from mcsflow.discretisation.operators.a_block import Role
from mcsflow.physics.term import TermData
from mcsflow.physics.terms.drag import Drag


class Mass(Drag):
    """It has the form of a drag, but its power is no dissipation."""

    name = "the time derivative"
    role = Role.MASS

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return data.step is not None and not data.convects

    @cached_property
    def coefficients(self) -> np.ndarray:
        step = self.data.step
        assert step is not None
        return np.full(len(self.dofs.topology.volumes), self.data.materials.density * step.shift)
