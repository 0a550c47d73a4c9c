"""The derivative of an integral by the mesh's coordinates.

Firedrake computes a cell's volume and a facet's area outside the form, so that their derivatives
would silently be zero. Here they are written with Jacobians.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import CellDiameter, Circumradius, Restricted

from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.backend.progress import notice_if_slow
from mcsflow.discretisation.forms import stretch

WITHOUT_DERIVATIVE = (
    CellDiameter,
    Circumradius,
    ufl.MinCellEdgeLength,
    ufl.MaxCellEdgeLength,
    ufl.MinFacetEdgeLength,
    ufl.MaxFacetEdgeLength,
)
# TSFC's default factorises the integrand, which takes minutes for these derivatives.
UNFACTORISED = {"mode": "vanilla"}


def shape_derivative(integral: ufl.Integral) -> np.ndarray:
    """The derivative by the entries of the coordinates that the rank owns. Collective."""
    mesh = integral.ufl_domain()
    form = ufl.Form([_with_jacobians(integral)])
    direction = fd.TestFunction(mesh.coordinates.function_space())
    derivative = fd.derivative(form, fd.SpatialCoordinate(mesh), direction)
    with notice_if_slow(mesh.comm, "Running the kernel of a shape derivative"):
        return fd.assemble(derivative, form_compiler_parameters=UNFACTORISED).dat.data_ro


def determinant(mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """A cell's volume over that of the reference cell."""
    return ufl.algebra.Abs(ufl.JacobianDeterminant(mesh))


def _with_jacobians(integral: ufl.Integral) -> ufl.Integral:
    mesh = integral.ufl_domain()
    is_straight = mesh.is_piecewise_linear_simplex_domain()
    refused = WITHOUT_DERIVATIVE + (() if is_straight else (ufl.CellVolume, ufl.FacetArea))
    for quantity in extract_type(integral, refused):
        raise cannot_differentiate(
            f"a form with {type(quantity).__name__} by the mesh",
            "write the size with JacobianDeterminant",
        )
    sizes = {ufl.CellVolume(mesh): determinant(mesh) / 6, ufl.FacetArea(mesh): stretch(mesh) / 2}
    integrand = integral.integrand()
    if integral.integral_type() == "interior_facet":
        # An area needs no restriction there, but its Jacobian does.
        sides = {r: ufl.replace(r, sizes) for r in extract_type(integrand, Restricted)}
        integrand = ufl.replace(integrand, sides)
        sizes = {size: value("+") for size, value in sizes.items()}
    return integral.reconstruct(integrand=ufl.replace(integrand, sizes))
