"""Boundary conditions. Their data are numbers, tuples, Constants, Functions or UFL expressions."""

import math
from dataclasses import dataclass
from typing import ClassVar

from mcsflow.common.coefficients import Data, expression, number


class Condition:
    """What holds on a part of the boundary."""

    fixes_normal: ClassVar[bool] = True
    """Whether u·n is given."""
    fixes_tangential: ClassVar[bool] = True
    """Whether û and ω·n, which together make the tangential velocity, are given."""


@dataclass(frozen=True)
class NoSlip(Condition):
    """A wall at rest: u = 0."""


@dataclass(frozen=True)
class Velocity(Condition):
    """A given velocity: u = value."""

    value: Data

    def __post_init__(self) -> None:
        expression(self.value, (3,), "The value of Velocity")


@dataclass(frozen=True)
class Inflow(Condition):
    """The volume `rate` enters a plane boundary in fully developed flow. A negative rate leaves."""

    rate: Data

    def __post_init__(self) -> None:
        number(self.rate, "The rate of Inflow")


@dataclass(frozen=True)
class Slip(Condition):
    """A wall with u·n = 0 and Navier's shear stress, viscosity · u_t / length.

    Without a length it has no friction, like a plane of symmetry.
    """

    length: Data = None
    fixes_tangential = False

    def __post_init__(self) -> None:
        if isinstance(self.length, float) and self.length == math.inf:
            object.__setattr__(self, "length", None)
        if self.length is not None:
            expression(self.length, (), "The length of Slip")


@dataclass(frozen=True)
class Pressure(Condition):
    """An opening that the fluid crosses at right angles, under the normal stress −value."""

    value: Data = 0.0
    fixes_normal = False

    def __post_init__(self) -> None:
        expression(self.value, (), "The value of Pressure")


@dataclass(frozen=True)
class Traction(Condition):
    """A given force per area on the fluid: (σ − pI) n = value. None is a free boundary."""

    value: Data = None
    fixes_normal = False
    fixes_tangential = False

    def __post_init__(self) -> None:
        if self.value is not None:
            expression(self.value, (3,), "The value of Traction")
