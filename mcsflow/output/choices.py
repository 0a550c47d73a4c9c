"""What the user has chosen for a picture, checked."""

import math
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from mpi4py import MPI

from mcsflow.common.coefficients import three_numbers
from mcsflow.common.errors import InputError
from mcsflow.common.files import writable
from mcsflow.common.parallel import on_root, refuse
from mcsflow.output import figures

AXES = ("x", "y", "z")
MAX_ZOOM = 1e9  # Beyond it, round-off would merge the pixels.


@dataclass(frozen=True, eq=False)
class Choices:
    """The arguments of `Flow.plot`. None leaves a choice to the picture. `normal` has length 1."""

    normal: np.ndarray | None
    through: np.ndarray | None
    zoom: float | None
    limits: tuple[float | None, float | None]
    log: bool | None
    streamlines: bool
    path: Path | None
    ax: Axes | None

    @classmethod
    def checked(
        cls,
        comm: MPI.Comm,
        *,
        normal: Any,
        through: Any,
        zoom: Any,
        limits: Any,
        log: Any,
        streamlines: bool,
        path: Any,
        ax: Any,
    ) -> "Choices":
        """Collective."""
        refuse(comm, None if isinstance(ax, Axes | None) else "ax must be one matplotlib Axes.")
        if path is not None:
            path = comm.bcast(on_root(comm, lambda: writable(path, figures.ENDINGS)))
        if through is not None:
            through = three_numbers(through, "through", "a point, such as (0, 0, 0.5)")
        if zoom is not None and not (_is_number(zoom) and 1 <= zoom <= MAX_ZOOM):
            raise InputError(f"zoom is {zoom!r}: give a factor from 1 to {MAX_ZOOM:g}.")
        if not isinstance(log, bool | np.bool_ | None):
            raise InputError(f"log is {log!r}: give True or False.")
        log = None if log is None else bool(log)
        limits = _limits(limits, log)
        return cls(_direction(normal), through, zoom, limits, log, streamlines, path, ax)


def _direction(normal: Any) -> np.ndarray | None:
    if normal is None:
        return None
    if isinstance(normal, str) and normal in AXES:
        return np.eye(3)[AXES.index(normal)]
    vector = three_numbers(normal, "normal", "'x', 'y', 'z' or a direction, such as (1, 1, 0)")
    if not vector.any():
        raise InputError("normal is zero: give a direction, such as (1, 1, 0).")
    return vector / np.linalg.norm(vector)


def _limits(limits: Any, log: bool | None) -> tuple[float | None, float | None]:
    if limits is None:
        return None, None
    ends = list(limits) if np.iterable(limits) else []
    given = [end for end in ends if end is not None]
    if len(ends) != 2 or not all(map(_is_number, given)) or (np.diff(given) <= 0).any():
        raise InputError(
            f"limits is {limits!r}: give the lowest and the highest value, such as (0, 2.5). "
            "Either may be None."
        )
    if log and min(given, default=1) <= 0:
        raise InputError(f"limits is {limits!r}: on a logarithmic scale, give positive ones.")
    return ends[0], ends[1]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
