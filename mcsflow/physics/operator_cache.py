"""The evaluated terms of the last state, so that only those that change are evaluated again."""

from collections.abc import Sequence

from mcsflow.backend.digests import digest
from mcsflow.common.parallel import largest, smallest
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import ABlock, Summand
from mcsflow.discretisation.positive_fields import PositiveField
from mcsflow.physics.term import Term

ROUND_OFF = 1e-14  # Ratios that differ by no more are one factor.


class OperatorCache:
    """`nu` is the ν of the terms that it holds. Every method is collective."""

    def __init__(self, dofs: FacetDofs) -> None:
        self.dofs = dofs
        self.nu: PositiveField | None = None
        self._known: dict[bytes, Summand] = {}

    def evaluate(self, terms: Sequence[Term], nu: PositiveField) -> ABlock:
        """The sum of the terms, with a summand for each."""
        keys = [digest(self.dofs.comm, (term.name, *term.ingredients())) for term in terms]
        self._known = {key: self._known[key] for key in keys if key in self._known}
        self.nu = nu
        for key, term in zip(keys, terms, strict=True):
            if key not in self._known:
                self._known[key] = term.summand()
        return ABlock(self.dofs, [self._known[key] for key in keys])

    def factor_of(self, nu: PositiveField) -> float | None:
        """The number c with ν = c · `self.nu`, if there is one."""
        if self.nu is None:
            return None
        ratios = nu.samples / self.nu.samples
        low, high = (extreme(self.dofs.comm, ratios) for extreme in (smallest, largest))
        return low if high - low <= ROUND_OFF * low else None
