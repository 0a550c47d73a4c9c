"""The terms of ∂T/∂t + u·∇T − div(κ ∇T) = s, for discontinuous T and test functions ψ.

Advection is upwinded, and diffusion has the symmetric interior penalty method with weighted means.
Since div u = 0 at every point, a constant solves the equation, and each cell keeps its budget.
"""

from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from mcsflow.discretisation.forms import stretch
from mcsflow.transport.space import ScalarSpace

# With the sharp constant of the trace inequality, any factor above 4, the number of a cell's
# facets, makes the diffusion coercive on cells of any shape.
PENALTY = 5


@dataclass(frozen=True, eq=False)
class Diffusivity:
    """κ, of one degree less than T, and its greatest value in each cell over its least."""

    value: fd.Function
    spread: fd.Function


def facet_degree(order: int) -> int:
    """The degree of the rule on facets, which integrates u·n T ψ exactly."""
    return 3 * order


def ds(space: ScalarSpace) -> ufl.Measure:
    return fd.ds(space.mesh, degree=facet_degree(space.order))


def dS(space: ScalarSpace) -> ufl.Measure:
    return fd.dS(space.mesh, degree=facet_degree(space.order))


def advection(space: ScalarSpace, u: Expr, T: Expr, psi: Expr) -> ufl.Form:
    """(u·∇T, ψ) + ⟨|u·n| (T − T_upwind), ψ⟩, the latter where fluid enters a cell from another."""
    across = ufl.dot(u, fd.FacetNormal(space.mesh))("+")
    downwind = ufl.conditional(across > 0, psi("-"), psi("+"))
    return ufl.dot(u, ufl.grad(T)) * psi * space.dx() - across * ufl.jump(T) * downwind * dS(space)


def inflow(space: ScalarSpace, u: Expr, T: Expr, outside: Expr, psi: Expr) -> Expr:
    """|u·n| (T − outside) ψ, where fluid enters through the boundary."""
    across = ufl.dot(u, fd.FacetNormal(space.mesh))
    return ufl.conditional(across < 0, -across, 0) * (T - outside) * psi


def diffusion(space: ScalarSpace, kappa: Diffusivity, T: Expr, psi: Expr) -> ufl.Form:
    """(κ ∇T, ∇ψ) − ⟨{κ ∇T}, [ψ]⟩ − ⟨{κ ∇ψ}, [T]⟩ + ⟨σ [T], [ψ]⟩.

    The two cells of a facet act as conductances g₊ and g₋ in series, σ = PENALTY g₊g₋/(g₊ + g₋).
    The mean weights each side by the other's conductance. So a jump in κ or in the cells'
    thickness costs no accuracy.
    """
    n = fd.FacetNormal(space.mesh)
    g = _conductance(space, kappa)
    both = g("+") + g("-")
    weight = ufl.conditional(both > 0, g("-") / both, 0)

    def mean_flux(w: Expr) -> Expr:
        flux = kappa.value * ufl.grad(w)
        return ufl.dot(weight * flux("+") + (1 - weight) * flux("-"), n("+"))

    penalty = PENALTY * weight * g("+") * ufl.jump(T) * ufl.jump(psi)
    on_facets = penalty - mean_flux(T) * ufl.jump(psi) - mean_flux(psi) * ufl.jump(T)
    return kappa.value * ufl.dot(ufl.grad(T), ufl.grad(psi)) * space.dx() + on_facets * dS(space)


def given_value(space: ScalarSpace, kappa: Diffusivity, T: Expr, value: Expr, psi: Expr) -> Expr:
    """Nitsche's terms on the boundary: σ (T − value) ψ − κ ∂T/∂n ψ − κ ∂ψ/∂n (T − value)."""
    n = fd.FacetNormal(space.mesh)
    penalty = PENALTY * _conductance(space, kappa) * (T - value) * psi
    return penalty - kappa.value * ufl.dot(ufl.grad(T) * psi + ufl.grad(psi) * (T - value), n)


def _conductance(space: ScalarSpace, kappa: Diffusivity) -> Expr:
    """κ k (k + 2) / h, for the degree k and the cell's height h over the facet.

    That is Warburton and Hesthaven's bound on a gradient's trace.
    """
    k = space.order
    height = ufl.algebra.Abs(ufl.JacobianDeterminant(space.mesh)) / stretch(space.mesh)
    return k * (k + 2) * kappa.spread * kappa.value / height
