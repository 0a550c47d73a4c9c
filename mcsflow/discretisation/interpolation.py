"""The unknowns of a given velocity, facet by facet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import scipy.linalg
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import curl
from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels, reference
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.forms import from_centre, stretch
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.topology import Topology

if TYPE_CHECKING:
    from mcsflow.discretisation.dofs import FacetDofs


def only_on(topology: Topology, facets: np.ndarray, value: Expr) -> Expr:
    """`value` on some owned facets, and zero on the others, where it need not be defined.

    The facets are picked by a marker, not by tags, so one kernel serves all boundaries.
    """
    return ufl.conditional(marker(topology, facets) > 0.5, value, ufl.zero(*value.ufl_shape))


def marker(topology: Topology, facets: np.ndarray) -> fd.Function:
    """One on some owned facets, and zero on the others."""
    function = fd.Function(topology.facets.space, name=Derived.MARKER)
    function.dat.data_wo[facets] = 1
    return function


def facet_integrals(
    dofs: "FacetDofs", integrand: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> np.ndarray:
    """The integrals on each of some owned facets, of an integrand with tests in U_h."""
    form = over_facets(dofs.topology, integrand, facets, degree, interior)
    return dofs.pack(fd.assemble(form))[facets]


def over_facets(
    topology: Topology, integrand: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> ufl.Form:
    """The integral over some owned facets, which must be exterior unless told."""
    picked = only_on(topology, facets, integrand)
    form = picked * fd.ds(topology.mesh, degree=degree)
    return form + picked("+") * fd.dS(topology.mesh, degree=degree) if interior else form


def facet_means(
    topology: Topology, scalar: Expr, facets: np.ndarray, degree: int = 1
) -> np.ndarray:
    """The mean on each of some owned exterior facets; by default, the value at its centre."""
    mesh = topology.mesh
    test = fd.TestFunction(topology.facets.space)
    values = fd.assemble(only_on(topology, facets, scalar) * test * fd.ds(mesh, degree=degree))
    if topology.is_curved:  # where a low rule misses the area too
        areas = fd.assemble(test * fd.ds(mesh, degree=degree))
        return values.dat.data_ro[facets] / areas.dat.data_ro[facets]
    return values.dat.data_ro[facets] / topology.areas(facets)


@dataclass(frozen=True, eq=False)
class Projection:
    """The L² projections on the reference facet that give a velocity's unknowns.

    Attributes:
        integrand: that of the moments, for a velocity and a test function of each factor.
        inverse: the matrix from a facet's moments to its unknowns. It is the same on all facets.
        least_degree: of a rule that serves.
    """

    integrand: Callable[[Expr, Sequence[Expr]], Expr]
    inverse: np.ndarray
    least_degree: int = 0

    def unknowns(
        self, dofs: "FacetDofs", g: Expr, facets: np.ndarray, degree: int, interior: bool
    ) -> np.ndarray:
        integrand = self.integrand(g, fd.TestFunctions(dofs.spaces.kinematic))
        moments = facet_integrals(dofs, integrand, facets, max(degree, self.least_degree), interior)
        # A moment that is not finite spoils only the unknowns of its own field.
        return np.hstack([moments[:, field] @ self.inverse[field, field] for field in dofs.fields])


def second_order_projection(spaces: Spaces) -> Projection:
    """The projections of g·c and of g's two components, where c is the edges' cross product."""
    area = stretch(spaces.mesh)
    n = fd.FacetNormal(spaces.mesh)

    def integrand(g: Expr, tests: Sequence[Expr]) -> Expr:
        v, v_hat = tests
        return ufl.dot(g, n) * ufl.dot(v, n) * area + ufl.dot(spaces.components(g), v_hat) / area

    points, weights = rule(3, 6)
    tables = reference.normal_traces(points), reference.hat_shapes(points)
    normal, hat = (np.linalg.inv(table.T * weights @ table / 2) for table in tables)
    return Projection(integrand, scipy.linalg.block_diag(normal, np.kron(hat, np.eye(2))), 4)


def lowest_order_projection(spaces: Spaces, spin: Callable[[Expr], Expr] = curl) -> Projection:
    """The paper's (I_V g, Î g, I_W curl g). The six functions are orthogonal on their facet."""
    area = stretch(spaces.mesh)
    n = fd.FacetNormal(spaces.mesh)

    def integrand(g: Expr, tests: Sequence[Expr]) -> Expr:
        v, v_hat, eta = tests
        normal = ufl.dot(g, n) * ufl.dot(v, n) + ufl.dot(spin(g), n) * ufl.dot(eta, n)
        return normal * area + ufl.dot(g, spaces.tangents * v_hat) / area

    bdm, rt = kernels.normal_traces()
    mean_squares = ((bdm**2).sum(axis=0) + bdm.sum(axis=0) ** 2) / 12
    return Projection(integrand, np.diag(2 / np.hstack([mean_squares, 1, 1, rt**2])))


def lowest_order_interpolant(
    dofs: "FacetDofs", g: Expr, facets: np.ndarray, degree: int, interior: bool
) -> np.ndarray:
    """Where the curl of g is not finite, that of its linear projection takes its place."""
    spin = dofs.fields[2]
    x = dofs.projection.unknowns(dofs, g, facets, degree, interior)
    steep = ~np.isfinite(x[:, spin.start])
    if dofs.comm.allreduce(bool(steep.any())):
        projection = lowest_order_projection(
            dofs.spaces, partial(_projected_curl, dofs.spaces.mesh)
        )
        x[steep, spin] = projection.unknowns(dofs, g, facets[steep], degree, interior)[:, spin]
    return x


def _projected_curl(mesh: fd.MeshGeometry, g: Expr) -> Expr:
    """A vector whose mean normal part on a facet is the curl of g's linear projection there."""
    inverse_covariance = ufl.as_matrix([[24, 12], [12, 24]])  # of the reference triangle
    edges = ufl.geometry.FacetJacobian(mesh)
    return ufl.cross(edges * ufl.inv(edges.T * edges) * inverse_covariance * from_centre(mesh), g)
