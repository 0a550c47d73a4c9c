"""The arguments of `mcsflow solve` for scalars. Only the standard library is needed here."""

from argparse import Action, ArgumentParser, Namespace
from dataclasses import dataclass, field
from typing import Any

from mcsflow.cli import values

AGE = "age"


@dataclass
class ScalarArguments:
    """One --scalar or --age, and the values of the options that follow it."""

    name: str
    diffusivity: float
    is_age: bool = False
    options: dict[str, Any] = field(default_factory=dict)


def _bounds(text: str) -> tuple[float | None, ...]:
    parts = text.split(",")
    values.numbers(2, 2, "0,1 or 0,")(",".join(part.strip() or "0" for part in parts))
    return tuple(float(part) if part.strip() else None for part in parts)


_CONDITIONS = (
    ("--value", "B=V", values.assignment(values.number, "inlet=1"), "its value on a boundary"),
    (
        "--flux",
        "B=Q",
        values.assignment(values.number, "wall=5"),
        "what diffuses into the fluid, per area and time",
    ),
    (
        "--transfer",
        "B=H,OUTSIDE",
        values.assignment(values.numbers(2, 2, "10,293"), "wall=10,293"),
        "the flux H * (OUTSIDE - value) into the fluid; fluid that enters brings OUTSIDE",
    ),
)
_DATA = (
    ("--source", "S", values.number, "per volume and time (default: 0)"),
    ("--initial", "V", values.number, "its value at the start, or the first guess (default: 0)"),
    ("--bounds", "LOW,HIGH", _bounds, "a limiter keeps it within these; one may be left empty"),
    (
        "--buoyancy",
        "X,Y,Z[,REF]",
        values.numbers(3, 4, "0,0,33.3,293"),
        "Boussinesq's force per volume, (X,Y,Z) * (value - REF), which is -density * expansion "
        "* gravity",
    ),
)


class _NewScalar(Action):
    def __call__(
        self, parser: ArgumentParser, found: Namespace, value: Any, flag: Any = None
    ) -> None:
        scalar = ScalarArguments(AGE, value, True) if flag == "--age" else ScalarArguments(*value)
        found.scalars = [*found.scalars, scalar]


class _OfLastScalar(Action):
    def __call__(
        self, parser: ArgumentParser, found: Namespace, value: Any, flag: Any = None
    ) -> None:
        if not found.scalars:
            parser.error(f"{flag} belongs to a scalar: give --scalar NAME=DIFFUSIVITY before it")
        scalar = found.scalars[-1]
        name = flag.removeprefix("--")
        if self.nargs:
            scalar.options.setdefault(name, []).extend(value)
        elif scalar.options.setdefault(name, value) is not value:
            parser.error(f"{flag} has two values for {scalar.name!r}: give one")


def add(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "scalars, such as a temperature or a concentration",
        "Each option belongs to the last --scalar or --age before it.\n"
        "Nothing diffuses across a boundary that has no condition.",
    )
    new: dict[str, Any] = {"action": _NewScalar, "dest": "scalars", "default": []}
    group.add_argument(
        "--scalar",
        type=values.assignment(values.number, "dye=1e-3"),
        metavar="NAME=DIFFUSIVITY",
        help="a scalar that the flow carries",
        **new,
    )
    group.add_argument(
        "--age",
        type=values.number,
        nargs="?",
        const=0.0,
        metavar="DIFFUSIVITY",
        help=f"the scalar '{AGE}': the time since the fluid entered (default diffusivity: 0)",
        **new,
    )
    for flag, metavar, read, meaning in _CONDITIONS:
        group.add_argument(
            flag, type=read, nargs="+", action=_OfLastScalar, metavar=metavar, help=meaning
        )
    for flag, metavar, read_one, meaning in _DATA:
        group.add_argument(flag, type=read_one, action=_OfLastScalar, metavar=metavar, help=meaning)
