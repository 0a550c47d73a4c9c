"""The hybridised discontinuous Galerkin (HDG) method: section 4 of the paper, and its order 2.

Its ν is twice the viscosity.
"""

import firedrake as fd
import ufl
from ufl import curl, dot, inner
from ufl.core.expr import Expr

from mcsflow.discretisation.forms import (
    cell_boundaries,
    facet_mass,
    height,
    inside,
    jump,
    projected_jump,
    strain,
)
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.cellwise import broken_space


def a_block(spaces: Spaces, nu: Expr, alpha: Expr) -> fd.slate.TensorBase:
    """ν a^hdg(u, û, ω; v, v̂, η), with h = 3|T|/|F| on the facet F of the cell T."""
    if spaces.order == 2:
        return second_order(spaces, nu, alpha)
    u, u_hat, omega = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, eta = fd.TestFunctions(spaces.kinematic)
    n = fd.FacetNormal(spaces.mesh)
    h = height(spaces)
    u_jump = jump(spaces, u, u_hat)
    v_jump = jump(spaces, v, v_hat)
    on_facets = (
        dot(strain(u) * n, v_jump)
        + dot(u_jump, strain(v) * n)
        + alpha / h * dot(u_jump, v_jump)
        + h * dot(curl(u) - omega, n) * dot(curl(v) - eta, n)
    )
    return fd.Tensor(energy(spaces, nu) + cell_boundaries(spaces, nu * on_facets))


def second_order(spaces: Spaces, nu: Expr, alpha: Expr) -> fd.slate.TensorBase:
    """The form of order 2: it has no ω, and its jump is projected on linear functions.

    A ν that varies within the cell raises the penalty, by the changes of its logarithm along the
    six edges.
    """
    u = fd.TrialFunctions(spaces.kinematic)[0]
    k = fd.TestFunction(spaces.facet_velocity)
    flux = nu * dot(strain(u) * fd.FacetNormal(spaces.mesh), spaces.tangents * k)
    changes = dot(ufl.grad(nu) / nu, ufl.Jacobian(spaces.mesh))
    penalty = alpha * (1 + (4 * changes**2 - sum(changes) ** 2) / 8) * nu / height(spaces)
    F = fd.Tensor(cell_boundaries(spaces, flux))
    J = projected_jump(spaces)
    return fd.Tensor(energy(spaces, nu)) + F.T * J + J.T * (F + facet_mass(spaces, penalty) * J)


def energy(spaces: Spaces, nu: Expr) -> ufl.Form:
    u = fd.TrialFunctions(spaces.kinematic)[0]
    v = fd.TestFunctions(spaces.kinematic)[0]
    return inside(spaces, nu * inner(strain(u), strain(v)), 0)


def stress(spaces: Spaces, nu: Expr, state: fd.Function) -> fd.Function:
    """ν ε(u), constant on each cell, and at order 2 linear."""
    space = broken_space(spaces.mesh, spaces.order - 1, (3, 3))
    return fd.Function(space).interpolate(nu * strain(state.subfunctions[0]))
