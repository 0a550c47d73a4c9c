"""The time derivative ρ (shift · u, v) of a flow that does not convect.

With convection it is part of that term, so that one kernel serves both. Its other part,
−ρ (history, v), does not depend on the unknowns, and is in the load.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.discretisation.forms import inside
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
        return np.full(len(self.dofs.topology.volumes), self.data.materials.density * self._shift)

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        inertia = self.data.model.density * fd.Constant(self._shift)
        return inside(self.spaces, inertia * ufl.dot(u, v), 2)

    @property
    def _shift(self) -> float:
        assert self.data.step is not None
        return self.data.step.shift
