"""When a preconditioner is out of date: by the iterations that it costs, or by its scales."""

import numpy as np

from mcsflow.common.parallel import largest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.operators.a_block import ABlock, Role


class Ageing:
    """Counts the iterations that an old preconditioner loses, against the `cost` of a new one.

    `lookahead` further solves are expected to lose as much as the last one.

    Attributes:
        is_due: whether the next solve should get a new preconditioner.
    """

    def __init__(self, cost: float, lookahead: float = 0.0) -> None:
        self.cost = cost
        self.lookahead = lookahead
        self.is_due = True
        self._iterations_per_decade: float | None = None  # of the preconditioner when it was fresh
        self._excess_iterations = 0.0  # of all solves since then

    @property
    def is_fresh(self) -> bool:
        """Whether no solve has been counted since the last set-up."""
        return self._iterations_per_decade is None

    def renew(self) -> None:
        """Note a new set-up."""
        self.is_due = False
        self._iterations_per_decade = None
        self._excess_iterations = 0.0

    def expected(self, rtol: float) -> float:
        """The iterations in which the preconditioner, when fresh, lowered a residual by `rtol`."""
        assert self._iterations_per_decade is not None
        return self._iterations_per_decade * decades(rtol)

    def count(self, iterations: int, rtol: float) -> None:
        """Judge the preconditioner by a solve that has just ended."""
        if self.is_fresh:
            # Half an iteration allows for the rounding of the count to a whole number.
            self._iterations_per_decade = (iterations + 0.5) / decades(rtol)
        excess = max(iterations - self.expected(rtol), 0)
        self._excess_iterations += excess
        self.is_due = self._excess_iterations + self.lookahead * excess > self.cost


def decades(rtol: float) -> float:
    """The digits that a solve gains. One that gains less than one costs about as much."""
    return max(-np.log10(rtol), 1)


def has_drifted(scaled: ABlock, block: ABlock, x: np.ndarray) -> bool:
    """Whether `block` acts on x unlike the `scaled` A of a set-up. Collective."""
    x = divided(x, scaled.scale[: len(x)])
    old = scaled.without(Role.AUGMENTATION).product(x)
    new = scaled.with_summands(block.summands).product(x)
    squares = block.dofs.comm.allreduce(np.array([np.vdot(v, v) for v in (new - old, new, old)]))
    return bool(squares[0] > TUNING.rebuild_drift**2 * squares[1:].min())


class RowSizes:
    """The size of each facet's rows of u·n in a scaled A, from its product with a random vector.

    That takes one product, where the diagonal would take 24. Every method is collective.
    """

    def __init__(self, scaled: ABlock, block: ABlock) -> None:
        self.scaled = scaled
        self.entries = block.entries
        rng = np.random.default_rng(block.dofs.comm.rank)
        self.probe = rng.choice([-1.0, 1.0], (block.facets.owned, block.size))
        self.sizes = self._measure(block)

    def _measure(self, block: ABlock) -> np.ndarray:
        product = self.scaled.with_summands(block.summands).product(self.probe)
        return np.linalg.norm(product[:, block.dofs.normal], axis=1)

    def differ_in(self, block: ABlock) -> bool:
        """Whether any facet's rows have become much larger or much smaller."""
        if block.entries == self.entries:
            return False
        sizes = self._measure(block)
        greater = np.maximum(sizes, self.sizes)
        lesser = np.minimum(sizes, self.sizes)
        return largest(block.dofs.comm, greater - TUNING.rebuild_row_change * lesser) > 0
