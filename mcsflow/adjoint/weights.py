"""The derivative of a functional by the results of a solve or a time step."""

from enum import Enum, auto
from typing import Any, NamedTuple


class Kind(Enum):
    VELOCITY = auto()
    """The entries of the flow's Function."""
    PRESSURE = auto()
    """The values in each owned cell."""
    TOTALS = auto()
    """For each piece of the boundary: area, flux, pressure, force and torque."""
    CARRIED = auto()
    """For each piece of the boundary, what leaves of a scalar."""
    DISSIPATION = auto()
    SHEAR_RATE = auto()
    """A run's greatest typical rate so far."""
    UNKNOWNS = auto()
    CAPACITOR = auto()
    SCALAR = auto()
    """These three are the parts of a `TimeLevel`. A steady flow has those of the age 0."""


class Result(NamedTuple):
    """`name` is that of a scalar, or an outlet's key. `age` is a level's place in its run."""

    kind: Kind
    name: str = ""
    age: int = 0


class Weights(dict[Result, Any]):
    """What is left out is zero. All ranks hold the same results."""

    def of(self, kind: Kind, name: str = "") -> Any:
        return self.get(Result(kind, name))

    def add(self, result: Result, weight: Any) -> None:
        self[result] = self[result] + weight if result in self else weight

    def __add__(self, other: "Weights") -> "Weights":
        total = Weights(self)
        for result, weight in other.items():
            total.add(result, weight)
        return total
