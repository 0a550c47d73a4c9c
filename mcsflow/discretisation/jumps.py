"""The jumps from which the error is estimated.

The exact velocity and the exact shear stress are continuous, also where the viscosity is not. So

    η_F² = a ν/h ‖[u_t]‖²_F + b h/ν ‖[ν ε(u) n]_t‖²_F

measures the error round an interior facet F. There h is the mean height of its two cells, and ν
the harmonic mean of theirs. At order 1 the jump on the boundary is Π⁰(u − û)_t, and there is no
second term. Order 2 leaves the boundary out.
"""

import firedrake as fd
import numpy as np

from mcsflow.backend.compiled import Record
from mcsflow.discretisation import kernels
from mcsflow.discretisation.forms import strain
from mcsflow.meshes.cellwise import cell_values
from mcsflow.meshes.topology import Topology

# The weights a and b of each order. With b, η is exact for a profile of one degree more than the
# velocity's that is interpolated across layers.
VELOCITY_JUMP_WEIGHT = {1: 1 / 4, 2: 1.0}
TRACTION_JUMP_WEIGHT = {1: 1 / 6, 2: 1 / 20}


def of_linear_velocity(
    topology: Topology, velocity: fd.Function, viscosity: fd.Function, u_hat: fd.Function | None
) -> np.ndarray:
    """η_F² on each owned facet, at order 1. Without `u_hat`, the boundary is left out."""
    facets = topology.facets
    nu = 2 * viscosity.dat.data_ro
    maps = (np.asarray(m, np.int32) for m in (topology.corners, facets.of_cells))
    jumps = np.zeros((facets.total, 4, 2))
    kernels.library(topology.comm, "jumps").call(
        "add_jumps",
        Record(len(nu), topology.points, *maps, nu),
        velocity.dat.data_ro_with_halos,
        jumps,
    )
    facets.exchange.reduce(jumps[facets.owned :], jumps[: facets.owned])
    u = jumps[: facets.owned, :3]
    shear = jumps[: facets.owned, 3]
    outer = topology.exterior
    means = -topology.sense(outer)[:, None] * u[outer].mean(axis=1)
    u[outer] = 0 if u_hat is None else (means - u_hat.dat.data_ro[outer])[:, None]
    shear[outer] = 0
    sums = u[:, 0] + u[:, 1] + u[:, 2]
    of_velocity = (np.einsum("fak,fak->f", u, u) + np.einsum("fk,fk->f", sums, sums)) / 12
    of_traction = np.einsum("fk,fk->f", shear, shear)
    areas = topology.all_areas
    return _weighted(topology, 1, nu, areas * of_velocity, areas * of_traction)


def of_quadratic_velocity(
    topology: Topology, velocity: fd.Function, viscosity: fd.Function
) -> np.ndarray:
    """η_F² on each owned facet, at order 2."""
    n = fd.FacetNormal(topology.mesh)("+")
    shear = fd.jump(2 * viscosity * strain(velocity)) * n
    jumps = fd.as_vector([fd.jump(velocity) ** 2, (shear - fd.dot(shear, n) * n) ** 2])
    test = fd.TestFunction(fd.VectorFunctionSpace(topology.mesh, "HDiv Trace", 0, dim=2))
    squares = fd.assemble(fd.dot(jumps, test("+")) * fd.dS(degree=4)).dat.data_ro.T
    return _weighted(topology, 2, 2 * cell_values(viscosity).mean(axis=1), *squares)


def _weighted(
    topology: Topology, order: int, nu: np.ndarray, of_velocity: np.ndarray, of_traction: np.ndarray
) -> np.ndarray:
    """η_F², from the squared norms of the two jumps."""
    facets = topology.facets
    height = 3 * facets.sums(topology.volumes) / facets.cell_counts / topology.all_areas
    stiffness = facets.cell_counts / facets.sums(1 / nu) / height
    return (
        VELOCITY_JUMP_WEIGHT[order] * stiffness * of_velocity
        + TRACTION_JUMP_WEIGHT[order] * of_traction / stiffness
    )
