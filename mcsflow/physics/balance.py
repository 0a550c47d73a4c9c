"""In a closed domain, what flows in must flow out. Only an error of the mesh may be corrected."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import warn
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.interpolation import facet_means
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Velocity
from mcsflow.problems.model import Model

FINE_RULES = (30, 24)  # the degrees of two rules, whose difference estimates their error
MOST = 0.15  # of the stream: more is no error of the mesh, and is refused
NOTABLE = 0.01  # of the stream: a greater correction gets a warning
CREASE = np.radians(25)  # a facet that is tilted more against the surface lies at an edge


@dataclass(frozen=True, eq=False)
class Correction:
    """Each exterior facet has lost the part shares / Σ shares of the net `flux`.

    Attributes:
        is_fine: whether the fluxes of Velocity data are those of the first of the `FINE_RULES`.
        is_leak: whether the shares are the walls' leaks. Otherwise they are |flux| or zero.
    """

    flux: np.ndarray
    shares: np.ndarray
    is_fine: bool
    is_leak: bool


def balance(model: Model, dofs: FacetDofs, values: np.ndarray) -> Correction:
    """Remove the net flux from the boundary `values`, or refuse it. Collective."""
    topology = model.topology
    comm = model.topology.comm
    to_flux = kernels.flux_weight() * topology.sense(topology.exterior)
    areas = topology.areas(topology.exterior)
    sliding = areas * dofs.sliding_speeds(values, topology.exterior)
    flux = to_flux * values[:, 0]
    net, round_off = comm.allreduce(np.array([flux.sum(), 1e-10 * (abs(flux) + sliding).sum()]))
    shares = abs(flux)
    is_fine = abs(net) > round_off
    is_leak = False
    if is_fine:
        given, doubt = _measured_closely(model, values, to_flux)
        flux = to_flux * values[:, 0]
        # A wall that slides along a curved surface crosses the facets that stand for it.
        tilt = _tilts(topology)
        leaks = given * np.minimum(abs(flux), 2 * tilt * sliding)
        explained = comm.allreduce(np.minimum(leaks, 2 * tilt**2 * sliding).sum())
        net, gross = comm.allreduce(np.array([flux.sum(), abs(flux).sum()]))
        rest = abs(net) - round_off - explained
        stream = (gross + abs(net)) / 2
        streams = f"{(gross - net) / 2:.9g} flows in and {(gross + net) / 2:.9g} flows out"
        if rest > min(doubt, MOST * stream):
            raise InputError(
                f"The domain is closed, yet {streams}: balance the net inflow, or open a boundary "
                "with Pressure or Traction."
            )
        if rest > NOTABLE * stream:
            warn(
                comm,
                f"On this mesh {streams}, which the coarseness of the Velocity data may explain. "
                "They were scaled to balance: refine the mesh there, or use Inflow.",
            )
        is_leak = rest <= 0 < explained
        shares = leaks if is_leak else given * abs(flux)
    if net:
        values[:, 0] -= net * shares / comm.allreduce(shares.sum()) / to_flux
    return Correction(flux, shares, is_fine, is_leak)


def _measured_closely(
    model: Model, values: np.ndarray, to_flux: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the Velocity data's facets their flux by a fine rule.

    Returns which facets those are, and a bound on the error of the net flux.
    """
    topology = model.topology
    given = np.zeros(len(values), bool)
    changes = np.zeros(len(values))
    variation = 0.0
    for region in model.regions:
        if isinstance(region.condition, Velocity):
            rows = np.searchsorted(topology.exterior, region.facets)
            speed = ufl.dot(region.data, ufl.FacetNormal(topology.mesh))
            areas = topology.areas(region.facets)
            best, second = (
                areas * facet_means(topology, speed, region.facets, d) for d in FINE_RULES
            )
            given[rows] = True
            values[rows, 0] = best / to_flux[rows]
            changes[rows] = best - second
            if extract_coefficients(region.data):  # A Function is itself an approximation.
                variation += abs(to_flux[rows]) @ np.linalg.norm(values[rows, 1:3], axis=1)
    sums = topology.comm.allreduce(np.array([changes.sum(), changes @ changes, variation]))
    return given, 3 * abs(sums[0]) + 3 * sums[1] ** 0.5 + 0.2 * sums[2]


def _tilts(topology: Topology) -> np.ndarray:
    """The angle between each exterior facet and the surface at its corners, if that is smooth."""
    vertices = topology.vertices
    corners = topology.facet_vertices[topology.exterior]
    normals = topology.area_vectors(topology.exterior)
    around = np.zeros((vertices.total, 3))
    np.add.at(around, corners, normals[:, None])
    around = vertices.with_halo(vertices.summed(around))[corners]
    sines = np.linalg.norm(np.cross(around, normals[:, None]), axis=2)
    angles = np.arctan2(sines, np.einsum("fad,fd->fa", around, normals))
    return np.where(angles < CREASE, angles, 0).mean(axis=1)
