"""A flow's speed, and its Reynolds number."""

import numpy as np

from mcsflow.common.parallel import largest
from mcsflow.meshes.topology import Topology
from mcsflow.methods import kernels
from mcsflow.methods.spaces import TANGENTIAL
from mcsflow.output.records import Piece


def greatest_speed(topology: Topology, unknowns: np.ndarray) -> float:
    """The greatest of the facets' mean velocities. Collective."""
    across = kernels.flux_weight() * unknowns[:, 0] / topology.all_areas
    return largest(topology.comm, across**2 + (unknowns[:, TANGENTIAL] ** 2).sum(axis=1)) ** 0.5


def speed_and_length(
    topology: Topology, unknowns: np.ndarray, pieces: tuple[Piece, ...]
) -> tuple[float, float]:
    """For the Reynolds number. Collective.

    Where fluid passes through, they are the mean speed and the diameter of the boundary that lets
    most in, and otherwise the greatest speed and the domain's width.
    """
    speed, width = greatest_speed(topology, unknowns), topology.width
    inlet = min(pieces, key=lambda piece: piece.flux, default=None)
    if inlet is None or -inlet.flux <= 1e-3 * speed * inlet.area:
        return speed, width
    return -inlet.flux / inlet.area, min((4 * inlet.area / np.pi) ** 0.5, 1.5 * width)
