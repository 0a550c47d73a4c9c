"""The paper's manufactured solution, and the errors that it reports."""

import csv
from pathlib import Path

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, expression
from mcsflow.common.errors import InputError
from mcsflow.flows.flow import Flow
from mcsflow.flows.norms import error_norms
from mcsflow.problems.conditions import NoSlip, Traction
from mcsflow.problems.problem import StokesProblem
from mcsflow.problems.wellposed import check_mesh_kind

VISCOSITY = 1e-4
"""The viscosity μ of the tables' stress column. The text has ν = 2μ = 1e-4, half as much."""


def exact(mesh: fd.MeshGeometry) -> tuple[Expr, Expr]:
    """Return the exact velocity and pressure.

    u = curl(ψ, ψ, ψ) with ψ = x²(x−1)² y²(y−1)² z²(z−1)²
    p = x⁵ + y⁵ + z⁵ − 1/2
    """
    x, y, z = fd.SpatialCoordinate(mesh)
    return _velocity(mesh), x**5 + y**5 + z**5 - 0.5


def _velocity(mesh: fd.MeshGeometry, *axes: int) -> Expr:
    """Return the derivative of u along `axes`, written out: UFL would take seconds for it."""
    factors = [
        (t * t * (t - 1) * (t - 1), t * (2 + t * (4 * t - 6)), 2 + 12 * t * (t - 1), 24 * t - 12)
        for t in fd.SpatialCoordinate(mesh)
    ]

    def psi(axis: int) -> Expr:
        a, b, c = (factors[i][(axis % 3, *axes).count(i)] for i in range(3))
        return a * b * c

    return ufl.as_vector([psi(i + 1) - psi(i + 2) for i in range(3)])


def problem(mesh: fd.MeshGeometry, viscosity: Data = VISCOSITY) -> StokesProblem:
    """Return the example on a unit cube that is tagged like `mesh(level)` or a UnitCubeMesh.

    The force is f = ∇p − μ Δu. The side x = 0 carries the traction (2μ ε(u) − p I) n, and the
    others are no-slip walls.
    """
    check_mesh_kind(mesh)
    mu = expression(viscosity, (), "The viscosity")
    _, p = exact(mesh)
    laplacian = sum(_velocity(mesh, i, i) for i in range(3))
    gradient = ufl.as_tensor([_velocity(mesh, i) for i in range(3)]).T
    traction = (2 * mu * ufl.sym(gradient) - p * ufl.Identity(3)) * fd.FacetNormal(mesh)
    boundaries = {1: Traction(traction), (2, 3, 4, 5, 6): NoSlip()}
    return StokesProblem(mesh, mu, ufl.grad(p) - mu * laplacian, boundaries)


def errors(flow: Flow) -> dict[str, float]:
    """Return the L² errors of the paper's tables, and ‖div u‖, for a flow of `problem`."""
    return error_norms(flow, *exact(flow.mesh))


def published(method: str, level: int) -> dict[str, float]:
    """Return the errors that the paper prints in its tables 1 (HDG) and 2 (MCS)."""
    with Path(__file__).with_name("tables.csv").open() as file:
        for row in csv.DictReader(file):
            if (row.pop("method"), row.pop("level")) == (method, str(level)):
                return {name: float(text) for name, text in row.items() if text and name != "cells"}
    raise InputError(f"The paper has no row for {method!r} on level {level!r}.")
