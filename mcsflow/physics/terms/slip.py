"""Navier's slip law on a wall: (viscosity / length · û, v̂)."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from mcsflow.discretisation.derived import Derived
from mcsflow.physics.term import Term, TermData


class NavierSlip(Term):
    name = "the slip"
    is_linear = True
    scales_with_viscosity = True

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return bool(data.dofs.comm.allreduce(bool(_inverse_lengths(data).any())))

    @property
    def space(self) -> WithGeometry:
        return self.spaces.facet_velocity

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        spaces = self.spaces
        values = np.zeros(self.dofs.facets.owned)
        values[self.dofs.topology.exterior] = _inverse_lengths(self.data)
        friction = self.data.nu.mean / 2 * spaces.on_facets(values, Derived.INVERSE_SLIP_LENGTH)
        work = ufl.dot(spaces.tangents * u, spaces.tangents * v)
        return friction * work * fd.ds(degree=3 * spaces.order - 2)


def _inverse_lengths(data: TermData) -> np.ndarray:
    """1 / length on each exterior facet with a slip length, and zero on the others."""
    lengths = data.materials.slip_length
    return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
