"""The paper's interpolants of a velocity g: (I_V g, Î g, I_W curl g), facet by facet."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import curl
from mcsflow.meshes.topology import Topology
from mcsflow.methods import kernels
from mcsflow.methods.forms import from_centre
from mcsflow.methods.spaces import TANGENTIAL, VORTICITY, Spaces, tangents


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
    topology: Topology, integrand: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> np.ndarray:
    """The six integrals on each of some owned facets, of an integrand with tests in U_h."""
    mesh = topology.mesh
    picked = only_on(topology, facets, integrand)
    form = picked * fd.ds(mesh, degree=degree)
    if interior:
        form += picked("+") * fd.dS(mesh, degree=degree)
    return Spaces(mesh).pack(fd.assemble(form), facets)


def facet_means(
    topology: Topology, scalar: Expr, facets: np.ndarray, degree: int = 1
) -> np.ndarray:
    """The mean on each of some owned exterior facets; by default, the value at its centre."""
    v_hat = fd.TestFunctions(Spaces(topology.mesh).kinematic)[1]
    integrand = scalar * v_hat[0] / fd.FacetArea(topology.mesh)
    return facet_integrals(topology, integrand, facets, degree)[:, TANGENTIAL.start]


def interpolant(
    topology: Topology, g: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> np.ndarray:
    """The unknowns on `facets` of the interpolants, which are L² projections on each facet."""
    mesh = topology.mesh
    v, v_hat, eta = fd.TestFunctions(Spaces(mesh).kinematic)
    n = fd.FacetNormal(mesh)
    integrand = ufl.dot(g, n) * ufl.dot(v, n) + ufl.dot(g, tangents(mesh) * v_hat)
    integrand += ufl.dot(curl(g), n) * ufl.dot(eta, n)
    moments = facet_integrals(topology, integrand, facets, degree, interior)
    steep = ~np.isfinite(moments[:, VORTICITY.start])
    if topology.comm.allreduce(bool(steep.any())):
        integrand = ufl.dot(_projected_curl(mesh, g), n) * ufl.dot(eta, n)
        again = facet_integrals(topology, integrand, facets[steep], degree, interior)
        moments[steep, VORTICITY] = again[:, VORTICITY]

    # The six functions are orthogonal on their facet.
    area = topology.areas(facets)[:, None]
    bdm, rt = kernels.normal_traces()
    mean_squares = ((bdm**2).sum(axis=0) + bdm.sum(axis=0) ** 2) / 12
    return moments / np.hstack([mean_squares / (4 * area), area, area, rt**2 / (4 * area)])


def _projected_curl(mesh: fd.MeshGeometry, g: Expr) -> Expr:
    """Its mean normal part on a facet is the curl of g's linear projection there."""
    inverse_covariance = ufl.as_matrix([[24, 12], [12, 24]])  # of the reference triangle
    edges = ufl.geometry.FacetJacobian(mesh)
    return ufl.cross(edges * ufl.inv(edges.T * edges) * inverse_covariance * from_centre(mesh), g)
