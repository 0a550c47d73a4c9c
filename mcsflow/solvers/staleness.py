"""Whether a matrix still has the scales of the last set-up, in which residuals are measured."""

import numpy as np

from mcsflow.common.parallel import largest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.operators.a_block import ABlock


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
