"""The problem as a user states it: a mesh, a fluid, a force and boundary conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.backend.installation import check_scalars
from mcsflow.common.coefficients import Data, expression, is_on_quadrature_points
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.tags import describe, resolve
from mcsflow.meshes.topology import Topology
from mcsflow.problems import wellposed
from mcsflow.problems.conditions import Condition, Pressure, Slip, Traction, Velocity
from mcsflow.problems.extra import extra_form
from mcsflow.problems.materials import materials_of
from mcsflow.problems.model import BoundaryRegion, ByVolume, Model
from mcsflow.problems.rheology import ViscosityModel


@dataclass(frozen=True, eq=False)
class StokesProblem:
    """−div(2 viscosity ε(u)) + drag u + ∇p = force and div u = 0, on tetrahedra. Collective.

    Args:
        mesh: any Firedrake mesh of tetrahedra, in one piece. Order 2 takes curved ones too.
        viscosity: the physical one. Order 1 takes it at each cell's centre. It may be a law, such
            as PowerLaw. A dict gives a value for each volume tag or name.
        force: per volume, or None.
        boundaries: one condition for each boundary. A key is a tag, a name, UNTAGGED, or a tuple
            of them. If no condition leaves u·n free, the pressure gets the mean zero.
        drag: the viscosity over the permeability of a porous medium, given like the viscosity.
            It may be zero, as it is in the volumes that a dict leaves out.
        extra: a function of the velocity u and the test velocity v that returns a UFL form, which
            joins the left side of the momentum equation. It may be nonlinear in u.
        density: the fluid's, the same everywhere. A steady Stokes flow does not depend on it.
        quadrature_degree: for the force and the boundary data. A gradient in the force leaves
            the velocity alone only as far as this rule integrates it.
    """

    mesh: fd.MeshGeometry
    viscosity: Data = 1.0
    force: Data = None
    boundaries: Mapping[Any, Condition] = field(default_factory=dict)
    drag: Data = field(default=None, kw_only=True)
    extra: Callable[[Expr, Expr], ufl.Form] | None = field(default=None, kw_only=True)
    density: Data = field(default=1.0, kw_only=True)
    quadrature_degree: int = field(default=8, kw_only=True)

    _model: Model = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_model", _checked(self))


class NavierStokesProblem(StokesProblem):
    """density (∇u) u − div(2 viscosity ε(u)) + drag u + ∇p = force and div u = 0. Collective.

    The arguments are those of `StokesProblem`. The viscosity is the dynamic one.
    """


def model_of(problem: StokesProblem) -> Model:
    """The checked problem, on its mesh as that is now. Collective."""
    if not isinstance(problem, StokesProblem):
        raise InputError(
            f"The problem is a {type(problem).__name__}: give a StokesProblem or a "
            "NavierStokesProblem."
        )
    if problem._model.topology.has_moved():
        object.__setattr__(problem, "_model", _checked(problem))
    return problem._model


def _checked(problem: StokesProblem) -> Model:
    mesh = problem.mesh
    check_scalars(PETSc.ScalarType)
    wellposed.check_mesh_kind(mesh)
    if problem.quadrature_degree not in range(2, 31):
        raise InputError(f"quadrature_degree is {problem.quadrature_degree!r}: use 2 to 30.")
    force = None if problem.force is None else expression(problem.force, (3,), "The force", mesh)
    topology = Topology(mesh)
    wellposed.check_cells(topology)
    given = problem.viscosity
    has_law = any(
        isinstance(value, ViscosityModel)
        for value in (given.values() if isinstance(given, Mapping) else [given])
    )
    rate = fd.Function(fd.FunctionSpace(mesh, "DG", 0)) if has_law else None
    model = Model(
        topology=topology,
        regions=_regions(topology, problem.boundaries),
        force=force,
        viscosity=_by_volume(topology, given, "viscosity", rate=rate),
        drag=[] if problem.drag is None else _by_volume(topology, problem.drag, "drag", False),
        extra=None if problem.extra is None else extra_form(topology, problem.extra),
        quadrature_degree=problem.quadrature_degree,
        density=expression(problem.density, (), "The density", mesh),
        convects=isinstance(problem, NavierStokesProblem),
        shear_rate=rate,
    )
    materials_of(model, LowestOrder(topology))
    return model


def _regions(topology: Topology, boundaries: Mapping[Any, Condition]) -> list[BoundaryRegion]:
    if not isinstance(boundaries, Mapping):
        raise InputError("boundaries must be a dict, such as {'wall': NoSlip()}.")
    for key, condition in boundaries.items():
        if not isinstance(condition, Condition):
            raise InputError(
                f"Boundary {key!r} has {condition!r}, which is no condition: use NoSlip(), "
                "Velocity(g), Inflow(rate), Slip(), Pressure(p), Traction(t), Resistance(R) "
                "or Windkessel(...)."
            )
    names = names_of(topology.mesh).boundaries
    found = _cover(topology, boundaries, topology.boundaries, names, "boundary", "condition")
    regions = []
    for (label, tags, facets), condition in zip(found, boundaries.values(), strict=True):
        match condition:
            case Velocity(data) | Traction(data) if data is not None:
                data = expression(data, (3,), f"The data on {label}", topology.mesh)
            case Pressure(data) | Slip(data) if data is not None:
                data = expression(data, (), f"The data on {label}", topology.mesh)
            case _:
                data = None
        if data is not None and is_on_quadrature_points(data):
            raise InputError(
                f"The data on {label} are stored at quadrature points inside the cells, and have "
                "no value on the boundary: project them into a CG or DG space."
            )
        regions.append(BoundaryRegion(label, tags, facets, condition, data))
    return regions


def _by_volume(
    topology: Topology, given: Data, what: str, whole: bool = True, rate: Expr | None = None
) -> ByVolume:
    """A scalar's expression in each volume. Laws are taken at the shear `rate`."""

    def scalar(value: Data, name: str) -> Expr:
        is_law = isinstance(value, ViscosityModel) and rate is not None
        return expression(value(rate) if is_law else value, (), name, topology.mesh)

    if not isinstance(given, Mapping):
        return [(slice(None), scalar(given, f"The {what}"))]
    names = names_of(topology.mesh).volumes
    found = _cover(topology, given, topology.regions, names, "volume", what, whole)
    return [
        (cells, scalar(value, f"The {what} of {label}"))
        for (label, _, cells), value in zip(found, given.values(), strict=True)
    ]


def _cover(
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
