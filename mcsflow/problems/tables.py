"""A function of time that is given by a table."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path
from mcsflow.problems.table_text import FORM, Columns, read_pairs

CLOSURE = 0.01  # A table is a cycle if its ends differ by at most this share of its range.
ROUNDING = 1e-9  # By this share of a table's span, a time may overshoot it through rounding.


@dataclass(frozen=True, eq=False)
class Table:
    """A function of time that is linear between its rows. If it `repeats`, f(t + span) = f(t)."""

    name: str
    times: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    repeats: bool = False

    def __call__(self, time: float) -> float:
        first = self.times[0]
        span = self.times[-1] - first
        if not -ROUNDING * span <= time - first <= (1 + ROUNDING) * span:
            if not self.repeats:
                raise InputError(
                    f"The table {self.name} runs from {first:g} to {first + span:g}, and has no "
                    f"value for the time {time:g}: extend it, or make it repeat with period=, or "
                    "--table-period."
                )
            time = first + (time - first) % span
        return float(np.interp(time, self.times, self.values))


def load_table(
    path: FilePath,
    scale: float = 1.0,
    period: float | None = None,
    columns: Sequence[int | str] | None = None,
) -> Table:
    """Read a function of time from a text file, for the rate of `Inflow`.

    The function is linear between the rows. Headings and comments are passed over, and the
    separator and the decimal mark are recognised.

    Args:
        path: a table with a column of times and a column of values.
        scale: the factor on the values, such as 1e-6 from ml/s to m³/s, or -1 for SimVascular.
        period: the time after which the function repeats. After the last row it returns linearly
            to the first value. Without a period, a table repeats if it ends at its first value,
            to 1% of its range.
        columns: those of the time and the value, each by its heading or its position from 0.
    """
    if not _is_finite(scale):
        raise InputError(f"The scale of a table is {scale!r}: give a finite number.")
    if period is not None and not (_is_finite(period) and period > 0):
        raise InputError(f"The period of a table is {period!r}: give a positive time.")
    source = as_path(path)
    pairs = read_pairs(source, _checked_columns(columns))
    has_count = _starts_with_count(pairs.numbers)
    rows = slice(1 if has_count else 0, None)
    with np.errstate(all="ignore"):
        times = pairs.numbers[rows, 0].copy()
        values = float(scale) * pairs.numbers[rows, 1]
    _check_rows(source, times, values, pairs.lines[rows])
    is_simvascular = has_count or source.suffix.lower() == ".flow"
    if is_simvascular and scale > 0 and np.diff(times) @ (values[1:] + values[:-1]) < 0:
        warnings.warn(
            f"{source} looks like a flow file of SimVascular, whose inflow is negative. Here a "
            f"negative rate leaves the domain. To make it enter, give scale={-scale:g}, or "
            f"--table-scale {-scale:g}.",
            stacklevel=2,
        )
    if period is not None:
        return _periodic(source, times, values, float(period))
    is_cycle = abs(values[-1] - values[0]) <= CLOSURE * np.ptp(values)
    return Table(str(source), times, values, repeats=bool(is_cycle))


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked_columns(columns: Any) -> Columns | None:
    def is_key(key: object) -> bool:
        is_position = isinstance(key, Integral) and not isinstance(key, bool) and int(key) >= 0
        return is_position or (isinstance(key, str) and bool(key.strip()))

    match columns:
        case None:
            return None
        case [time, value] if is_key(time) and is_key(value) and time != value:
            return time, value
    raise InputError(
        f"The columns of a table are {columns!r}: give those of the time and the value, by their "
        "headings or their positions from 0, as in ('time', 'flow') or (0, 2)."
    )


def _starts_with_count(numbers: np.ndarray) -> bool:
    """Tell whether the first row is SimVascular's: the numbers of rows and of Fourier modes."""
    return len(numbers) > 2 and numbers[1, 0] < numbers[0, 0] == len(numbers) - 1


def _check_rows(source: Path, times: np.ndarray, values: np.ndarray, lines: list[int]) -> None:
    if len(times) < 2 or not np.isfinite([times, values]).all():
        raise InputError(f"{source} needs two rows or more, of finite numbers: {FORM}.")
    for i in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"The times in {source} do not rise: line {lines[i + 1]} has {times[i + 1]:g} "
            f"after {times[i]:g}. Sort the rows, and give each time once."
        )


def _periodic(source: Path, times: np.ndarray, values: np.ndarray, period: float) -> Table:
    """Make a table repeat, and close its cycle with one more row if it ends within the period."""
    span = times[-1] - times[0]
    if span > (1 + ROUNDING) * period:
        raise InputError(
            f"{source} runs from {times[0]:g} to {times[-1]:g}, which is longer than the period "
            f"{period:g}: give the period in the table's unit of time, or keep one cycle."
        )
    if span < (1 - ROUNDING) * period:
        times = np.append(times, times[0] + period)
        values = np.append(values, values[0])
    return Table(str(source), times, values, repeats=True)
