"""Generalised Newtonian fluids, whose viscosity depends on the shear rate √(2 ε:ε)."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, expression, require_sign
from mcsflow.common.errors import InputError


class ViscosityModel:
    """A viscosity as a function of the shear rate. It is never asked for the rate zero."""

    def __call__(self, rate: Expr) -> Data:
        raise NotImplementedError

    def _parameters(self, *names: str) -> list[Expr]:
        kind = type(self).__name__
        return [expression(getattr(self, name), (), f"{kind}'s {name}") for name in names]


@dataclass(frozen=True)
class PowerLaw(ViscosityModel):
    """The viscosity consistency · rate^(index − 1). An index below 1 thins, one above thickens."""

    consistency: Data
    index: Data

    def __post_init__(self) -> None:
        require_sign(self, positive=("consistency", "index"))

    def __call__(self, rate: Expr) -> Expr:
        consistency, index = self._parameters("consistency", "index")
        return consistency * rate ** (index - 1)


@dataclass(frozen=True)
class CarreauYasuda(ViscosityModel):
    """The viscosity at_infinity + (at_rest − at_infinity) (1 + (time · rate)^a)^((index − 1)/a)."""

    at_rest: Data
    at_infinity: Data
    time: Data
    index: Data
    a: Data = 2

    def __post_init__(self) -> None:
        require_sign(self, ("at_rest", "a"), not_negative=("at_infinity", "time", "index"))

    def __call__(self, rate: Expr) -> Expr:
        rest, limit, time, index, a = self._parameters(
            "at_rest", "at_infinity", "time", "index", "a"
        )
        return limit + (rest - limit) * (1 + (time * rate) ** a) ** ((index - 1) / a)


@dataclass(frozen=True)
class ShearDependent(ViscosityModel):
    """Any law: `function` takes the rate, and returns a UFL expression."""

    function: Callable[[Expr], Data]

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Expr):
            raise InputError(
                f"ShearDependent was given a {type(self.function).__name__}: give a function, "
                "such as lambda rate: 1 + 2 / (1 + rate)."
            )

    def __call__(self, rate: Expr) -> Data:
        try:
            return self.function(rate)
        except (ArithmeticError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The function of ShearDependent fails ({error}): it gets the rate as UFL, so use "
                "Firedrake's exp, sqrt, conditional and so on."
            ) from error
