"""The jumps from which the error is estimated.

The exact velocity and the exact shear stress are continuous, also where the viscosity is not. So

    η_F² = a ν/h ‖[u_t]‖²_F + b h/ν ‖[ν ε(u) n]_t‖²_F

measures the error round an interior facet F. There h is the mean height of its two cells. The
softer cell takes up a jump of the velocity, and the stiffer one a jump of the stress. So ν is the
harmonic mean of theirs in the first term, and the arithmetic mean in the second.
On the boundary the jump is Π⁰(u − û)_t, and there is no second term.

Upwinding dissipates the power ½ ρ |u·n| ‖[u_t]‖²_F on an interior facet, and an exact flow loses
none that way. The estimate takes c times that, with the root mean square of u·n on the facet.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from mcsflow.backend.compiled import Record
from mcsflow.discretisation import kernels
from mcsflow.discretisation.forms import inside, jump, strain
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.cellwise import cell_values
from mcsflow.meshes.topology import Topology

# The weights a and b of each order. With b, η is exact for a profile of one degree more than the
# velocity's that is interpolated across layers.
VELOCITY_JUMP_WEIGHT = {1: 1 / 4, 2: 1.0}
TRACTION_JUMP_WEIGHT = {1: 1 / 6, 2: 1 / 20}
# The weight c of each order. It is fitted so that the estimate is the true error of a pipe between
# two pressures, and up to Re 1000 less than 3 times that of a pipe with a given inflow.
UPWIND_WEIGHT = {1: 3.0, 2: 1.0}


@dataclass(frozen=True, eq=False)
class JumpSquares:
    """What the estimate measures of a velocity, on the rank's own facets and cells.

    Attributes:
        viscous: η_F² on each facet.
        upwind: c/2 |u·n| ‖[u_t]‖²_F on each interior facet, and zero on the others.
        strain: ν ‖ε(u)‖²_T on each cell, which is its dissipation without any jump.
        speed: ‖u‖²_T on each cell.
    """

    viscous: np.ndarray
    upwind: np.ndarray
    strain: np.ndarray
    speed: np.ndarray


def of_linear_velocity(
    topology: Topology, velocity: fd.Function, viscosity: fd.Function, u_hat: fd.Function | None
) -> JumpSquares:
    """The squares at order 1. Without `u_hat`, the boundary is left out."""
    facets = topology.facets
    nu = 2 * viscosity.dat.data_ro
    maps = (np.asarray(m, np.int32) for m in (topology.corners, facets.of_cells))
    jumps = np.zeros((facets.total, 4, 2))
    in_cells = np.empty((len(nu), 2))
    kernels.library(topology.comm, "jumps").call(
        "add_jumps",
        Record(len(nu), topology.points, *maps, nu),
        velocity.dat.data_ro_with_halos,
        jumps,
        in_cells,
    )
    facets.exchange.reduce(jumps[facets.owned :], jumps[: facets.owned])
    u = jumps[: facets.owned, :3]
    shear = jumps[: facets.owned, 3]
    outer = topology.exterior
    means = -topology.sense(outer)[:, None] * u[outer].mean(axis=1)
    u[outer] = 0 if u_hat is None else (means - u_hat.dat.data_ro[outer])[:, None]
    shear[outer] = 0
    areas = topology.all_areas
    of_velocity = areas * _mean_square(u)
    of_traction = areas * np.einsum("fk,fk->f", shear, shear)
    crossing = velocity.dat.data_ro.reshape(-1, 3) @ kernels.normal_traces()[0].T  # 2 |F| u·n
    of_normal = _mean_square(crossing[..., None]) / (4 * areas)
    return JumpSquares(
        viscous=_weighted(topology, 1, nu, of_velocity, of_traction),
        upwind=_upwind(topology, 1, of_velocity, of_normal),
        strain=nu * topology.volumes * in_cells[:, 0],
        speed=topology.volumes * in_cells[:, 1],
    )


def of_quadratic_velocity(
    topology: Topology,
    spaces: Spaces,
    velocity: fd.Function,
    viscosity: fd.Function,
    u_hat: fd.Function | None,
) -> JumpSquares:
    """The squares at order 2. Without `u_hat`, the boundary is left out."""
    n = fd.FacetNormal(topology.mesh)("+")
    stress = 2 * viscosity * strain(velocity)
    traction = fd.jump(stress) * n
    shear = traction - fd.dot(traction, n) * n
    squares = fd.as_vector([fd.jump(velocity) ** 2, shear**2, fd.dot(velocity("+"), n) ** 2])
    test = fd.TestFunction(fd.VectorFunctionSpace(topology.mesh, "HDiv Trace", 0))
    # An interior facet gets the three squares, and an exterior one the integral of its jump.
    form = fd.dot(squares, test("+")) * fd.dS(degree=4)
    if u_hat is not None:
        form += fd.dot(jump(spaces, velocity, u_hat), test) * fd.ds(degree=4)
    integrals = fd.assemble(form).dat.data_ro.copy()
    outer = topology.exterior
    of_mean_jump = (integrals[outer] ** 2).sum(axis=1) / topology.all_areas[outer]
    integrals[outer] = 0
    of_velocity, of_traction, of_normal = integrals.T
    of_velocity[outer] = of_mean_jump
    densities = fd.as_vector([fd.inner(stress, strain(velocity)), velocity**2])
    on_cells = fd.TestFunction(fd.VectorFunctionSpace(topology.mesh, "DG", 0, dim=2))
    in_cells = fd.assemble(inside(spaces, fd.dot(densities, on_cells), 2)).dat.data_ro
    nu = 2 * cell_values(viscosity).mean(axis=1)
    return JumpSquares(
        viscous=_weighted(topology, 2, nu, of_velocity, of_traction),
        upwind=_upwind(topology, 2, of_velocity, of_normal),
        strain=in_cells[:, 0],
        speed=in_cells[:, 1],
    )


def _mean_square(values: np.ndarray) -> np.ndarray:
    """The mean of |v|² on each facet, for the linear v with these vectors at the three corners."""
    sums = values[:, 0] + values[:, 1] + values[:, 2]
    return (np.einsum("fak,fak->f", values, values) + np.einsum("fk,fk->f", sums, sums)) / 12


def _upwind(
    topology: Topology, order: int, of_velocity: np.ndarray, of_normal: np.ndarray
) -> np.ndarray:
    """c/2 |u·n| ‖[u_t]‖²_F, from the squared norms of the jump and of u·n."""
    power = UPWIND_WEIGHT[order] / 2 * np.sqrt(of_normal / topology.all_areas) * of_velocity
    power[topology.exterior] = 0
    return power


def _weighted(
    topology: Topology, order: int, nu: np.ndarray, of_velocity: np.ndarray, of_traction: np.ndarray
) -> np.ndarray:
    """η_F², from the squared norms of the two jumps."""
    facets = topology.facets
    height = 3 * facets.sums(topology.volumes) / facets.cell_counts / topology.all_areas
    harmonic = facets.cell_counts / facets.sums(1 / nu)
    arithmetic = facets.sums(nu) / facets.cell_counts
    return (
        VELOCITY_JUMP_WEIGHT[order] * harmonic / height * of_velocity
        + TRACTION_JUMP_WEIGHT[order] * height / arithmetic * of_traction
    )
