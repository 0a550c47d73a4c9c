"""The static condensation of order 2: what lies inside a cell follows from its facets.

A cell has six inner velocities and three slopes of the pressure. The slopes' equations fix three of
those velocities, and the others, its bubbles, minimise the viscous energy. The fields that this
leaves hold every divergence-free quadratic one. So all other terms are taken in the same space, and
stay of third order.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mcsflow.common.chunks import chunks
from mcsflow.discretisation import reference
from mcsflow.discretisation.reference import INNER


@dataclass(frozen=True, eq=False)
class Condensation:
    """The small matrices of each owned cell.

    Attributes:
        extension: from the 48 unknowns of its facets to its inner velocities.
        bubbles: the three divergence-free combinations of inner velocities, the same on all cells.
        compliance: the inverse of the viscous matrix on the bubbles, for ν = 1.
        tests: from the residual of its inner velocities to the slopes of its pressure.
    """

    extension: np.ndarray
    bubbles: np.ndarray
    compliance: np.ndarray
    tests: np.ndarray

    def response(self, loads: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The bubbles that balance a load on the inner velocities for ν = 1, as such velocities."""
        subscripts = "cji,cj->ci" if transpose else "cij,cj->ci"
        return np.einsum(subscripts, self.compliance, loads @ self.bubbles) @ self.bubbles.T


def condense(matrices: np.ndarray, selections: list[np.ndarray]) -> Condensation:
    """Eliminate by Slate's matrices of the viscous term on the kinematic space, for ν = 1.

    `selections` pick the unknowns of u·n and those of û from the 48 of a cell's facets.
    """
    D = reference.slope_divergences()
    bubbles = scipy.linalg.null_space(D[:, INNER])
    lifts = np.linalg.pinv(D[:, INNER])
    normal, hat = (selection[0] for selection in selections)
    lifted = -lifts @ D[:, :24] @ normal
    without_bubbles = np.vstack([normal, lifted, hat])

    extension = np.empty((len(matrices), 6, 48))
    compliance = np.empty((len(matrices), 3, 3))
    tests = np.empty((len(matrices), 6, 3))
    for cells in chunks(len(matrices)):
        rows = bubbles.T @ matrices[cells, INNER]
        compliance[cells] = np.linalg.inv(rows[..., INNER] @ bubbles)
        relief = bubbles @ compliance[cells] @ rows
        extension[cells] = lifted - relief @ without_bubbles
        tests[cells] = lifts - relief[..., INNER] @ lifts
    return Condensation(extension, bubbles, compliance, tests)


def without_inner_velocities(cells: int) -> Condensation:
    """The condensation that leaves all inner velocities zero, as a stored flow's unknowns need."""
    return Condensation(*map(np.zeros, [(cells, 6, 48), (6, 3), (cells, 3, 3), (cells, 6, 3)]))
