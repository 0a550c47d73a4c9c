"""Checking a user's data and converting them to UFL.

Numbers become Constants, so that a new value compiles nothing.
"""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from mcsflow.common.errors import InputError

Data = Any
"""A number, a tuple, a Constant, a Function or a UFL expression."""

_SHAPES = {(): "a scalar", (3,): "a vector of 3 components"}


def expression(value: Data, shape: tuple[int, ...], what: str, mesh: Any = None) -> Expr:
    """Return `value` as UFL of the given shape, and check that it lives on `mesh`, if given.

    Error messages call the value `what`.
    """
    result = _as_ufl(value, what)
    if result.ufl_shape != shape or result.ufl_free_indices:
        found = _SHAPES.get(result.ufl_shape, f"of shape {result.ufl_shape}")
        raise InputError(f"{what} must be {_SHAPES[shape]}, but it is {found}.")
    if extract_arguments(result):
        raise InputError(f"{what} holds a trial or test function: use a Function instead.")
    if mesh is not None and any(domain is not mesh for domain in extract_domains(result)):
        raise InputError(
            f"{what} lives on another mesh: build or interpolate it on the problem's mesh."
        )
    result = expand_derivatives(result)
    # UFL would drop a literal zero from a form, and leave nothing to assemble.
    return fd.Constant(np.zeros(shape)) if isinstance(result, ufl.classes.Zero) else result


def number(value: Data, what: str) -> float:
    """Return the present value of a number, a Constant or an expression of Constants."""
    scalar = expression(value, (), what)
    try:
        result = _value(scalar) if is_uniform(scalar) else None
    except (ArithmeticError, TypeError, ValueError):
        result = np.nan
    if result is None:
        raise InputError(f"{what} must not vary in space: give a number or a Constant.")
    if not np.isfinite(result):
        raise InputError(f"{what} is {result}: give a finite number.")
    return result


def require_sign(
    record: object, positive: Sequence[str] = (), not_negative: Sequence[str] = ()
) -> None:
    """Check the signs of the record's named scalars. Those that vary in space are skipped."""
    for name in (*positive, *not_negative):
        what = f"{type(record).__name__}'s {name}"
        scalar = expression(getattr(record, name), (), what)
        value = number(scalar, what) if is_uniform(scalar) else 1
        if value < 0 or (value == 0 and name in positive):
            demand = "be positive" if name in positive else "not be negative"
            raise InputError(f"{what} is {value:g}: it must {demand}.")


def three_numbers(value: Any, name: str, cure: str) -> np.ndarray:
    """Return a point or a direction as an array, or raise an InputError that gives the `cure`."""
    try:
        vector = np.asarray(value, float).reshape(3)
    except (TypeError, ValueError):
        vector = np.full(3, np.nan)
    if not np.isfinite(vector).all():
        raise InputError(f"{name} is {value!r}: give {cure}.")
    return vector


def is_uniform(scalar: Expr) -> bool:
    """Return whether the expression holds only terminals that are constant in space."""
    return not any(
        extract_domains(terminal) and not _is_real(terminal)
        for terminal in traverse_unique_terminals(scalar)
    )


def functions_in(data: Iterable[Any]) -> list[fd.Function]:
    """Return the Functions in those of the data that are UFL expressions or forms, each once."""
    symbolic = (value for value in data if isinstance(value, Expr | ufl.Form))
    return list(dict.fromkeys(f for value in symbolic for f in extract_coefficients(value)))


def _is_real(terminal: Expr) -> bool:
    return isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real"


def _value(scalar: Expr) -> float:
    """Return the value of an expression that is constant in space."""
    values = {
        f: ufl.as_tensor(f.dat.data_ro.reshape(f.ufl_shape).tolist()) if f.ufl_shape else float(f)
        for f in extract_coefficients(scalar)
    }
    return float(ufl.replace(scalar, values) if values else scalar)


def rule_for(data: Expr, degree: int) -> dict[str, Any]:
    """Return the keyword arguments of a measure that integrates `data`.

    They give the quadrature rule at whose points `data` is stored, if any, and otherwise `degree`.
    """
    rules = {(e.degree(), e.quadrature_scheme()) for e in _quadrature_elements(data)}
    if len(rules) > 1:
        raise InputError("Data on two different quadrature rules meet: store them on the same one.")
    return (
        dict(zip(("degree", "scheme"), rules.pop(), strict=True)) if rules else {"degree": degree}
    )


def is_on_quadrature_points(data: Expr) -> bool:
    """Return whether `data` holds a Function in a quadrature space."""
    return bool(_quadrature_elements(data))


def _quadrature_elements(data: Expr) -> list[Any]:
    elements = (f.ufl_element() for f in extract_coefficients(data))
    return [(e.sub_elements or [e])[0] for e in elements if e.family() == "Quadrature"]


def gradient(vector: Expr) -> Expr:
    """Return ∇v, with (∇v)_ij = ∂v_i/∂x_j. Unlike ufl.grad, it accepts constant components."""
    rows = [ufl.zero(3) if is_uniform(part) else ufl.grad(part) for part in vector]
    return expand_derivatives(ufl.as_tensor(rows))


def curl(vector: Expr) -> Expr:
    """Return ∇ × v. Unlike ufl.curl, it accepts constant components."""
    g = gradient(vector)
    return ufl.as_vector([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])


def _as_ufl(value: Data, what: str) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, bool):
        if not np.isfinite(float(value)):
            raise InputError(f"{what} holds {value}: give finite numbers.")
        return fd.Constant(float(value))
    if isinstance(value, tuple | list):
        if len(value) != 3:
            raise InputError(f"{what} has {len(value)} components: a vector has 3, a scalar none.")
        return ufl.as_vector([expression(v, (), f"{what}, in each component,") for v in value])
    raise InputError(
        f"{what} is {value!r}: give a number, a tuple, a Constant, a Function or a UFL expression."
    )
