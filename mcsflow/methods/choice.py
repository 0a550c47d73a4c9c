"""The two methods behind one name each: their Slate A-blocks and their stresses."""

from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.common.coefficients import number
from mcsflow.common.errors import InputError
from mcsflow.common.internals import allow_empty_ranks, slate_cell_matrices
from mcsflow.common.progress import notice_if_slow
from mcsflow.methods import hdg, mcs
from mcsflow.methods.operators import Form
from mcsflow.methods.spaces import Spaces

METHODS = ("mcs", "hdg")
ALPHA = 6.0  # enough on any tetrahedron, because |(ε n)_t|² ≤ |ε|² / 2

# Slate orders a cell's unknowns field by field, 12 + 8 + 4. We order them facet by facet.
_BY_FACET = np.hstack([np.arange(*r).reshape(4, -1) for r in [(0, 12), (12, 20), (20, 24)]]).ravel()


def check_method(method: Any, alpha: Any) -> float:
    """The present value of HDG's penalty, after checking the two arguments."""
    if method not in METHODS:
        raise InputError(f"The method is {method!r}: use 'mcs' or 'hdg'.")
    value = ALPHA if alpha is None else number(alpha, "alpha")
    if value <= 0:
        raise InputError(f"alpha is {value:g}: it must be positive; {ALPHA:g} is always enough.")
    return value if method == "hdg" else ALPHA


def slate_a_block(spaces: Spaces, form: Form) -> fd.slate.TensorBase:
    nu = fd.Function(spaces.pressure)
    nu.dat.data_wo[:] = form.nu
    if form.method == "hdg":
        return hdg.a_block(spaces, nu, fd.Constant(form.alpha))
    return mcs.a_block(spaces, nu)


def slate_matrices(spaces: Spaces, form: Form) -> np.ndarray:
    """The 24 x 24 matrix of each owned cell, as Slate computes it."""
    with notice_if_slow(spaces.mesh.comm, f"Running the Slate kernel of {form.method.upper()}"):
        matrices = slate_cell_matrices(slate_a_block(spaces, form), spaces.mesh)
    return matrices[:, _BY_FACET[:, None], _BY_FACET]


def stress(method: str, viscosity: fd.Function, state: fd.Function) -> fd.Function:
    spaces = Spaces(viscosity.function_space().mesh())
    allow_empty_ranks(spaces.mesh)
    with notice_if_slow(spaces.mesh.comm, "Running the kernel of the stress"):
        return {"hdg": hdg, "mcs": mcs}[method].stress(spaces, 2 * viscosity, state)
