"""The transposes of the ways in which data become numbers.

Each function adds Σ weights · numbers to a Lagrangian, as a functional of the data.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.adjoint.geometry import determinant
from mcsflow.adjoint.lagrangian import Lagrangian, as_cofunction, entries_of
from mcsflow.common.coefficients import is_on_quadrature_points, is_uniform, rule_for
from mcsflow.discretisation.forms import stretch
from mcsflow.discretisation.interpolation import over_facets
from mcsflow.meshes import cellwise
from mcsflow.problems.materials import at_centres


def changes(lagrangian: Lagrangian, *data: Any) -> bool:
    """Whether some data's values at the mesh's points change with anything that is followed."""
    varies = any(isinstance(datum, Expr) and not is_uniform(datum) for datum in data)
    return lagrangian.holds(*data) or (lagrangian.moves and varies)


def add_number(lagrangian: Lagrangian, scalar: Any, weight: float) -> None:
    """For `number`. All ranks give the same weight."""
    if lagrangian.holds(scalar):
        cells = lagrangian.topology.cell_count
        _add_by_rule(lagrangian, scalar, fd.Constant(weight / cells), degree=1, points=1)


def add_centres(lagrangian: Lagrangian, scalar: Expr, weights: np.ndarray) -> None:
    """For `at_centres`."""
    if not changes(lagrangian, scalar):
        return
    on_cells = lagrangian.spaces.on_cells
    if not is_on_quadrature_points(scalar):
        _add_by_rule(lagrangian, scalar, on_cells(weights), degree=1, points=1)
        return
    deviation = scalar - on_cells(at_centres(lagrangian.dofs, scalar, "coefficient"))
    densities = on_cells(weights / lagrangian.topology.volumes)
    lagrangian.add(_weighted(densities, deviation) * fd.dx(**rule_for(scalar, 0)))


def add_samples(lagrangian: Lagrangian, scalar: Expr, weights: np.ndarray) -> None:
    """For `dofs.sample`. Data on quadrature points give their mean to all samples of a cell."""
    dofs = lagrangian.dofs
    if is_on_quadrature_points(scalar):
        add_centres(lagrangian, scalar, weights.sum(axis=1))
    elif changes(lagrangian, scalar):
        _add_by_rule(lagrangian, scalar, dofs.from_samples(weights), dofs.order, dofs.samples)


def _add_by_rule(
    lagrangian: Lagrangian, scalar: Expr, weight: Expr, degree: int, points: int
) -> None:
    """The rule of this degree has so many points, each with the weight |J| / (6 points)."""
    mesh = lagrangian.mesh
    integrand = 6 * points * _weighted(weight, scalar) / determinant(mesh)
    lagrangian.add(integrand * fd.dx(mesh, degree=degree), moves=not is_uniform(scalar))


def _weighted(weight: Expr, scalar: Expr) -> Expr:
    """The product. Where the weight is zero, the scalar need not be defined."""
    return ufl.conditional(ufl.ne(weight, 0), weight * scalar, 0)


def add_facet_centres(
    lagrangian: Lagrangian, scalar: Expr, facets: np.ndarray, weights: np.ndarray
) -> None:
    """For `facet_means` on some exterior facets. The weights are given on all owned ones."""
    if changes(lagrangian, scalar):
        integrand = 2 * lagrangian.spaces.on_facets(weights) * scalar / stretch(lagrangian.mesh)
        functional = over_facets(lagrangian.topology, integrand, facets, 1)
        lagrangian.add(functional, moves=not is_uniform(scalar))


def add_interpolant(
    lagrangian: Lagrangian,
    g: Expr,
    facets: np.ndarray,
    weights: np.ndarray,
    degree: int,
    interior: bool = False,
) -> None:
    """For `dofs.interpolant`. The weights have a row for each of the facets."""
    if not lagrangian.reaches(g):
        return
    dofs = lagrangian.dofs
    projection = dofs.projection
    of_moments = dofs.zeros()
    of_moments[facets] = weights @ projection.inverse.T
    integrand = projection.integrand(g, fd.split(dofs.unpack(of_moments)))
    degree = max(degree, projection.least_degree)
    lagrangian.add(over_facets(dofs.topology, integrand, facets, degree, interior))


def add_volumes(lagrangian: Lagrangian, weights: np.ndarray) -> None:
    """For `topology.volumes`."""
    if lagrangian.moves:
        degree = 5 if lagrangian.topology.is_curved else 0
        lagrangian.add(lagrangian.spaces.on_cells(weights) * fd.dx(degree=degree))


def add_areas(lagrangian: Lagrangian, weights: np.ndarray, interior: bool = False) -> None:
    """For `topology.all_areas`. Unless told, only the exterior facets have weights."""
    if lagrangian.moves:
        weight = lagrangian.spaces.on_facets(weights)
        rule = {"degree": 6 if lagrangian.topology.is_curved else 0}
        lagrangian.add(weight * fd.ds(**rule))
        if interior:
            lagrangian.add(weight("+") * fd.dS(**rule))


def add_positions(lagrangian: Lagrangian, weights: np.ndarray) -> None:
    """For the positions of each owned cell's 4 corners, or of its 10 nodes."""
    mesh = lagrangian.mesh
    derivative = through_cell_values(mesh.coordinates.function_space(), weights)
    lagrangian.add_derivative(mesh, entries_of(derivative))


def through_cell_values(space: Any, weights: np.ndarray) -> fd.Cofunction:
    """The derivative of Σ weights · `cell_values(f)` by a Function f in `space`. Collective."""
    values = cellwise.from_cell_values(space.mesh(), weights)
    dual = as_cofunction(values.function_space(), entries_of(values))
    return fd.assemble(fd.interpolate(fd.TestFunction(space), dual))
