"""The problem: a mesh, a fluid, a force and boundary conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, expression, is_uniform, number
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import describe, resolve
from mcsflow.meshes.topology import Topology
from mcsflow.methods.spaces import FIELDS, NORMAL
from mcsflow.problems import wellposed
from mcsflow.problems.conditions import Condition, Pressure, Traction, Velocity


@dataclass(frozen=True)
class Part:
    """The owned facets under one condition, and the condition's data as UFL, or None."""

    label: str
    facets: np.ndarray
    condition: Condition
    data: Data


@dataclass(frozen=True, eq=False)
class StokesProblem:
    """−div(2 viscosity ε(u)) + ∇p = force and div u = 0 on a tetrahedral mesh. Collective.

    Args:
        mesh: any Firedrake mesh of straight tetrahedra, in one piece.
        viscosity: the physical one. It is taken at each cell's centre. A dict gives a value
            for each volume tag or name.
        force: per volume, or None.
        boundaries: one condition for each boundary. A key is a tag, a name, UNTAGGED, or a tuple
            of them. If no condition leaves u·n free, the pressure gets the mean zero.
        quadrature_degree: for the force and the boundary data. A gradient in the force leaves
            the velocity alone only as far as this rule integrates it.
    """

    mesh: fd.MeshGeometry
    viscosity: Data = 1.0
    force: Data = None
    boundaries: Mapping[Any, Condition] = field(default_factory=dict)
    quadrature_degree: int = field(default=8, kw_only=True)

    _topology: Topology = field(init=False, repr=False)
    _parts: list[Part] = field(init=False, repr=False)
    _force: Expr | None = field(init=False, repr=False)
    _viscosities: list[tuple[Any, Expr]] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        wellposed.check_mesh_kind(self.mesh)
        if self.quadrature_degree not in range(2, 31):
            raise InputError(f"quadrature_degree is {self.quadrature_degree!r}: use 2 to 30.")
        force = None if self.force is None else expression(self.force, (3,), "The force", self.mesh)
        object.__setattr__(self, "_force", force)
        object.__setattr__(self, "_topology", Topology(self.mesh))
        wellposed.check_cells(self._topology)
        object.__setattr__(self, "_parts", _parts(self._topology, self.boundaries))
        object.__setattr__(self, "_viscosities", _viscosities(self._topology, self.viscosity))
        cell_viscosity(self)
        wellposed.check_rigid_motions(self._topology, fixed_unknowns(self))


def fixed_unknowns(problem: StokesProblem) -> np.ndarray:
    """Which of the six unknowns of each owned facet a boundary condition fixes."""
    fixed = np.zeros((problem._topology.facets.owned, 6), bool)
    for part in problem._parts:
        for unknowns in FIELDS:
            kind = part.condition
            fixes = kind.fixes_normal if unknowns is NORMAL else kind.fixes_tangential
            fixed[part.facets, unknowns] = fixes
    return fixed


def is_closed(problem: StokesProblem) -> bool:
    """Whether u·n is given on the whole boundary, so that the pressure lacks a level."""
    return all(part.condition.fixes_normal for part in problem._parts)


def cell_viscosity(problem: StokesProblem) -> np.ndarray:
    """The present viscosity of each owned cell."""
    values = np.empty(len(problem._topology.volumes))
    for cells, viscosity in problem._viscosities:
        if is_uniform(viscosity):
            values[cells] = number(viscosity, "The viscosity")
        else:
            cellwise = fd.Function(fd.FunctionSpace(problem.mesh, "DG", 0))
            values[cells] = cellwise.interpolate(viscosity).dat.data_ro[cells]
    wrong = np.flatnonzero(~(np.isfinite(values) & (values > 0)))
    refuse(
        problem.mesh.comm,
        f"The viscosity is {values[wrong[0]]:g} {problem._topology.where(wrong[0])}: "
        "it must be positive and finite everywhere."
        if len(wrong)
        else None,
    )
    return values


def _parts(topology: Topology, boundaries: Mapping[Any, Condition]) -> list[Part]:
    if not isinstance(boundaries, Mapping):
        raise InputError("boundaries must be a dict, such as {'wall': NoSlip()}.")
    for key, condition in boundaries.items():
        if not isinstance(condition, Condition):
            raise InputError(
                f"Boundary {key!r} has {condition!r}, which is no condition: use NoSlip(), "
                "Velocity(g), Inflow(rate), Slip(), Pressure(p) or Traction(t)."
            )
    names = names_of(topology.mesh).boundaries
    found = _cover(topology, boundaries, topology.boundaries, names, "boundary", "condition")
    parts = []
    for (label, facets), condition in zip(found, boundaries.values(), strict=True):
        data = None
        if isinstance(condition, Velocity | Pressure | Traction) and condition.value is not None:
            shape = () if isinstance(condition, Pressure) else (3,)
            data = expression(condition.value, shape, f"The data on {label}", topology.mesh)
        parts.append(Part(label, facets, condition, data))
    return parts


def _viscosities(topology: Topology, viscosity: Data) -> list[tuple[Any, Expr]]:
    if not isinstance(viscosity, Mapping):
        return [(slice(None), expression(viscosity, (), "The viscosity", topology.mesh))]
    names = names_of(topology.mesh).volumes
    found = _cover(topology, viscosity, topology.regions, names, "volume", "viscosity")
    return [
        (cells, expression(value, (), f"The viscosity of {label}", topology.mesh))
        for (label, cells), value in zip(found, viscosity.values(), strict=True)
    ]


def _cover(
    topology: Topology,
    keys: Mapping[Any, Any],
    groups: dict[int | str, np.ndarray],
    names: dict[str, int],
    kind: str,
    need: str,
) -> list[tuple[str, np.ndarray]]:
    """A label and the members for each key. Each member of `groups` must have exactly one key."""
    interior = topology.interior_tags if kind == "boundary" else ()
    owner = np.full(max(topology.facets.owned, len(topology.volumes)), -1)
    found: list[tuple[str, np.ndarray]] = []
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
        found.append((label, members))
    bare = topology.comm.allreduce(np.array([(owner[m] < 0).sum() for m in groups.values()]))
    if bare.any():
        missing = ", ".join(describe(t, names) for t, n in zip(groups, bare, strict=True) if n)
        raise InputError(f"There is no {need} for {kind} {missing}: give every {kind} one.")
    return found
