"""The mass-conserving mixed stress (MCS) method: section 5 of the paper. Its ν is 2 viscosity.

Order 2 is that of Kogler, Lederer and Schöberl (arXiv:2207.08481). Its stresses are weakly
symmetric as they are (`stresses.py`), so it has no ω.
"""

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from mcsflow.discretisation.forms import (
    cell_boundaries,
    inside,
    jump,
    kappa,
    lifted_strain,
)
from mcsflow.discretisation.spaces import Spaces
from mcsflow.discretisation.stresses import Stresses, stresses_of


def stress_mass(stresses: Stresses, nu: Expr) -> ufl.Form:
    """ν⁻¹ (σ, τ)."""
    return inside(stresses.spaces, inner(stresses.trial, stresses.test) / nu, 2)


def pairing(stresses: Stresses, state: Expr) -> fd.slate.TensorBase:
    """−⟨div τ; u, û, ω⟩ = (τ, ∇u − κ(ω)) + (τ_nt, (û − u)_t), after integrating by parts.

    Order 2 takes ε(u), and Π¹ of the jump. Both matter only on curved cells.
    """
    spaces = stresses.spaces
    tau = stresses.test
    if spaces.order == 2:
        return lifted_strain(spaces, tau, state)
    u, u_hat, omega = fd.split(state)
    traction = tau * fd.FacetNormal(spaces.mesh)
    on_facets = cell_boundaries(spaces, dot(traction, jump(spaces, u, u_hat)))
    return fd.Tensor(inside(spaces, inner(tau, grad(u) - kappa(omega)), 2) + on_facets)


def stabilisation(spaces: Spaces, nu: Expr) -> ufl.Form:
    """c(ω, η) = ν h² (div ω, div η) with h³ = 6|T|, and the third that turns dev ε into ε."""
    u, _, omega = fd.TrialFunctions(spaces.kinematic)
    v, _, eta = fd.TestFunctions(spaces.kinematic)
    h = (6 * fd.CellVolume(spaces.mesh)) ** (1 / 3)
    return nu * (h**2 * div(omega) * div(eta) + div(u) * div(v) / 3) * fd.dx(degree=0)


def a_block(spaces: Spaces, nu: Expr) -> fd.slate.TensorBase:
    """The form on `spaces.kinematic` that is left when the stress is eliminated, cell by cell."""
    stresses = stresses_of(spaces)
    M = fd.Tensor(stress_mass(stresses, nu))
    B = pairing(stresses, fd.TrialFunction(spaces.kinematic))
    A = B.T * (M.inv * B)
    return A + fd.Tensor(stabilisation(spaces, nu)) if spaces.order == 1 else A


def stress(spaces: Spaces, nu: Expr, state: fd.Function) -> fd.Function:
    """σ_h, recovered cell by cell from the kinematic unknowns."""
    stresses = stresses_of(spaces)
    M = fd.Tensor(stress_mass(stresses, nu))
    B = pairing(stresses, state)
    return stresses.function(fd.assemble(M.inv * B))
