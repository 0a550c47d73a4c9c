"""From a dict of the user's, by tags or names, to the cells or facets that each entry covers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, expression, is_on_quadrature_points
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import describe, resolve
from mcsflow.meshes.topology import Topology
from mcsflow.problems.rheology import ViscosityModel

ByVolume = list[tuple[np.ndarray | slice, Expr]]
"""A scalar, as an expression for each of some sets of owned cells."""


def boundary_data(topology: Topology, data: Data, shape: tuple[int, ...], label: str) -> Expr:
    """The data of a condition on the boundary `label`, as UFL."""
    data = expression(data, shape, f"The data on {label}", topology.mesh)
    if is_on_quadrature_points(data):
        raise InputError(
            f"The data on {label} are stored at quadrature points inside the cells, and have "
            "no value on the boundary: project them into a CG or DG space."
        )
    return data


def by_volume(
    topology: Topology, given: Data, what: str, whole: bool = True, rate: Expr | None = None
) -> ByVolume:
    """A scalar's expression in each volume. Laws are taken at the shear `rate`."""

    def scalar(value: Data, name: str) -> Expr:
        is_law = isinstance(value, ViscosityModel) and rate is not None
        return expression(value(rate) if is_law else value, (), name, topology.mesh)

    if not isinstance(given, Mapping):
        return [(slice(None), scalar(given, f"The {what}"))]
    names = names_of(topology.mesh).volumes
    found = cover(topology, given, topology.regions, names, "volume", what, whole)
    return [
        (cells, scalar(value, f"The {what} of {label}"))
        for (label, _, cells), value in zip(found, given.values(), strict=True)
    ]


def cover(
    topology: Topology,
    keys: Mapping[Any, Any],
    groups: dict[int | str, np.ndarray],
    names: dict[str, int],
    kind: str,
    need: str,
    whole: bool = True,
) -> list[tuple[str, tuple[int | str, ...], np.ndarray]]:
    """A label, the tags and the members for each key.

    No member of `groups` may have two keys, and if the cover must be `whole`, each needs one.
    """
    interior = topology.interior_tags if kind == "boundary" else ()
    owner = np.full(max(topology.facets.owned, len(topology.volumes)), -1)
    found: list[tuple[str, tuple[int | str, ...], np.ndarray]] = []
    for key in keys:
        tags = resolve(key, groups, names, kind, interior)
        label = f"{kind} " + ", ".join(describe(tag, names) for tag in tags)
        members = np.unique(np.concatenate([groups[tag] for tag in tags]))
        earlier = owner[members].max(initial=-1)
        refuse(
            topology.comm,
            f"The keys for {found[earlier][0]} and for {label} overlap, so a part has more than "
            f"one {need}: give it only one."
            if earlier >= 0
            else None,
        )
        owner[members] = len(found)
        found.append((label, tags, members))
    bare = topology.comm.allreduce(np.array([(owner[m] < 0).sum() for m in groups.values()]))
    if whole and bare.any():
        missing = ", ".join(describe(t, names) for t, n in zip(groups, bare, strict=True) if n)
        raise InputError(f"There is no {need} for {kind} {missing}: give every {kind} one.")
    return found
