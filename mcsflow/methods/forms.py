"""The notation that the two methods share."""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from mcsflow.methods.spaces import Spaces, tangents


def strain(u: Expr) -> Expr:
    """ε(u) = (∇u + ∇uᵀ) / 2."""
    return ufl.sym(ufl.grad(u))


def kappa(v: Expr) -> Expr:
    """κ(v), the skew matrix with κ(curl u) = ∇u − ε(u)."""
    return ufl.as_matrix([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]]) / 2


def height(mesh: fd.MeshGeometry) -> Expr:
    """h = 3|T|/|F|, on the facet F of the cell T."""
    return 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)


def from_centre(mesh: fd.MeshGeometry) -> Expr:
    """x − x_F on a facet, in multiples of its two edges."""
    return ufl.geometry.FacetCoordinate(mesh) - ufl.as_vector([1 / 3, 1 / 3])


def jump(mesh: fd.MeshGeometry, u: Expr, u_hat: Expr) -> Expr:
    """(û − u)_t, with û given in the facet's frame."""
    frame = tangents(mesh)
    return frame * (u_hat - frame.T * u)


def cell_boundaries(mesh: fd.MeshGeometry, integrand: Expr) -> ufl.Form:
    """The integral over each cell's own boundary, for a Slate tensor.

    The rule is the midpoint rule, which applies the paper's Π⁰ to each linear factor.
    """
    return integrand("+") * fd.dS(mesh, degree=1) + integrand * fd.ds(mesh, degree=1)


def grad_div(spaces: Spaces, weight: Expr) -> ufl.Form:
    """weight (div u, div v). It changes no solution, and makes the Schur complement simpler."""
    u, v = fd.TrialFunctions(spaces.kinematic)[0], fd.TestFunctions(spaces.kinematic)[0]
    return weight * ufl.div(u) * ufl.div(v) * fd.dx(degree=0)
