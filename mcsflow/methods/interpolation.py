"""The paper's interpolants of a velocity g: (I_V g, Î g, I_W curl g), facet by facet."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import curl
from mcsflow.meshes.topology import Topology
from mcsflow.methods import kernels
from mcsflow.methods.spaces import Spaces, tangents


def facet_integrals(
    topology: Topology, integrand: Expr, facets: np.ndarray, degree: int, interior: bool = False
) -> np.ndarray:
    """The six integrals on each of some owned facets, of an integrand with tests in U_h.

    The facets are picked by a marker, not by tags, so one kernel serves all boundaries.
    """
    mesh = topology.mesh
    marker = fd.Function(topology.facets.space)
    marker.dat.data_wo[facets] = 1
    picked = ufl.conditional(marker > 0.5, integrand, 0)
    form = picked * fd.ds(mesh, degree=degree)
    if interior:
        form += picked("+") * fd.dS(mesh, degree=degree)
    return Spaces(mesh).pack(fd.assemble(form), facets)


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

    # The six functions are orthogonal on their facet.
    area = np.linalg.norm(topology.area_vectors(facets), axis=1, keepdims=True)
    bdm, rt = kernels.normal_traces()
    mean_squares = ((bdm**2).sum(axis=0) + bdm.sum(axis=0) ** 2) / 12
    return moments / np.hstack([mean_squares / (4 * area), area, area, rt**2 / (4 * area)])
