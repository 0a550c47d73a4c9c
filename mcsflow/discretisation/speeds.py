"""The speed of a discrete flow."""

import numpy as np

from mcsflow.common.parallel import largest
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs


def greatest_speed(dofs: FacetDofs, unknowns: np.ndarray) -> float:
    """The greatest of the facets' mean velocities. Collective."""
    across = kernels.flux_weight() * unknowns[:, 0] / dofs.topology.all_areas
    return largest(dofs.comm, np.hypot(across, dofs.sliding_speeds(unknowns)))
