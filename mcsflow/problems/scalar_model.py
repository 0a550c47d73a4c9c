"""A checked scalar: what the later stages know of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, expression, functions_in
from mcsflow.common.errors import InputError
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.topology import Topology
from mcsflow.problems.cover import ByVolume, boundary_data, by_volume, cover
from mcsflow.problems.scalars import Field, Flux, Scalar, Transfer, Value, is_deferred


@dataclass(frozen=True, eq=False)
class ScalarRegion:
    """The owned facets under one condition, and its data as UFL. Those that it lacks are None.

    Attributes:
        outside: what fluid that enters brings.
        is_fixed: whether that is also the scalar's value on the boundary.
        supply: what diffuses into the fluid, per area and time.
        coefficient: that of a transfer.
    """

    label: str
    facets: np.ndarray
    outside: Expr | None = None
    is_fixed: bool = False
    supply: Expr | None = None
    coefficient: Expr | None = None


@dataclass(frozen=True, eq=False)
class ScalarModel:
    """All data are UFL, and follow their Constants and Functions. A bound may be infinite."""

    name: str
    field: Field
    diffusivity: ByVolume
    source: Expr | None
    initial: Expr
    regions: list[ScalarRegion]
    bounds: tuple[float, float]

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def data(self) -> list[Expr | None]:
        """The data of its equation."""
        data = [self.source, *(scalar for _, scalar in self.diffusivity)]
        return data + [d for r in self.regions for d in (r.outside, r.supply)]

    def coefficients(self) -> list[fd.Function]:
        """The Functions in those data."""
        return functions_in(self.data())


def scalar_models(topology: Topology, scalars: Any) -> tuple[ScalarModel, ...]:
    """Check the user's scalars against the mesh and against each other. Collective."""
    if not (isinstance(scalars, Sequence) and all(isinstance(s, Scalar) for s in scalars)):
        raise InputError("scalars must be a list of Scalars, such as [Scalar(mesh, 'dye', 0.1)].")
    names = [scalar.name for scalar in scalars]
    for scalar in scalars:
        if names.count(scalar.name) > 1:
            raise InputError(f"Two scalars are called {scalar.name!r}: give each its own name.")
        if scalar.mesh is not topology.mesh:
            raise InputError(
                f"The scalar {scalar.name!r} lives on another mesh: make it on the problem's."
            )
    models = tuple(_model(topology, scalar) for scalar in scalars)
    check_listed(models, (f for model in models for f in model.coefficients()))
    for model in models:
        if any(isinstance(f, Field) for f in functions_in([model.initial])):
            raise InputError(
                f"The initial value of {model.name!r} holds the field of a scalar, which is an "
                "unknown: give values, such as those in flow.scalars."
            )
    return models


def check_listed(scalars: Sequence[ScalarModel], functions: Iterable[fd.Function]) -> None:
    """Refuse the field of a scalar that nothing would solve for."""
    for function in functions:
        if isinstance(function, Field) and not any(function is s.field for s in scalars):
            name = function.name()
            raise InputError(
                f"The data hold the field of {name!r}, and the problem lacks that scalar: add it "
                f"to scalars=, or use computed values, such as flow.scalars[{name!r}]."
            )


def _model(topology: Topology, scalar: Scalar) -> ScalarModel:
    def given(value: Data) -> Data:
        if isinstance(value, Mapping):
            return {key: given(entry) for key, entry in value.items()}
        return value(scalar.field) if is_deferred(value) else value

    def data(value: Data, label: str) -> Expr:
        return boundary_data(topology, given(value), (), f"{label} of {scalar.name!r}")

    names = names_of(topology.mesh).boundaries
    need = f"condition for {scalar.name!r}"
    found = cover(topology, scalar.boundaries, topology.boundaries, names, "boundary", need, False)
    regions = []
    for (label, _, facets), condition in zip(found, scalar.boundaries.values(), strict=True):
        match condition:
            case Value(value):
                regions.append(ScalarRegion(label, facets, data(value, label), is_fixed=True))
            case Flux(value):
                regions.append(ScalarRegion(label, facets, supply=data(value, label)))
            case Transfer(coefficient, outside):
                h = data(coefficient, label)
                g = data(outside, label)
                supply = h * (g - scalar.field)
                regions.append(ScalarRegion(label, facets, g, supply=supply, coefficient=h))

    source = given(scalar.source)
    if isinstance(source, int | float) and source == 0:
        source = None
    else:
        source = expression(source, (), f"The source of {scalar.name!r}", topology.mesh)
    return ScalarModel(
        name=scalar.name,
        field=scalar.field,
        diffusivity=by_volume(
            topology, given(scalar.diffusivity), f"diffusivity of {scalar.name!r}"
        ),
        source=source,
        initial=expression(scalar.initial, (), "The initial value"),
        regions=regions,
        bounds=scalar.limits(),
    )
