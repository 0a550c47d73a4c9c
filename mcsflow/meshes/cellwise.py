"""A flow's fields as plain arrays, cell by cell.

A field's values at 1, 4 or 10 nodes of each cell hold all of it: it is constant, linear or
quadratic there. The nodes are those of `meshes.quadratic`. On a curved cell the velocity is
quadratic only before the Piola map.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.meshes import quadratic
from mcsflow.meshes.coordinates import at_corners

DEGREES = {1: 0, 4: 1, 10: 2}  # by the count of nodes


def positions(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the positions of each owned cell's 4 nodes, or 10 if it is curved. Collective."""
    return _at_nodes(at_corners(mesh))


def corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the positions of each owned cell's 4 corners. Collective."""
    return positions(mesh)[:, :4]


def cell_values(function: fd.Function) -> np.ndarray:
    """Return the function's values at the nodes of each owned cell. Collective.

    For a function in the trace space, they are the values on the facets opposite the four corners.
    """
    if degree := function.ufl_element().embedded_superdegree:
        space = broken_space(function.function_space().mesh(), degree, function.ufl_shape)
        if function.function_space() != space:
            function = fd.Function(space).interpolate(function)
    return _at_nodes(function)


def raised(values: np.ndarray, nodes: int) -> np.ndarray:
    """Interpolate `cell_values` to 4 or 10 nodes a cell, from as many or fewer."""
    if values.shape[1] == 1:
        return np.broadcast_to(values, (len(values), nodes, *values.shape[2:]))
    return values if values.shape[1] == nodes else quadratic.with_midpoints(values)


def evaluated(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Evaluate each row of `cell_values` at the barycentric coordinates in that of `weights`."""
    if values.shape[1] == 1:
        return values[:, 0]
    shapes = weights if values.shape[1] == 4 else quadratic.shapes(weights)
    return np.einsum("pk,pk...->p...", shapes, values)


def from_cell_values(
    mesh: fd.MeshGeometry, values: np.ndarray, name: str | None = None
) -> fd.Function:
    """Return the discontinuous Function of which `values` are the `cell_values`. Collective."""
    function = fd.Function(
        broken_space(mesh, DEGREES[values.shape[1]], values.shape[2:]), name=name
    )
    function.dat.data_wo[function.cell_node_map().values] = values
    return function


def piola_mapped(broken: fd.Function) -> Expr:
    """Return the Piola-mapped velocity that equals `broken` at the nodes of curved cells.

    It is u = J û / det J, where û interpolates det J · J⁻¹ `broken`.
    """
    space = broken.function_space()
    mesh = broken.function_space().mesh()
    J = ufl.Jacobian(mesh)
    K = ufl.JacobianInverse(mesh)
    det = ufl.JacobianDeterminant(mesh)
    return J * fd.Function(space).interpolate(det * K * broken) / det


def broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> Any:
    """Return the DG space of scalars, vectors or tensors, with nodes at corners and midpoints."""
    make = (fd.FunctionSpace, fd.VectorFunctionSpace, fd.TensorFunctionSpace)[len(shape)]
    return make(mesh, "DG", degree, variant="equispaced" if degree else None)


def _at_nodes(function: fd.Function) -> np.ndarray:
    return function.dat.data_ro_with_halos[function.cell_node_map().values]


def barycentric_gradients(corners: np.ndarray) -> np.ndarray:
    """Return the (cells, 4, 3) gradients of the barycentric coordinates."""
    edges = corners[:, 1:] - corners[:, :1]
    last = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    last /= np.einsum("cd,cd->c", last[:, 0], edges[:, 0])[:, None, None]
    return np.concatenate([-last.sum(axis=1, keepdims=True), last], axis=1)


def thicknesses(gradients: np.ndarray) -> np.ndarray:
    """Return each cell's least height, from its `barycentric_gradients`."""
    return 1 / np.linalg.norm(gradients, axis=2).max(axis=1)
