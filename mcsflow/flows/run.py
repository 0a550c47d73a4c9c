"""What a flow in time knows of its run: enough to go on, and to tell what has been."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsflow.flows.averages import Averages
from mcsflow.physics.time_step import TimeLevel


@dataclass(frozen=True, eq=False)
class Run:
    """A run up to one of its flows. The flows of a run share what they have in common.

    Attributes:
        name: the same for all flows of a run, also after it has been resumed.
        levels: the last three at most, the newest first.
        rate: the greatest typical shear rate so far, for a law.
        totals: a pair of the earlier totals, or None, and of some rows as `History` takes them.
        capacitors: the keys of the outlets that are Windkessels, or None if a file does not say.
        dissipation: that of the newest level, for the backflow term.
    """

    name: str
    levels: tuple[TimeLevel, ...]
    rate: float
    averages: Averages
    totals: Any = None
    capacitors: tuple[str, ...] | None = None
    dissipation: float = 0.0

    @property
    def charged(self) -> tuple[str, ...]:
        """The keys of the outlets whose capacitors have a pressure."""
        return tuple(self.levels[0].outlets) if self.capacitors is None else self.capacitors

    def rows(self) -> np.ndarray:
        blocks = []
        link = self.totals
        while link is not None:
            link, block = link
            blocks.append(block)
        return np.concatenate(blocks[::-1])
