"""What a solve depends on, as the tape sees it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from itertools import compress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat
from ufl.algorithms.analysis import extract_type

from mcsflow.adjoint.blocks import is_result
from mcsflow.adjoint.lagrangian import DERIVED, entries_of
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.common.coefficients import functions_in
from mcsflow.common.parallel import warn
from mcsflow.flows.flow import Flow
from mcsflow.problems.scalars import Field

AS_REAL = 'give it as a Function in the space FunctionSpace(mesh, "R", 0)'


class Inputs:
    """The Functions and the numbers in some `data`, and the mesh. Collective.

    Args:
        data: UFL, and any tuples, dicts or records of the user's that may hold it.
        fixed: data that have no derivative, by their names in a message.
        own: what the solver itself sets, such as the time. These are no inputs.
        initial: the argument of `evolve`, for the start of a run.

    Attributes:
        all: the mesh, the `functions`, and then the Constants and the AdjFloats.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        data: Iterable[Any],
        fixed: Mapping[str, Iterable[Any]],
        own: Iterable[Any] = (),
        initial: Any = None,
    ) -> None:
        self.mesh = mesh
        self.own = [value for value in own if value is not None]
        self._fixed = {
            value: (what, "keep it fixed")
            for what, some in fixed.items()
            for value in (*functions_in(some), *(mesh for datum in some if datum is mesh))
        }
        if isinstance(initial, Flow):
            # Where they are results of ours, the derivative goes through that flow's record.
            own_fields = [initial.velocity, *initial.scalars.values()]
            initial = [f for f in own_fields if not is_result(f)]
            cure = "give the velocity as initial=, and a scalar as its own initial"
            self._fixed |= dict.fromkeys(initial, ("the fields of an initial Flow", cure))
        leaves = list(_leaves([*data, *fixed.values(), initial]))
        self.functions = [
            f
            for f in functions_in(leaves)
            if not (isinstance(f, Field) or f.name() in DERIVED or f in self.own)
        ]
        symbolic = (leaf for leaf in leaves if isinstance(leaf, ufl.core.expr.Expr | ufl.Form))
        constants = {c for leaf in symbolic for c in extract_type(leaf, fd.Constant)}
        self._constants = {
            c: c.dat.data_ro.copy() for c in sorted(constants, key=fd.Constant.count)
        }
        floats = [leaf for leaf in leaves if isinstance(leaf, AdjFloat)]
        numbers = [*(c for c in self._constants if c not in self.own), *floats]
        self.all = [mesh, *self.functions, *numbers]
        self._numbers: list[np.ndarray] = []

    def remember(self, saved: Sequence[Any]) -> None:
        """Note the tape's values of `all`, as the solve is recorded."""
        count = 1 + len(self.functions)
        self._numbers = [_values(number) for number in saved[count:]]
        pairs = zip(self.functions, saved[1:count], strict=True)
        differ = [not np.array_equal(entries_of(f), entries_of(g)) for f, g in pairs]
        for f in compress(self.functions, self.mesh.comm.allreduce(np.array(differ, int))):
            warn(
                self.mesh.comm,
                f"{f.name()!r} has changed unseen by pyadjoint, so replays and gradients will "
                "take its earlier values: change it by assign or interpolate, on the tape.",
            )

    def check(self, wanted: Iterable[int]) -> None:
        """Refuse any of these places in `all` that has no derivative."""
        for value in (self.all[place] for place in wanted):
            if isinstance(value, fd.Constant | AdjFloat):
                raise cannot_differentiate(f"by a {type(value).__name__} in the data", AS_REAL)
            if value in self._fixed:
                what, cure = self._fixed[value]
                raise cannot_differentiate(f"by {what}", cure)

    @contextmanager
    def as_saved(self, saved: Sequence[Any]) -> Iterator[None]:
        """Give the user's objects the tape's values of `all`, and afterwards their own again."""
        count = 1 + len(self.functions)
        for place, (now, then) in enumerate(zip(saved[count:], self._numbers, strict=True), count):
            if not np.array_equal(_values(now), then):
                self.check([place])
        pairs = zip(self.functions, saved[1:count], strict=True)
        entries = [
            (own, its.data_ro) for f, g in pairs for own, its in zip(f.dat, g.dat, strict=True)
        ]
        entries += [(constant.dat, values) for constant, values in self._constants.items()]
        entries += [(value.dat, value.dat.data_ro) for value in self.own]
        present = [own.data_ro.copy() for own, _ in entries]
        try:
            for own, values in entries:
                own.data_wo[...] = values
            yield
        finally:
            for (own, _), values in zip(entries, present, strict=True):
                own.data_wo[...] = values


def _values(number: fd.Constant | float) -> np.ndarray:
    return np.array(number.dat.data_ro if isinstance(number, fd.Constant) else float(number))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, fd.slate.TensorBase):
        yield from (*value.coefficients(), *value.constants())
    elif isinstance(value, Mapping):
        yield from _leaves(list(value.values()))
    elif isinstance(value, tuple | list) or (
        isinstance(value, np.ndarray) and value.dtype == object
    ):
        for entry in value:
            yield from _leaves(entry)
    elif is_dataclass(value) and not isinstance(value, type):
        yield from _leaves([getattr(value, field.name) for field in fields(value) if field.init])
    else:
        yield value
