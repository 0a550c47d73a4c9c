"""The colour scale of a picture, and its bar."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import FigureBase

from mcsflow.common.errors import InputError

# A field that varies by under this share is constant, and its round-off must not fill the scale.
_CONSTANT = 1e-6
# A logarithmic scale starts above this share of the picture, since the zeros of a field would
# stretch it without end, and spans at most this ratio.
_LOG_TAIL = 0.01
_LOG_RANGE = 1e4


@dataclass(frozen=True, eq=False)
class Scale:
    """`extend` names the ends beyond which there are values, as a colour bar takes it."""

    norm: Normalize
    extend: str

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        areas: np.ndarray,
        span: tuple[float, float],
        limits: tuple[float | None, float | None],
        log: bool,
    ) -> "Scale":
        """The scale for values that cover these areas: from the user's `limits`, or the `span`."""
        low, high = span
        if log:
            positive = (values > 0) & np.isfinite(values)
            if not positive.any():
                raise InputError("The field has no positive value here: leave out log.")
            high = high if high > 0 else values[positive].max()
            low = max(quantile(values[positive], areas[positive], _LOG_TAIL), high / _LOG_RANGE)
        low = low if limits[0] is None else limits[0]
        high = high if limits[1] is None else limits[1]
        if None in limits and high - low <= _CONSTANT * abs(high):
            level = next((end for end in limits if end is not None), high)
            low = level - abs(level) / 10 if limits[0] is None else level
            high = level + abs(level) / 10 if limits[1] is None else level
            if not level:
                low, high = (0, 1) if limits[1] is None else (-1, 0)
        beyond = (bool((values < low).any()), bool((values > high).any()))
        extend = {(True, True): "both", (True, False): "min", (False, True): "max"}
        norm = (LogNorm if log else Normalize)(low, high)
        return cls(norm, extend.get(beyond, "neither"))

    def drawable(self, values: np.ndarray) -> np.ndarray:
        """The values, with none that a logarithm would leave blank."""
        if not isinstance(self.norm, LogNorm):
            return values
        return np.clip(values, self.norm.vmin, self.norm.vmax)

    def add_bar(self, figure: FigureBase, colours: ScalarMappable, **options: Any) -> None:
        bar = figure.colorbar(colours, extend=self.extend, **options)
        if not isinstance(self.norm, LogNorm):
            bar.ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
            bar.ax.yaxis.set_offset_position("left")


def quantile(values: np.ndarray, areas: np.ndarray, share: float) -> float:
    """Return the value that this share of the area does not exceed."""
    order = np.argsort(values)
    below = np.cumsum(areas[order])
    return float(values[order[np.searchsorted(below, share * below[-1])]])
