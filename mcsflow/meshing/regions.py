"""Regions of space in which a mesh is to be finer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.read import check_positive


def as_point(name: str, value: Any) -> tuple[float, ...]:
    try:
        point = np.array(value, float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"{name} is {value!r}: give three finite numbers, such as (0, 0, 1).")
    return tuple(point.tolist())


@dataclass(frozen=True)
class Box:
    """The box along the axes from the corner `low` to the corner `high`, as a key of `refine`."""

    low: Sequence[float]
    high: Sequence[float]

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, as_point("A box's corner", getattr(self, name)))
        if np.greater(self.low, self.high).any():
            raise InputError(f"{self} is empty: give the lower x, y and z first.")


@dataclass(frozen=True)
class Ball:
    """The ball of this centre and radius, as a key of `refine`."""

    centre: Sequence[float]
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", as_point("A ball's centre", self.centre))
        check_positive("A ball's radius", self.radius, "It is in the file's units.")


Region = Box | Ball


def distances(region: Region, points: np.ndarray) -> np.ndarray:
    """Return how far each point is from the region. Inside, that is 0."""
    if isinstance(region, Ball):
        return np.maximum(np.linalg.norm(points - region.centre, axis=-1) - region.radius, 0)
    return np.linalg.norm(points - points.clip(region.low, region.high), axis=-1)


def volume_within(region: Region, bounds: Box) -> float:
    """Return an upper bound on the volume that the region shares with a box."""
    if isinstance(region, Ball):
        centre = np.array(region.centre)
        cube = Box(tuple(centre - region.radius), tuple(centre + region.radius))
        return min(volume_within(cube, bounds), 4 / 3 * math.pi * region.radius**3)
    sides = np.minimum(region.high, bounds.high) - np.maximum(region.low, bounds.low)
    return float(sides.clip(0).prod())
