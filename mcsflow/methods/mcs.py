"""The MCS method: section 5 of the paper. Its ν is twice the viscosity."""

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from mcsflow.methods.forms import cell_boundaries, jump, kappa
from mcsflow.methods.spaces import Spaces


def stress_mass(spaces: Spaces, nu: Expr) -> ufl.Form:
    """ν⁻¹ (σ, τ)."""
    sigma, tau = fd.TrialFunction(spaces.stress), fd.TestFunction(spaces.stress)
    return inner(sigma, tau) / nu * fd.dx(degree=2)


def pairing(spaces: Spaces, state: Expr) -> ufl.Form:
    """−⟨div τ; u, û, ω⟩ = (τ, ∇u − κ(ω)) + (τ_nt, (û − u)_t), after integrating by parts."""
    mesh, tau = spaces.mesh, fd.TestFunction(spaces.stress)
    u, u_hat, omega = fd.split(state)
    on_facets = dot(tau * fd.FacetNormal(mesh), jump(mesh, u, u_hat))
    return inner(tau, grad(u) - kappa(omega)) * fd.dx(degree=2) + cell_boundaries(mesh, on_facets)


def stabilisation(spaces: Spaces, nu: Expr) -> ufl.Form:
    """c(ω, η) = ν h² (div ω, div η) with h³ = 6|T|, and the third that turns dev ε into ε."""
    u, _, omega = fd.TrialFunctions(spaces.kinematic)
    v, _, eta = fd.TestFunctions(spaces.kinematic)
    h = (6 * fd.CellVolume(spaces.mesh)) ** (1 / 3)
    return nu * (h**2 * div(omega) * div(eta) + div(u) * div(v) / 3) * fd.dx(degree=0)


def a_block(spaces: Spaces, nu: Expr) -> fd.slate.TensorBase:
    """The form on (u, û, ω) that is left when the stress is eliminated, cell by cell."""
    M = fd.Tensor(stress_mass(spaces, nu))
    B = fd.Tensor(pairing(spaces, fd.TrialFunction(spaces.kinematic)))
    return B.T * M.inv * B + fd.Tensor(stabilisation(spaces, nu))


def stress(spaces: Spaces, nu: Expr, state: fd.Function) -> fd.Function:
    """σ_h, recovered cell by cell from (u, û, ω)."""
    M = fd.Tensor(stress_mass(spaces, nu))
    return fd.assemble(M.inv * fd.Tensor(pairing(spaces, state)))
