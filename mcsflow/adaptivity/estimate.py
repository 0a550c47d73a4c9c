"""An estimated error, and the numbers of cells that would lower it most cheaply.

If cell i has the share s_i, and becomes n_i cells, its share becomes s_i n_i^(−q/3), for the power
q. The sum of those is least, for a given count, if n_i ∝ s_i^(3/(q + 3)). Then all new cells have
the same share.
"""

from dataclasses import dataclass

import numpy as np

from mcsflow.flows.flow import Flow
from mcsflow.meshes.cellwise import cell_values

MOST_MERGED = 8
MOST_DIVIDED = 64
"""One remeshing at most doubles a size, or quarters it. An estimate says little beyond that."""

BISECTIONS = 60
"""They find the factor on all n_i that gives a count, although the bounds above hold some."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that the loop knows of a flow's error.

    Attributes:
        error: the relative error, which is compared with the tolerance.
        shares: each owned cell's share, which is not negative. Only their ratios count.
        power: a share falls with this power of the cells' size, if its cell is divided.
        exponent: the shares add up to this power of the error: 2 for a norm, 1 for a total.
    """

    error: float
    shares: np.ndarray
    power: float
    exponent: float = 1.0


def energy_error(flow: Flow) -> Estimate:
    """Return the flow's own estimate, of the error in the energy norm. Collective."""
    shares = cell_values(flow.error_indicator)[:, 0] ** 2
    return Estimate(flow.error_estimate, shares, 2 * flow.report.order, exponent=2)


def cells_needed(estimate: Estimate, tolerance: float) -> float:
    """Return the count of cells with which the best mesh would meet the tolerance."""
    q = estimate.power
    weights = (estimate.shares / estimate.shares.sum()) ** (3 / (q + 3))
    return float(
        weights.sum() ** (1 + 3 / q) * (estimate.error / tolerance) ** (3 * estimate.exponent / q)
    )


def children(estimate: Estimate, count: float) -> np.ndarray:
    """Return how many cells each cell should become, if all are to become `count`."""
    weights = (estimate.shares / estimate.shares.max()) ** (3 / (estimate.power + 3))
    low, high = 1 / MOST_MERGED, MOST_DIVIDED * count
    for _ in range(BISECTIONS):
        factor = (low * high) ** 0.5
        numbers = (factor * weights).clip(1 / MOST_MERGED, MOST_DIVIDED)
        low, high = (factor, high) if numbers.sum() < count else (low, factor)
    return numbers
