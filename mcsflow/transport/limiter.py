"""A limiter that keeps a scalar within its bounds at every point, and keeps its total.

First the cells' means are brought within the bounds: a cell passes its excess to its neighbours.
Then each polynomial is scaled towards its mean, as Zhang and Shu do, until its Bernstein
coefficients are within the bounds. They enclose its values.
"""

import numpy as np

from mcsflow.common.parallel import largest, smallest
from mcsflow.discretisation.matrices import divided
from mcsflow.meshes import quadratic
from mcsflow.transport.space import ScalarSpace

SWEEPS = 8  # An overshoot lies beside its front, so little of it is left after so many.


def limited(space: ScalarSpace, values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The values within the bounds. Collective."""
    means = cell_means(space, values)
    bounded = _bounded_means(space, means, low, high)
    return scaled_into(values + (bounded - means)[:, None], bounded, low, high)


def cell_means(space: ScalarSpace, values: np.ndarray) -> np.ndarray:
    return np.einsum("ci,ci->c", space.weights, values) / space.weights.sum(axis=1)


def violation(space: ScalarSpace, values: np.ndarray, low: float, high: float) -> float:
    """How far the cells' means leave the bounds, as a share of the span of both. Collective."""
    means = cell_means(space, values)
    least = smallest(space.comm, means)
    greatest = largest(space.comm, means)
    ends = [value for value in (least, greatest, low, high) if np.isfinite(value)]
    return max(low - least, greatest - high, 0) / (max(ends) - min(ends) or 1)


def scaled_into(
    values: np.ndarray, means: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> np.ndarray:
    """Each cell's polynomial, drawn towards its mean until it lies within the bounds."""
    slopes = values - means[:, None]
    bernstein = slopes.copy()
    if values.shape[1] == 10:
        bernstein[:, 4:] = 2 * slopes[:, 4:] - slopes[:, quadratic.ENDS[4]].mean(axis=2)
    factors = np.ones(len(values))
    for reach, room in (
        (bernstein.max(axis=1), high - means),
        (-bernstein.min(axis=1), means - low),
    ):
        factors = np.minimum(
            factors, np.divide(room, reach, out=factors.copy(), where=reach > room)
        )
    return means[:, None] + factors[:, None] * slopes


def _bounded_means(space: ScalarSpace, means: np.ndarray, low: float, high: float) -> np.ndarray:
    """The means within the bounds, with the same total if that fits into them."""
    volumes = space.weights.sum(axis=1)
    neighbours = space.is_inner.sum(axis=1).astype(float)
    for _ in range(SWEEPS):
        shares = divided(volumes * (means - means.clip(low, high)), neighbours)
        received = (space.around(shares)[:, 1:] * space.is_inner).sum(axis=1)
        means = means + (received - neighbours * shares) / volumes

    # The rest goes to all cells that have room. A cell that lies at a bound gets none, unless the
    # others cannot take it all.
    bounded = means.clip(low, high)
    rest = space.comm.allreduce(volumes @ (means - bounded))
    ahead, behind = (high - bounded, bounded - low) if rest > 0 else (bounded - low, high - bounded)
    for room in (np.minimum(ahead, behind), np.minimum(ahead, abs(rest) / volumes)):
        if total := space.comm.allreduce(volumes @ room):
            moved = np.clip(rest, -total, total)
            bounded += moved / total * room
            rest -= moved
            ahead = ahead - abs(moved) / total * room
    return bounded.clip(low, high)
