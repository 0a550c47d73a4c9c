"""The values of a field at points."""

from itertools import chain

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.common.trees import tree_of
from mcsflow.meshes import cellwise, quadratic

TOLERANCE = 1e-9
"""How far outside a cell a point still belongs to it, as a barycentric coordinate. Far from the
origin, the rounding of its coordinates is allowed on top."""

# A cell is searched within the ball round its nodes, enlarged by one of these factors: a straight
# cell by a margin for round-off, and a curved one because it may bulge between its nodes.
_STRAIGHT_REACH = 1.001
_CURVED_REACH = 1.2


def values_at(function: fd.Function, points: ArrayLike) -> np.ndarray:
    """Return the values at points of shape (..., 3), on all ranks. Collective."""
    mesh = function.function_space().mesh()
    given = _checked(mesh.comm, points)
    flat = given.reshape(-1, 3)
    nodes = cellwise.positions(mesh)
    cells, which, weights = locate(nodes, flat)
    found = cellwise.evaluated(cellwise.cell_values(function)[cells], weights)
    values, inside = means(mesh.comm, which, found, len(flat))
    if not inside.all():
        first, *others = flat[~inside].tolist()
        more = f", and so do {len(others)} more" if others else ""
        raise InputError(
            f"The point {tuple(first)} lies outside the mesh{more}: give points in the fluid, in "
            "the mesh's units. Flat facets cut a little off a curved wall."
        )
    return values.reshape(given.shape[:-1] + function.ufl_shape)[()]


def means(
    comm: MPI.Comm, which: np.ndarray, values: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of all ranks' values for each of `count` points, and whether it has any.

    values[i] belongs to the point which[i]. Collective.
    """
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, which, values)
    sums = comm.allreduce(sums)
    hits = comm.allreduce(np.bincount(which, minlength=count))
    return (sums.T / np.maximum(hits, 1)).T, hits > 0


def _checked(comm: MPI.Comm, points: ArrayLike) -> np.ndarray:
    """Return the points as an array, if they are finite and the same on all ranks."""
    try:
        array = np.asarray(points, float)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.shape == (0,):
        array = array.reshape(0, 3)
    first = comm.bcast(array)
    fault = None
    if array.shape[-1:] != (3,):
        fault = "Each point needs 3 numbers: give (x, y, z), or an array of shape (n, 3)."
    elif not np.isfinite(array).all():
        fault = "The points hold NaN or infinity: give finite coordinates."
    elif not np.array_equal(array, first):
        fault = "The ranks ask for different points: give the same ones on every rank."
    refuse(comm, fault)
    return array


def locate(nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find every cell that holds each point.

    The result has a row for each such pair in three arrays: the cell, the point, and the point's
    barycentric coordinates.
    """
    corners = nodes[:, :4]
    is_curved = nodes.shape[1] > 4
    centres = corners.mean(axis=1)
    reach = _CURVED_REACH if is_curved else _STRAIGHT_REACH
    radii = reach * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)
    low = points.min(axis=0, initial=np.inf)
    high = points.max(axis=0, initial=-np.inf)
    near = np.flatnonzero(np.maximum(low - centres, centres - high).max(axis=1) <= radii)
    balls = tree_of(points).query_ball_point(centres[near], radii[near], return_sorted=False)
    place = np.repeat(np.arange(len(near)), np.fromiter(map(len, balls), int))
    cells = near[place]
    which = np.fromiter(chain.from_iterable(balls), int)
    gradients = cellwise.barycentric_gradients(corners[near])[place]
    weights = 0.25 + np.einsum("pkd,pd->pk", gradients, points[which] - centres[cells])
    rounding = 8 * np.finfo(float).eps * np.einsum("pkd,pd->pk", abs(gradients), abs(points[which]))
    if is_curved:
        close = weights.min(axis=1) > -1
        cells, which, weights, rounding = (a[close] for a in (cells, which, weights, rounding))
        weights = quadratic.preimages(nodes[cells], points[which], weights)
    inside = (weights + rounding).min(axis=1) >= -TOLERANCE
    return cells[inside], which[inside], weights[inside]
