"""The speed and the length of a flow's Reynolds number."""

import numpy as np

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.speeds import greatest_speed
from mcsflow.output.records import BoundaryIntegrals


def speed_and_length(
    dofs: FacetDofs, unknowns: np.ndarray, pieces: tuple[BoundaryIntegrals, ...]
) -> tuple[float, float]:
    """For the Reynolds number. Collective.

    Where fluid passes through, they are the mean speed and the diameter of the boundary that lets
    most in, and otherwise the greatest speed and the domain's width.
    """
    speed = greatest_speed(dofs, unknowns)
    width = dofs.topology.width
    inlet = min(pieces, key=lambda piece: piece.flux, default=None)
    if inlet is None or -inlet.flux <= 1e-3 * speed * inlet.area:
        return speed, width
    return -inlet.flux / inlet.area, min((4 * inlet.area / np.pi) ** 0.5, 1.5 * width)
