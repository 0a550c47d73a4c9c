"""A better start for a time step, from the corrections of the last few, after Fischer.

Each step moves its predictor by some δ, which changes the residual by about J δ. The Jacobian J
varies slowly, and so do the predictors' errors. So the combination of the last corrections whose
changes best cancel a new residual is a good part of the new correction. It takes no product with J.
"""

from collections import deque

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.physics.state import State
from mcsflow.solvers.norm import Iterate, ResidualNorm

# Smaller eigenvalues of the Gram matrix, relative to its largest, are round-off.
_DEPENDENT = 1e-12


class Corrections:
    """The last corrections of the state, each with the change of the residual that it made."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[State, State]] = deque(maxlen=TUNING.recycled_corrections)

    def add(self, start: Iterate, end: Iterate) -> None:
        if end is not start:
            change = end.residual.values - start.residual.values
            self._pairs.append((end.state - start.state, change))

    def improved(self, start: Iterate, norm: ResidualNorm) -> Iterate:
        """An iterate with a smaller residual than `start`, or else `start`. Collective."""
        if not self._pairs:
            return start
        residuals = [start.residual.values, *(change for _, change in self._pairs)]
        rows = np.array([norm.vector(r, is_residual=True).array_r for r in residuals])
        gram = norm.comm.allreduce(rows @ rows.T)
        sizes = np.sqrt(gram.diagonal())
        if not (np.isfinite(sizes).all() and sizes.all()):
            return start
        gram /= np.outer(sizes, sizes)
        factors = np.linalg.lstsq(gram[1:, 1:], -gram[0, 1:], rcond=_DEPENDENT)[0]
        if 1 + factors @ gram[0, 1:] > TUNING.recycling_gain**-2:
            return start

        state = start.state.copy()
        for factor, (correction, _) in zip(
            factors * sizes[0] / sizes[1:], self._pairs, strict=True
        ):
            state.values += factor * correction.values
        equations = start.linearisation.equations
        linearisation = start.linearisation if equations.is_linear else equations.linearise(state)
        better = Iterate(state, linearisation, linearisation.residual(state))
        return better if norm(better.residual.values) < sizes[0] else start
