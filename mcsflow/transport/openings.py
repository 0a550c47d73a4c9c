"""Fluid may enter only where a scalar has a value for it."""

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.speeds import greatest_speed
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import describe
from mcsflow.problems.conditions import Inflow, Opening, Velocity
from mcsflow.problems.model import Model
from mcsflow.problems.scalar_model import ScalarModel

# Shares of the greatest speed, for the mean over a boundary. A little enters even where none
# should: through the facets of a turning cylinder, or in a corner of an outlet.
NET_INFLOW = 1e-6
LOCAL_INFLOW = 1e-3

_CURE = (
    "give it a Value there. Transfer(0, value) acts only on fluid that enters, and so suits an "
    "outlet with backflow."
)


def check_inflow(scalar: ScalarModel, dofs: FacetDofs, x: np.ndarray, least: float = 0.0) -> None:
    """Refuse a flow x that enters faster than `least` where there is no value. Collective."""
    topology = dofs.topology
    is_bare = _is_bare(scalar, topology.facets.owned)
    sums = np.zeros((len(topology.boundaries), 3))
    for row, facets in zip(sums, topology.boundaries.values(), strict=True):
        facets = facets[is_bare[facets]]
        inflow = -kernels.flux_weight() * topology.sense(facets) * x[facets, 0]
        row[:] = topology.all_areas[facets].sum(), inflow.sum(), inflow.clip(0).sum()
    areas, net, local = topology.comm.allreduce(sums).T
    if not (local > least * areas).any():
        return
    speed = greatest_speed(dofs, x)
    enters = (net > NET_INFLOW * speed * areas) | (local > LOCAL_INFLOW * speed * areas)
    for tag, is_wrong in zip(topology.boundaries, enters & (local > least * areas), strict=True):
        if is_wrong:
            boundary = describe(tag, names_of(topology.mesh).boundaries)
            raise InputError(
                f"Fluid enters through boundary {boundary}, where {scalar.name!r} has no value: "
                + _CURE
            )


def check_openings(scalar: ScalarModel, model: Model) -> None:
    """Refuse a scalar that has no value wherever fluid might enter, between two openings."""
    is_bare = _is_bare(scalar, model.topology.facets.owned)
    regions = model.regions_of(Opening | Inflow | Velocity)
    has_value = model.topology.comm.allreduce(any(not is_bare[r.facets].all() for r in regions))
    if not has_value and model.openings[0] > 1:
        labels = " or ".join(region.label for region in model.regions_of(Opening))
        raise InputError(
            f"Fluid can enter through {labels}, where {scalar.name!r} has no value: " + _CURE
        )


def _is_bare(scalar: ScalarModel, count: int) -> np.ndarray:
    is_bare = np.ones(count, bool)
    for region in scalar.regions:
        if region.outside is not None:
            is_bare[region.facets] = False
    return is_bare
