"""Boundary conditions. Their data are numbers, tuples, Constants, Functions or UFL expressions."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, expression, number, require_sign
from mcsflow.common.errors import InputError

PROFILES = ("developed", "plug", "womersley")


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
    """The volume `rate` enters in unit time, at right angles. A negative rate leaves.

    The rate may also be a Python function of the time, such as a table from `load_table`.

    The `profile` "developed" is that of steady flow in a long duct with the inlet's shape.
    "womersley" is that duct's unsteady flow, for the rates so far. Both need a plane inlet.
    "plug" has the same speed everywhere.
    """

    rate: Data
    profile: str = "developed"

    def __post_init__(self) -> None:
        if not isinstance(self.profile, str) or self.profile not in PROFILES:
            raise InputError(
                f"The profile of Inflow is {self.profile!r}: use one of "
                f"{', '.join(map(repr, PROFILES))}."
            )
        if not self.follows_time:
            self.rate_at(0.0)

    @property
    def follows_time(self) -> bool:
        return callable(self.rate) and not isinstance(self.rate, Expr)

    def datum_at(self, time: float) -> Data:
        """The rate as the user gives it, which may be UFL."""
        return self.rate(time) if self.follows_time else self.rate

    def rate_at(self, time: float) -> float:
        when = f" at the time {time:g}" if self.follows_time else ""
        return number(self.datum_at(time), f"The rate of Inflow{when}")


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


class Opening(Condition):
    """A boundary that the fluid may cross.

    Where fluid with inertia enters, a number `backflow` = β takes β ρ |u·n| u / 2 off the traction.
    So 0 is the plain natural condition, and 1 makes the given pressure the total pressure. With
    None the term acts only as far as stability needs it, which in developed flow is not at all.
    """

    fixes_normal = False
    backflow: Data

    def backflow_share(self) -> float | None:
        """The present β, or None."""
        if self.backflow is None:
            return None
        require_sign(self, not_negative=["backflow"])
        return number(self.backflow, f"{type(self).__name__}'s backflow")


@dataclass(frozen=True)
class Pressure(Opening):
    """An opening that the fluid crosses at right angles, under the normal stress −value."""

    value: Data = 0.0
    backflow: Data = None

    def __post_init__(self) -> None:
        self.backflow_share()
        expression(self.value, (), "The value of Pressure")


@dataclass(frozen=True)
class Traction(Opening):
    """A given force per area on the fluid: (σ − pI) n = value. None is a free boundary."""

    value: Data = None
    backflow: Data = None
    fixes_tangential = False

    def __post_init__(self) -> None:
        self.backflow_share()
        if self.value is not None:
            expression(self.value, (3,), "The value of Traction")


class Outlet(Opening):
    """An opening like `Pressure`, whose pressure follows the flux that leaves through it."""

    circuit_names: ClassVar[tuple[str | None, ...]]
    """The attributes that hold the parts of `circuit`. None stands for zero."""

    def circuit(self) -> tuple[float, ...]:
        """The present proximal resistance, capacitance, distal resistance and far pressure."""
        kind = type(self).__name__
        names = self.circuit_names
        values = (
            number(getattr(self, name), f"{kind}'s {name}") if name else 0.0 for name in names
        )
        circuit = tuple(values)
        require_sign(self, not_negative=[name for name in names[:-1] if name])
        return circuit


@dataclass(frozen=True)
class Resistance(Outlet):
    """An outlet at the pressure `pressure` + R · flux."""

    R: Data
    pressure: Data = 0.0
    backflow: Data = None
    circuit_names = ("R", None, None, "pressure")

    def __post_init__(self) -> None:
        self.backflow_share()
        self.circuit()


@dataclass(frozen=True)
class Windkessel(Outlet):
    """An outlet at the pressure P + proximal · flux, with the capacitor's pressure P from

        capacitance · dP/dt = flux − (P − pressure) / distal.

    A run starts with P = `start`, or else with the steady P of the initial flux. If `evolve` is
    given a `period`, the P of the periodic flow takes the place of the steady one.
    """

    proximal: Data
    capacitance: Data
    distal: Data
    pressure: Data = 0.0
    start: Data = None
    backflow: Data = None
    circuit_names = ("proximal", "capacitance", "distal", "pressure")

    def __post_init__(self) -> None:
        self.backflow_share()
        self.circuit()
        if self.start is not None:
            number(self.start, "Windkessel's start")
