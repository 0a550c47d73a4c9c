"""Whether a problem gets the penalties for stretched cells, and with which weights and data."""

from typing import Any

import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.meshes.topology import Topology
from mcsflow.physics.term import Term
from mcsflow.physics.terms import penalties
from mcsflow.physics.terms.viscous import Viscous
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import Model


def is_wanted(stabilise: Any, topology: Topology) -> bool:
    """What the argument `stabilise` means on this mesh. Collective."""
    if isinstance(stabilise, bool | np.bool_):
        return bool(stabilise)
    if not (isinstance(stabilise, str) and stabilise == "auto"):
        raise InputError(f"stabilise is {stabilise!r}: use 'auto', True or False.")
    return topology.is_stretched


def penalty_terms(model: Model, materials: Materials, viscous: Viscous) -> list[Term]:
    """Slivers are left alone: the penalties would lock them."""
    topology = model.topology
    spaces = viscous.spaces
    aspects = topology.stretches
    data = model.given_velocity
    values = _slope_stiffness(topology, aspects, viscous.nu, materials)
    if spaces.order == 2:  # The whole trace does not vanish on a wall that slips.
        values[topology.exterior] *= materials.slip_length == 0
    stiffness = spaces.on_facets(values)
    terms = [penalties.slope_penalty(spaces, stiffness, data, model.quadrature_degree)]
    if viscous.method.name == "mcs":
        terms.append(penalties.mean_penalty(spaces, topology, viscous.nu))
    return terms


def _slope_stiffness(
    topology: Topology, aspects: np.ndarray, nu: np.ndarray, materials: Materials
) -> np.ndarray:
    """w ν/h on each owned facet.

    Of its two cells it takes the greater aspect, the mean of 1/h and the harmonic mean of ν. On
    the boundary it acts in series with the wall's friction, so it is zero where there is none.
    """
    facets = topology.facets
    areas = topology.all_areas
    w = penalties.weight(facets.extremes(aspects, MPI.MAX))
    stiffness = w * areas / 3 * facets.sums(1 / topology.volumes) / facets.sums(1 / nu)
    outer = topology.exterior
    rubbing = np.isfinite(materials.slip_length)
    lengths = np.where(rubbing, materials.slip_length, 0)
    stiffness[outer] *= rubbing / (
        1 + stiffness[outer] * 2 * lengths / nu[topology.facet_cell[outer]]
    )
    return stiffness
