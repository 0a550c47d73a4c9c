"""Errors against an exact solution."""

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, curl, expression, gradient
from mcsflow.common.errors import InputError
from mcsflow.flows.flow import Flow, mesh_as_solved


def error_norms(
    flow: Flow, velocity: Data, pressure: Data = None, *, degree: int = 10
) -> dict[str, float]:
    """L² norms of the errors, by a rule of the given degree. Collective.

    The keys are strain, velocity, vorticity and divergence; pressure, if an exact one is given;
    and stress for MCS, against 2 ε(u) times the viscosity of each cell.
    """
    if mesh_as_solved(flow) is not flow.mesh:
        raise InputError("The mesh has moved since the solve: take the errors before moving it.")
    u = expression(velocity, (3,), "The exact velocity", flow.mesh)
    gaps = {
        "strain": ufl.sym(gradient(u) - ufl.grad(flow.velocity)),
        "velocity": u - flow.velocity,
        "vorticity": curl(u) - flow.vorticity,
    }
    if pressure is not None:
        gaps["pressure"] = expression(pressure, (), "The exact pressure", flow.mesh) - flow.pressure
    if flow.report.method == "mcs":
        gaps["stress"] = 2 * flow.viscosity * ufl.sym(gradient(u)) - flow.stress
    norms = {name: _norm(gap, degree) for name, gap in gaps.items()}
    return {**norms, "divergence": _norm(ufl.div(flow.velocity), 2 * flow.report.order - 2)}


def _norm(gap: Expr, degree: int) -> float:
    return abs(float(fd.assemble(ufl.inner(gap, gap) * fd.dx(degree=degree)))) ** 0.5
