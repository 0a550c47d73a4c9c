"""The notation that the two methods share."""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from mcsflow.discretisation.spaces import Spaces


def strain(u: Expr) -> Expr:
    """ε(u) = (∇u + ∇uᵀ) / 2."""
    return ufl.sym(ufl.grad(u))


def kappa(v: Expr) -> Expr:
    """κ(v), the skew matrix with κ(curl u) = ∇u − ε(u)."""
    return ufl.as_matrix([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]]) / 2


def height(spaces: Spaces) -> Expr:
    """h = 3|T|/|F|, on the facet F of the cell T. On a curved cell it varies along the facet."""
    mesh = spaces.mesh
    if spaces.order == 1:
        return 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
    return ufl.algebra.Abs(ufl.JacobianDeterminant(mesh)) / stretch(mesh)


def stretch(mesh: fd.MeshGeometry) -> Expr:
    """A facet's area over that of the reference triangle."""
    edges = ufl.geometry.FacetJacobian(mesh)
    return ufl.sqrt(ufl.det(edges.T * edges))


def from_centre(mesh: fd.MeshGeometry) -> Expr:
    """x − x_F on a facet, in multiples of its two edges."""
    return ufl.geometry.FacetCoordinate(mesh) - ufl.as_vector([1 / 3, 1 / 3])


def jump(spaces: Spaces, u: Expr, u_hat: Expr) -> Expr:
    """(û − u)_t, with û given by its components."""
    return spaces.tangents * (u_hat - spaces.components(u))


def inside(spaces: Spaces, integrand: Expr, degree: int) -> ufl.Form:
    """The integral over the cells, by a rule of `degree` at order 1, and of degree 5 at order 2."""
    return integrand * fd.dx(spaces.mesh, degree=degree if spaces.order == 1 else 5)


def cell_boundaries(spaces: Spaces, integrand: Expr) -> ufl.Form:
    """The integral over each cell's own boundary, for a Slate tensor.

    At order 1 the rule is the midpoint rule, which applies the paper's Π⁰ to each linear factor.
    """
    rule = {"domain": spaces.mesh, "degree": 1 if spaces.order == 1 else 4}
    return integrand("+") * fd.dS(**rule) + integrand * fd.ds(**rule)


def projected_jump(spaces: Spaces, state: Expr | None = None) -> fd.slate.TensorBase:
    """Π¹(û − u)_t in the space of û, for a `state` (u, û), or else as a map. For order 2."""
    u, u_hat = fd.split(fd.TrialFunction(spaces.kinematic) if state is None else state)
    area = stretch(spaces.mesh)
    m = fd.TrialFunction(spaces.facet_velocity)
    k = fd.TestFunction(spaces.facet_velocity)
    moments = cell_boundaries(spaces, ufl.dot(u_hat - spaces.components(u), k) / area)
    return fd.Tensor(cell_boundaries(spaces, ufl.dot(m, k) / area)).inv * fd.Tensor(moments)


def lifted_strain(spaces: Spaces, tau: Expr, state: Expr) -> fd.slate.TensorBase:
    """(τ, ε(u)) + (τ n, Π¹(û − u)_t) on each cell, for a `state` (u, û). For order 2."""
    jump = spaces.tangents * fd.TrialFunction(spaces.facet_velocity)
    lifting = fd.Tensor(cell_boundaries(spaces, ufl.dot(tau * fd.FacetNormal(spaces.mesh), jump)))
    within = fd.Tensor(inside(spaces, ufl.inner(tau, strain(fd.split(state)[0])), 2))
    return within + lifting * projected_jump(spaces, state)


def facet_mass(spaces: Spaces, weight: Expr) -> fd.slate.TensorBase:
    """weight (û, v̂) on each cell's boundary."""
    m, k = (spaces.tangents * w(spaces.facet_velocity) for w in (fd.TrialFunction, fd.TestFunction))
    return fd.Tensor(cell_boundaries(spaces, weight * ufl.dot(m, k)))


def grad_div(spaces: Spaces, weight: Expr) -> ufl.Form:
    """weight (div u, div v). It changes no solution, and makes the Schur complement simpler."""
    u = fd.TrialFunctions(spaces.kinematic)[0]
    v = fd.TestFunctions(spaces.kinematic)[0]
    return inside(spaces, weight * ufl.div(u) * ufl.div(v), 0)
