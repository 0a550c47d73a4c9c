"""The speed of a discrete flow."""

import numpy as np

from mcsflow.common.parallel import largest
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs


def mean_speeds(
    dofs: FacetDofs, x: np.ndarray, facets: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """The size of the mean velocity for the unknowns x of some owned facets."""
    across = kernels.flux_weight() * x[:, 0] / dofs.topology.all_areas[facets]
    return np.hypot(across, dofs.sliding_speeds(x, facets))


def greatest_speed(dofs: FacetDofs, x: np.ndarray) -> float:
    """The greatest of the facets' mean velocities. Collective."""
    return largest(dofs.comm, mean_speeds(dofs, x))
