"""The unknowns of a given velocity, facet by facet."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.backend.internals import assembler_of
from mcsflow.common.coefficients import curl
from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels, reference
from mcsflow.discretisation.forms import from_centre, stretch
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
    function = fd.Function(topology.facets.space)
    function.dat.data_wo[facets] = 1
    return function


def facet_integrals(
    dofs: "FacetDofs", integrand: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> np.ndarray:
    """The integrals on each of some owned facets, of an integrand with tests in U_h."""
    return facet_integrator(dofs, integrand, facets, degree, interior)()


def facet_integrator(
    dofs: "FacetDofs", integrand: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> Callable[[], np.ndarray]:
    """What gives the `facet_integrals` for the data that the integrand has at each call."""
    mesh = dofs.topology.mesh
    picked = only_on(dofs.topology, facets, integrand)
    form = picked * fd.ds(mesh, degree=degree)
    if interior:
        form += picked("+") * fd.dS(mesh, degree=degree)
    assemble = assembler_of(form)
    return lambda: dofs.pack(assemble())[facets]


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


def second_order_interpolant(
    dofs: "FacetDofs", g: Expr, facets: np.ndarray, degree: int, interior: bool
) -> np.ndarray:
    """The L² projections of g·c and of g's two components, on the reference facet."""
    spaces = dofs.spaces
    area = stretch(dofs.spaces.mesh)
    (v, v_hat) = fd.TestFunctions(spaces.kinematic)
    n = fd.FacetNormal(spaces.mesh)
    integrand = ufl.dot(g, n) * ufl.dot(v, n) * area + ufl.dot(spaces.components(g), v_hat) / area
    moments = facet_integrals(dofs, integrand, facets, max(degree, 4), interior)
    points, weights = rule(3, 6)
    tables = reference.normal_traces(points), reference.hat_shapes(points)
    normal, hat = (np.linalg.inv(table.T * weights @ table / 2) for table in tables)
    return np.hstack(
        [moments[:, :6] @ normal, (hat @ moments[:, 6:].reshape(-1, 3, 2)).reshape(-1, 6)]
    )


def lowest_order_interpolant(
    dofs: "FacetDofs", g: Expr, facets: np.ndarray, degree: int, interior: bool
) -> np.ndarray:
    """The paper's (I_V g, Î g, I_W curl g), which are L² projections on each facet."""
    topology = dofs.topology
    mesh = dofs.topology.mesh
    spin = dofs.fields[2]
    v, v_hat, eta = fd.TestFunctions(dofs.spaces.kinematic)
    n = fd.FacetNormal(mesh)
    integrand = ufl.dot(g, n) * ufl.dot(v, n) + ufl.dot(g, dofs.spaces.tangents * v_hat)
    integrand += ufl.dot(curl(g), n) * ufl.dot(eta, n)
    moments = facet_integrals(dofs, integrand, facets, degree, interior)
    steep = ~np.isfinite(moments[:, spin.start])
    if topology.comm.allreduce(bool(steep.any())):
        integrand = ufl.dot(_projected_curl(mesh, g), n) * ufl.dot(eta, n)
        again = facet_integrals(dofs, integrand, facets[steep], degree, interior)
        moments[steep, spin] = again[:, spin]

    # The six functions are orthogonal on their facet.
    area = topology.areas(facets)[:, None]
    bdm, rt = kernels.normal_traces()
    mean_squares = ((bdm**2).sum(axis=0) + bdm.sum(axis=0) ** 2) / 12
    return moments / np.hstack([mean_squares / (4 * area), area, area, rt**2 / (4 * area)])


def _projected_curl(mesh: fd.MeshGeometry, g: Expr) -> Expr:
    """A vector whose mean normal part on a facet is the curl of g's linear projection there."""
    inverse_covariance = ufl.as_matrix([[24, 12], [12, 24]])  # of the reference triangle
    edges = ufl.geometry.FacetJacobian(mesh)
    return ufl.cross(edges * ufl.inv(edges.T * edges) * inverse_covariance * from_centre(mesh), g)
