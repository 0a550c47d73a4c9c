"""The derivative of a Slate expression, which Firedrake does not offer."""

from collections.abc import Mapping
from typing import TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from mcsflow.common.errors import InputError

TensorBase: TypeAlias = fd.slate.TensorBase


def derivative(
    tensor: TensorBase, directions: Mapping[fd.Function, fd.Function]
) -> TensorBase | None:
    """The Gateaux derivative, as each Function moves in its direction. None stands for zero."""
    if not set(directions) & set(tensor.coefficients()):
        return None
    if isinstance(tensor, fd.Tensor):
        own = [f for f in directions if f in tensor.coefficients()]
        form = expand_derivatives(sum(ufl.derivative(tensor.form, f, directions[f]) for f in own))
        return None if form.empty() else tensor.reconstruct(form)
    A, *others = tensor.operands
    dA, *changes = (derivative(operand, directions) for operand in tensor.operands)
    match tensor:
        case fd.Add():
            return _sum(dA, *changes)
        case fd.Mul():
            return _sum(_product(dA, *others), _product(A, *changes))
        case fd.Inverse():
            return _product(-tensor, dA, tensor)
        case fd.Solve():
            return _product(A.inv, _sum(*changes, _product(dA, -tensor)))
        case fd.Factorization():
            return dA
        case fd.Transpose() | fd.slate.ScalarMul() | fd.Block() | fd.DiagonalTensor():
            return None if dA is None else tensor.reconstruct(dA)
    raise InputError(
        f"The derivative of Slate's {type(tensor).__name__} is not known: write the method with "
        "sums, products, transposes, inverses and blocks."
    )


def _sum(*terms: TensorBase | None) -> TensorBase | None:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _product(*factors: TensorBase | None) -> TensorBase | None:
    """The product from the right, so that a vector there keeps the work small."""
    result = factors[-1]
    for factor in factors[-2::-1]:
        result = None if result is None or factor is None else factor * result
    return result
