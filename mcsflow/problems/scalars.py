"""A scalar that the flow carries, such as a temperature or a concentration, and its conditions."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from mcsflow.common.coefficients import Data, expression, is_uniform, number, require_sign
from mcsflow.common.errors import InputError
from mcsflow.common.field_names import AVERAGES, FIELDS, WALL_FIELDS
from mcsflow.meshes.cellwise import broken_space
from mcsflow.problems import wellposed


class ScalarCondition:
    """What holds for a scalar on a part of the boundary."""


@dataclass(frozen=True)
class Value(ScalarCondition):
    """The scalar has this value on the boundary, and fluid that enters there brings it."""

    value: Data


@dataclass(frozen=True)
class Flux(ScalarCondition):
    """So much of the scalar diffuses into the fluid, per area and time: κ ∂T/∂n = value."""

    value: Data


@dataclass(frozen=True)
class Transfer(ScalarCondition):
    """Robin's condition κ ∂T/∂n = coefficient · (outside − T). Fluid that enters brings `outside`.

    So the coefficient 0 suits an opening through which the fluid may pass in either direction.
    """

    coefficient: Data
    outside: Data = 0.0

    def __post_init__(self) -> None:
        if not is_deferred(self.coefficient):
            require_sign(self, not_negative=["coefficient"])


class Field(fd.Function):
    """What stands for a scalar in UFL. It is quadratic on each cell, and so serves both orders."""


@dataclass(frozen=True, eq=False)
class Scalar:
    """An unknown T with ∂T/∂t + u·∇T − div(diffusivity ∇T) = source. Collective.

    A problem takes it in `scalars=`. Its `field` stands for T in any UFL data of that problem. Its
    own data may be Python functions that take this field and return UFL, as `lambda T: -T**2`.

    Args:
        mesh: the problem's.
        name: by which a flow and its files know it.
        diffusivity: it may be zero. A dict gives a value for each volume tag or name.
        source: per volume and time.
        initial: the value at the start of a run, or the first guess of a steady solve.
        boundaries: a Value, a Flux or a Transfer for some boundaries, whose keys are those of
            the flow's conditions. Nothing diffuses across the others.
        bounds: the least and the greatest value, of which one may be None. A limiter then keeps
            the scalar within them, and does not change its total.
    """

    mesh: fd.MeshGeometry
    name: str
    diffusivity: Data
    source: Data = 0.0
    initial: Data = 0.0
    boundaries: Mapping[Any, ScalarCondition] = dataclasses.field(default_factory=dict)
    bounds: tuple[float | None, float | None] | None = dataclasses.field(default=None, kw_only=True)

    field: Field = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        wellposed.check_mesh_kind(self.mesh)
        _check_name(self.name)
        _check_boundaries(self.name, self.boundaries)
        self.limits()
        given = self.diffusivity
        for value in given.values() if isinstance(given, Mapping) else [given]:
            _check_diffusivity(value, f"The diffusivity of {self.name!r}")
        initial = expression(self.initial, (), f"The initial value of {self.name!r}", self.mesh)
        with stop_annotating():
            # A problem checks its data at once. Values at the cells' centres cannot overshoot.
            at_centres = fd.Function(broken_space(self.mesh, 0, ())).interpolate(initial)
            field = Field(broken_space(self.mesh, 2, ()), name=self.name)
            field.dat.data_wo[field.cell_node_map().values] = at_centres.dat.data_ro[:, None]
        object.__setattr__(self, "field", field)

    def limits(self) -> tuple[float, float]:
        """The `bounds`, with infinities for those that are not given."""
        bounds = (None, None) if self.bounds is None else self.bounds
        if isinstance(bounds, tuple | list) and len(bounds) == 2:
            low = -math.inf if bounds[0] is None else bounds[0]
            high = math.inf if bounds[1] is None else bounds[1]
            if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
                return float(low), float(high)
        raise InputError(
            f"The bounds of {self.name!r} are {self.bounds!r}: give the least value and a greater "
            "one, such as (0, 1) or (0, None)."
        )


def is_deferred(value: Data) -> bool:
    """Whether a datum is a Python function of the scalar's field. UFL can be called too."""
    return callable(value) and not hasattr(value, "ufl_shape")


def _check_name(name: Any) -> None:
    if not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise InputError(f"A scalar's name is {name!r}: give a word, such as 'temperature'.")
    if name in (*FIELDS, *WALL_FIELDS, *AVERAGES):
        raise InputError(f"{name!r} is a field of every flow: give the scalar another name.")


def _check_boundaries(name: str, boundaries: Any) -> None:
    if not isinstance(boundaries, Mapping):
        raise InputError(f"The boundaries of {name!r} must be a dict, such as {{1: Value(0)}}.")
    for key, condition in boundaries.items():
        if not isinstance(condition, Value | Flux | Transfer):
            raise InputError(
                f"Boundary {key!r} of {name!r} has {condition!r}, which is no condition for a "
                "scalar: use Value(g), Flux(q) or Transfer(h, outside)."
            )


def _check_diffusivity(value: Data, what: str) -> None:
    """Check a number at once. A field is checked where it is sampled."""
    is_number = not is_deferred(value) and is_uniform(expression(value, (), what))
    if is_number and (found := number(value, what)) < 0:
        raise InputError(f"{what} is {found:g}: it must not be negative.")
