"""The problem as a user states it: a mesh, a fluid, a force and boundary conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import ufl
from petsc4py import PETSc
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from mcsflow.backend.installation import check_scalars
from mcsflow.common.coefficients import Data, expression, functions_in
from mcsflow.common.errors import InputError
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.topology import Topology
from mcsflow.problems import wellposed
from mcsflow.problems.conditions import Condition, Pressure, Slip, Traction, Velocity
from mcsflow.problems.cover import boundary_data, by_volume, cover
from mcsflow.problems.extra import extra_form
from mcsflow.problems.materials import materials_of
from mcsflow.problems.model import BoundaryRegion, Model
from mcsflow.problems.rheology import ViscosityModel
from mcsflow.problems.scalar_model import check_listed, scalar_models
from mcsflow.problems.scalars import Field, Scalar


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
        scalars: the Scalars that the flow carries. The `field` of each may stand in any data.
    """

    mesh: fd.MeshGeometry
    viscosity: Data = 1.0
    force: Data = None
    boundaries: Mapping[Any, Condition] = field(default_factory=dict)
    drag: Data = field(default=None, kw_only=True)
    extra: Callable[[Expr, Expr], ufl.Form] | None = field(default=None, kw_only=True)
    density: Data = field(default=1.0, kw_only=True)
    quadrature_degree: int = field(default=8, kw_only=True)
    scalars: Sequence[Scalar] = field(default=(), kw_only=True)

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


@no_annotations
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
        viscosity=by_volume(topology, given, "viscosity", rate=rate),
        drag=[] if problem.drag is None else by_volume(topology, problem.drag, "drag", False),
        extra=None if problem.extra is None else extra_form(topology, problem.extra),
        quadrature_degree=problem.quadrature_degree,
        density=expression(problem.density, (), "The density", mesh),
        convects=isinstance(problem, NavierStokesProblem),
        shear_rate=rate,
        scalars=scalar_models(topology, problem.scalars),
    )
    check_listed(model.scalars, model.coefficients())
    if any(isinstance(f, Field) for f in functions_in(r.data for r in model.regions_of(Velocity))):
        raise InputError(
            "A Velocity cannot depend on the field of a scalar, which it carries itself: use a "
            "Traction or a slip length, or give computed values, such as those in flow.scalars."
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
    found = cover(topology, boundaries, topology.boundaries, names, "boundary", "condition")
    regions = []
    for (label, tags, facets), condition in zip(found, boundaries.values(), strict=True):
        match condition:
            case Velocity(data) | Traction(data) if data is not None:
                data = boundary_data(topology, data, (3,), label)
            case Pressure(data) | Slip(data) if data is not None:
                data = boundary_data(topology, data, (), label)
            case _:
                data = None
        regions.append(BoundaryRegion(label, tags, facets, condition, data))
    return regions
