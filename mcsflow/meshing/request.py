"""What the user has asked the mesher for, checked as far as it can be without the geometry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.read import check_angle, check_flag, check_positive
from mcsflow.meshing.regions import Region, as_point

CREASE = 40.0
"""The default angle, in degrees, above which an edge of a surface is sharp."""

PER_CIRCLE = 24
"""The default for the cells round a circle. A polygon of 24 sides has 98.9% of its area."""

FEWEST_PER_CIRCLE = 6
"""With fewer cells round it, a tube collapses."""

MOST_LAYERS = 20
"""The first of so many layers is 500 times as wide as it is high."""

Plane = tuple[Sequence[float], Sequence[float]]
"""A point and a normal."""


@dataclass(frozen=True)
class Request:
    """The arguments of `mesh_geometry` that shape the mesh."""

    size: float
    split: float = CREASE
    curved: bool = False
    layers: int = 0
    walls: Any = None
    extend: float = 0.0
    cut: Sequence[Plane] = ()
    refine: Mapping[Any, float] | None = None
    across: float | None = None
    per_circle: float = PER_CIRCLE

    def __post_init__(self) -> None:
        check_positive("size", self.size, _LENGTH)
        check_angle(self.split)
        check_flag("curved", self.curved)
        self._check_layers()
        self._check_sizes()
        if not _is_zero(self.extend):
            check_positive("extend", self.extend, "It is a length in diameters, such as 3.")
        object.__setattr__(self, "size", float(self.size))
        object.__setattr__(self, "cut", _planes(self.cut))
        object.__setattr__(self, "refine", dict(self.refine or {}))

    def _check_layers(self) -> None:
        is_count = isinstance(self.layers, Integral) and not isinstance(self.layers, bool)
        if not (is_count and 0 <= self.layers <= MOST_LAYERS):
            raise InputError(
                f"layers is {self.layers!r}: give a whole number from 0 to {MOST_LAYERS}."
            )
        if self.walls is not None:
            _check_faces("walls", self.walls, "a face's tag or name, or a tuple of them")
            if not self.layers:
                raise InputError("walls chooses the faces that get layers, so give layers too.")

    def _check_sizes(self) -> None:
        if self.across is not None:
            check_positive("across", self.across, "It is a number of cells, such as 8.")
        if not _is_zero(self.per_circle):
            advice = f"Give {FEWEST_PER_CIRCLE} or more cells, or 0 to ignore curvature."
            check_positive("per_circle", self.per_circle, advice)
            if self.per_circle < FEWEST_PER_CIRCLE:
                raise InputError(f"per_circle is {self.per_circle!r}. {advice}")
        if not isinstance(self.refine, Mapping | None):
            raise InputError(
                f"refine is {self.refine!r}: give a dict, such as "
                "{3: 0.1, mf.Ball((0, 0, 0), 1): 0.2}."
            )
        for where, size in (self.refine or {}).items():
            if not isinstance(where, Region):
                _check_faces("A key of refine", where, "a face's tag or name, a Box or a Ball")
            check_positive(f"The size for {where!r}", size, _LENGTH)
            if size > self.size:
                raise InputError(
                    f"The size {size:g} for {where!r} is above the size {self.size:g} of the whole "
                    "mesh. Make that the largest size, and refine the other places."
                )


_LENGTH = "It is the length of the cells' edges, in the file's units."


def _is_zero(value: object) -> bool:
    return isinstance(value, Integral | float) and value == 0


def _check_faces(name: str, key: object, wanted: str) -> None:
    if isinstance(key, tuple | list):
        for part in key:
            _check_faces(name, part, wanted)
    elif not isinstance(key, Integral | str):
        raise InputError(f"{name} holds {key!r}: give {wanted}.")


def _planes(cut: Any) -> list[Plane]:
    try:
        pairs = [(point, normal) for point, normal in cut]
    except (TypeError, ValueError):
        raise InputError(
            f"cut is {cut!r}: give a list of planes, each a point and a normal, such as "
            "[((0, 0, 5), (0, 0, 1))]."
        ) from None
    planes: list[Plane] = [
        (as_point("A cut's point", point), as_point("A cut's normal", normal))
        for point, normal in pairs
    ]
    if not all(np.linalg.norm(normal) > 0 for _, normal in planes):
        raise InputError("A cut's normal is zero. Let it point to the part that is to go.")
    return planes
