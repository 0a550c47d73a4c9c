"""The HDG method: section 4 of the paper. Its ν is twice the viscosity."""

import firedrake as fd
from ufl import curl, dot, inner
from ufl.core.expr import Expr

from mcsflow.methods.forms import cell_boundaries, height, jump, strain
from mcsflow.methods.spaces import Spaces


def a_block(spaces: Spaces, nu: Expr, alpha: Expr) -> fd.slate.TensorBase:
    """ν a^hdg(u, û, ω; v, v̂, η), with h = 3|T|/|F| on the facet F of the cell T."""
    mesh = spaces.mesh
    u, u_hat, omega = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, eta = fd.TestFunctions(spaces.kinematic)
    n, h = fd.FacetNormal(mesh), height(mesh)
    u_jump, v_jump = jump(mesh, u, u_hat), jump(mesh, v, v_hat)
    on_facets = (
        dot(strain(u) * n, v_jump)
        + dot(u_jump, strain(v) * n)
        + alpha / h * dot(u_jump, v_jump)
        + h * dot(curl(u) - omega, n) * dot(curl(v) - eta, n)
    )
    in_cells = nu * inner(strain(u), strain(v)) * fd.dx(degree=0)
    return fd.Tensor(in_cells + cell_boundaries(mesh, nu * on_facets))


def stress(spaces: Spaces, nu: Expr, state: fd.Function) -> fd.Function:
    """ν ε(u), constant on each cell."""
    space = fd.TensorFunctionSpace(spaces.mesh, "DG", 0)
    return fd.Function(space).interpolate(nu * strain(state.subfunctions[0]))
