"""The chain rule through a small NumPy function that treats each row on its own.

One difference then moves an entry of every row at once, so the cost is that of two calls a column.
"""

from collections.abc import Callable

import numpy as np

STEP = 1e-6  # of an entry's scale. Round-off then costs 1e-10, and the truncation less.
COMPLEX_STEP = 1e-100j  # An analytic function has no cancellation in this direction.


def through_rows(
    function: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray | None = None,
) -> np.ndarray:
    """The derivative of Σ weights · function(values) by the values.

    `scales` has for each row the change over which the function varies. Without them, the function
    must be analytic.
    """
    steps = np.full(len(values), COMPLEX_STEP) if scales is None else STEP * scales
    axes = tuple(range(1, weights.ndim))
    result = np.empty(values.shape)
    for column in np.ndindex(values.shape[1:]):
        change = np.zeros(values.shape, steps.dtype)
        change[:, *column] = steps
        difference = function(values + change) - function(values - change)
        result[:, *column] = ((weights * difference).sum(axis=axes) / (2 * steps)).real
    return result
