"""The speed of a discrete flow."""

import numpy as np

from mcsflow.common.parallel import largest
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import Basis


def greatest_speed(basis: Basis, unknowns: np.ndarray) -> float:
    """The greatest of the facets' mean velocities. Collective."""
    across = kernels.flux_weight() * unknowns[:, 0] / basis.topology.all_areas
    return largest(basis.comm, np.hypot(across, basis.sliding_speeds(unknowns)))
