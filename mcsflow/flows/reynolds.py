"""The speed and the length of a flow's Reynolds number."""

from typing import NamedTuple

import numpy as np

from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.speeds import greatest_speed, mean_speeds
from mcsflow.output.records import BoundaryIntegrals
from mcsflow.problems.conditions import NoSlip
from mcsflow.problems.model import Model

LEAK = 1e-3  # A mean speed through the boundary below this share of the greatest is no inflow.


class Scales(NamedTuple):
    """`basis` says in words what the speed and the length are."""

    speed: float
    length: float
    basis: str


def scales_of(
    model: Model, dofs: FacetDofs, unknowns: np.ndarray, pieces: tuple[BoundaryIntegrals, ...]
) -> Scales:
    """Those of a stream past a body, of flow through an inlet, or of a cavity. Collective."""
    greatest = greatest_speed(dofs, unknowns)
    width = dofs.topology.width
    body = _body_diameter(model)
    if body and (stream := _stream_speed(dofs, unknowns)) > LEAK * greatest:
        return Scales(stream, body, "the stream's speed and the body's diameter")
    inlet = min(pieces, key=lambda piece: piece.flux, default=None)
    if inlet is None or -inlet.flux <= LEAK * greatest * inlet.area:
        return Scales(greatest, width, "the greatest speed and the domain's width")
    mean = -inlet.flux / inlet.area
    diameter = (4 * inlet.area / np.pi) ** 0.5
    if diameter > 1.5 * width:
        return Scales(mean, 1.5 * width, "the inlet's mean speed and 1.5 times the domain's width")
    return Scales(mean, diameter, "the inlet's mean speed and diameter")


def _body_diameter(model: Model) -> float:
    """2 r, for the least-squares fit x = c − r n to the NoSlip walls, or 0 if they are no body.

    The normal n leaves the fluid, so r is positive if the walls are convex on the whole. It is
    the radius of a sphere or a cylinder, or of any part of one, and half the side of a cube.
    """
    topology = model.topology
    regions = model.regions_of(NoSlip)
    if not regions or topology.is_periodic:
        return 0.0
    total = topology.comm.allreduce
    facets = np.concatenate([region.facets for region in regions])
    vectors = topology.area_vectors(facets)
    areas = np.linalg.norm(vectors, axis=1)
    x = topology.points[topology.facet_corners[facets]].mean(axis=1) - topology.centre
    area = total(areas.sum())
    mean_normal = total(vectors.sum(axis=0)) / area
    variance = 1 - mean_normal @ mean_normal
    covariance = (total(np.vdot(x, vectors)) - total(areas @ x) @ mean_normal) / area
    is_convex = covariance < -1e-9 * topology.diameter and variance > 1e-9
    return float(-2 * covariance / variance) if is_convex else 0.0


def _stream_speed(dofs: FacetDofs, unknowns: np.ndarray) -> float:
    """The mean speed of the fluid that enters, weighted by its flux, or 0 if none does."""
    outer = dofs.topology.exterior
    fluxes = kernels.flux_weight() * dofs.topology.sense(outer) * unknowns[outer, 0]
    entering = np.maximum(-fluxes, 0)
    speeds = mean_speeds(dofs, unknowns[outer], outer)
    carried, flux = dofs.comm.allreduce(np.array([entering @ speeds, entering.sum()]))
    return float(carried / flux) if flux else 0.0
