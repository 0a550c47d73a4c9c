"""Terms that brake the flow in proportion to its speed."""

import firedrake as fd
from ufl import dot

from mcsflow.methods.spaces import Spaces
from mcsflow.methods.terms import Term


def drag(spaces: Spaces, coefficient: fd.Function) -> Term:
    """(drag u, v): Brinkman's term, where drag is the viscosity over the permeability."""
    u, v = fd.TrialFunction(spaces.velocity), fd.TestFunction(spaces.velocity)
    return Term("the drag", coefficient * dot(u, v) * fd.dx(degree=2))


def navier_slip(spaces: Spaces, friction: fd.Function) -> Term:
    """(friction û, v̂) on the boundary, where friction is the viscosity over the slip length."""
    u_hat, v_hat = fd.TrialFunction(spaces.facet_velocity), fd.TestFunction(spaces.facet_velocity)
    return Term("the slip", friction * dot(u_hat, v_hat) * fd.ds(degree=1))
