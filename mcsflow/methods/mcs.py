"""The MCS method: section 5 of the paper. Its ν is twice the viscosity.

Order 2 is that of Kogler, Lederer and Schöberl (arXiv:2207.08481), where ω is local to each cell.
"""

import firedrake as fd
import ufl
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from mcsflow.methods.forms import cell_boundaries, inside, jump, kappa
from mcsflow.methods.spaces import Spaces


def stress_mass(spaces: Spaces, nu: Expr) -> ufl.Form:
    """ν⁻¹ (σ, τ)."""
    sigma, tau = fd.TrialFunction(spaces.stress), fd.TestFunction(spaces.stress)
    return inside(spaces, inner(sigma, tau) / nu, 2)


def pairing(spaces: Spaces, state: Expr) -> ufl.Form:
    """−⟨div τ; u, û, ω⟩ = (τ, ∇u − κ(ω)) + (τ_nt, (û − u)_t), after integrating by parts."""
    tau, (u, u_hat, *omega) = fd.TestFunction(spaces.stress), fd.split(state)
    on_facets = dot(tau * fd.FacetNormal(spaces.mesh), jump(spaces, u, u_hat))
    gradient = grad(u) - kappa(omega[0]) if omega else grad(u)
    return inside(spaces, inner(tau, gradient), 2) + cell_boundaries(spaces, on_facets)


def stabilisation(spaces: Spaces, nu: Expr) -> ufl.Form:
    """c(ω, η) = ν h² (div ω, div η) with h³ = 6|T|, and the third that turns dev ε into ε."""
    u, _, omega = fd.TrialFunctions(spaces.kinematic)
    v, _, eta = fd.TestFunctions(spaces.kinematic)
    h = (6 * fd.CellVolume(spaces.mesh)) ** (1 / 3)
    return nu * (h**2 * div(omega) * div(eta) + div(u) * div(v) / 3) * fd.dx(degree=0)


def constraints(spaces: Spaces) -> ufl.Form:
    """At order 2: ω makes the stress weakly symmetric, and μ makes its τ_nt linear on each facet.

    The GLS element has the second built in, but its mass matrix loses all digits at an aspect ratio
    of 1000. The trace needs no constraint: it gives the third of div u.
    """
    mesh, tau = spaces.mesh, fd.TestFunction(spaces.stress)
    omega, mu = fd.TrialFunctions(
        spaces.vorticity * fd.VectorFunctionSpace(mesh, "HDiv Trace", 0, dim=6)
    )
    s, t = ufl.geometry.FacetCoordinate(mesh)
    quadratic = sum(
        (a * b - (a + b) / 5 + 1 / 20) * ufl.as_vector([mu[2 * i], mu[2 * i + 1]])
        for i, (a, b) in enumerate([(s, t), (s, 1 - s - t), (t, 1 - s - t)])
    )
    on_facets = dot(tau * fd.FacetNormal(mesh), spaces.tangents * quadratic)
    return inside(spaces, inner(tau, kappa(omega)), 3) + cell_boundaries(spaces, on_facets)


def stress_of(spaces: Spaces, nu: Expr, B: fd.slate.TensorBase) -> fd.slate.TensorBase:
    """σ on each cell, for the `pairing` B."""
    M = fd.Tensor(stress_mass(spaces, nu))
    if spaces.order == 1:
        return M.inv * B
    K = fd.Tensor(constraints(spaces))
    free, reactions = M.inv * B, M.inv * K
    return free - reactions * ((K.T * reactions).inv * (K.T * free))


def a_block(spaces: Spaces, nu: Expr) -> fd.slate.TensorBase:
    """The form on `spaces.kinematic` that is left when the stress is eliminated, cell by cell."""
    B = fd.Tensor(pairing(spaces, fd.TrialFunction(spaces.kinematic)))
    A = B.T * stress_of(spaces, nu, B)
    return A + fd.Tensor(stabilisation(spaces, nu)) if spaces.order == 1 else A


def stress(spaces: Spaces, nu: Expr, state: fd.Function) -> fd.Function:
    """σ_h, recovered cell by cell from the kinematic unknowns."""
    return fd.assemble(stress_of(spaces, nu, fd.Tensor(pairing(spaces, state))))
