"""An estimate of a flow's relative error in the energy norm, from its jumps alone.

The exact velocity and the exact shear stress are continuous, also where the viscosity is not. So

    η_F² = SLIDING ν/h ‖[u_t]‖²_F + BENDING h/ν ‖[ν ε(u) n]_t‖²_F

measures the error round an interior facet F. There h is the mean height of its two cells, and ν
the harmonic mean of theirs. On the boundary the jump is Π⁰(u − û)_t, and there is no second term.
Neither the pressure nor the force enters, so a gradient in the force leaves the estimate alone, as
it does the velocity. Order 2 has constants of its own, and leaves the boundary out.
"""

import firedrake as fd
import numpy as np

from mcsflow.backend.compiled import Record
from mcsflow.discretisation import kernels
from mcsflow.discretisation.forms import strain
from mcsflow.discretisation.spaces import Spaces, filled
from mcsflow.meshes.cellwise import cell_values
from mcsflow.meshes.topology import Topology

VELOCITY_JUMP_WEIGHT = 0.25
# This weight makes η exact for a parabolic profile that is interpolated across layers.
TRACTION_JUMP_WEIGHT = 1 / 6
QUADRATIC = (1.0, 1 / 20)  # The second is exact for a cubic profile.


def error_indicator(
    topology: Topology,
    velocity: fd.Function,
    pressure: fd.Function,
    viscosity: fd.Function,
    dissipation: float,
    u_hat: fd.Function | None = None,
) -> tuple[fd.Function, float]:
    """Each cell's share, and the estimate: the root of the sum of their squares. Collective.

    Without `u_hat`, the boundary is left out.
    """
    facets = topology.facets
    nu = 2 * cell_values(viscosity).mean(axis=1)
    if velocity.ufl_element().embedded_superdegree == 1:
        shares = facet_squares(topology, velocity, nu, u_hat)
    else:
        shares = _quadratic_squares(topology, velocity, viscosity, nu)
    squares = facets.with_halo(shares / facets.cell_counts)[facets.of_cells].sum(axis=1)
    energy = abs(dissipation) + _noise(topology, velocity, pressure, nu)
    squares /= energy or 1
    indicator = filled(Spaces(topology.mesh).constants, np.sqrt(squares), "error_indicator")
    return indicator, topology.comm.allreduce(float(squares.sum())) ** 0.5


def facet_squares(
    topology: Topology, velocity: fd.Function, nu: np.ndarray, u_hat: fd.Function | None
) -> np.ndarray:
    """η_F² on each owned facet."""
    facets = topology.facets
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
    sliding = (np.einsum("fak,fak->f", u, u) + np.einsum("fk,fk->f", sums, sums)) / 12
    height_by_area, mean_nu = _means(topology, nu)
    squares = VELOCITY_JUMP_WEIGHT * mean_nu * topology.all_areas**2 / height_by_area * sliding
    squares += TRACTION_JUMP_WEIGHT * height_by_area / mean_nu * np.einsum("fk,fk->f", shear, shear)
    return squares


def _quadratic_squares(
    topology: Topology, velocity: fd.Function, viscosity: fd.Function, nu: np.ndarray
) -> np.ndarray:
    n = fd.FacetNormal(topology.mesh)("+")
    shear = fd.jump(2 * viscosity * strain(velocity)) * n
    jumps = fd.as_vector([fd.jump(velocity) ** 2, (shear - fd.dot(shear, n) * n) ** 2])
    test = fd.TestFunction(fd.VectorFunctionSpace(topology.mesh, "HDiv Trace", 0, dim=2))
    sliding, bending = fd.assemble(fd.dot(jumps, test("+")) * fd.dS(degree=4)).dat.data_ro.T
    height_by_area, mean_nu = _means(topology, nu)
    stiffness = mean_nu * topology.all_areas / height_by_area
    return QUADRATIC[0] * stiffness * sliding + QUADRATIC[1] * bending / stiffness


def _means(topology: Topology, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On each owned facet, h times its area, and ν."""
    facets = topology.facets
    counts = facets.cell_counts
    return 3 * facets.sums(topology.volumes) / counts, counts / facets.sums(1 / nu)


def _noise(
    topology: Topology, velocity: fd.Function, pressure: fd.Function, nu: np.ndarray
) -> float:
    """The energy below which a flow counts as a rigid motion, or as rest under its pressure."""
    entries = velocity.cell_node_map().values
    fluxes = velocity.dat.data_ro_with_halos[entries[:, :24][:, :: min(entries.shape[1], 24) // 4]]
    speeds = np.einsum("ci,ci->c", fluxes, fluxes) / topology.volumes ** (1 / 3)  # about |T| |u|²
    rigid = 1e-8 * (nu @ speeds) / topology.diameter**2
    rest = 1e-22 * (topology.volumes @ ((cell_values(pressure) ** 2).mean(axis=1) / nu))
    return topology.comm.allreduce(float(rigid + rest))
