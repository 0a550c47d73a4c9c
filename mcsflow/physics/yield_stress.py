"""The least shear rate at which a law with a yield stress is taken."""

import numpy as np

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.problems.materials import stress_slopes
from mcsflow.problems.model import Model

# Below the rate at which d log(stress) / d log(rate) has fallen to this, the stress is the yield
# stress. For Bingham's law that rate is this share of yield stress / viscosity.
PLATEAU_SLOPE = 1e-8
RATES = (-60.0, 20.0)  # the powers of ten between which that rate lies, in any units
BISECTIONS = 12  # They find it within 5%, which is enough for a floor.


def yield_rate(model: Model, dofs: FacetDofs) -> float:
    """The rate below which the law's stress stays at a yield stress, or 0 if it has none.

    Under a load below the yield stress the rates fall to zero together, so a floor in proportion
    to the flow's own rate would never hold. Collective.
    """

    def is_flat(power: float) -> bool:
        slopes = stress_slopes(model, dofs, 10**power)
        return bool(dofs.comm.allreduce(bool((np.abs(slopes) < PLATEAU_SLOPE).any())))

    low, high = RATES
    if not is_flat(low):
        return 0.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if is_flat(middle):
            low = middle
        else:
            high = middle
    return 0.0 if high == RATES[1] else 10**low
