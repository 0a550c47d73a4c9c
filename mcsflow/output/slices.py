"""Planes through a flow, and its fields on a grid of pixels in such a plane."""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.common.coefficients import three_numbers
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, smallest
from mcsflow.meshes import cellwise, quadratic
from mcsflow.output.probes import TOLERANCE, means

AXES = ("x", "y", "z")
PIXELS = 400_000  # in a slice, whatever the mesh, which bounds the cost of a picture
LONGEST = 8  # a slice longer than this many times its width is drawn stretched
TALLEST = 3  # a mesh taller than this many times its width is drawn on its side

# Two axes tie for the default normal if their shares of ∫|u|², and of ∫|∇u|², are this close.
# So the discretisation error does not choose the plane of a symmetric flow.
_MOTION_TIE = 0.01
_CHANGE_TIE = 0.1
_EDGES = np.triu_indices(4, 1)


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane through a point. The orthonormal rows of `frame` are its axes s, t and normal."""

    frame: np.ndarray
    through: np.ndarray

    @property
    def height(self) -> float:
        return float(self.frame[2] @ self.through)


def choose_plane(velocity: fd.Function, normal: Any, through: Any) -> Plane:
    """Return the plane asked for. By default it cuts the mesh's middle, along the flow."""
    mesh = velocity.function_space().mesh()
    corners = cellwise.corners(mesh)
    if through is None:
        through = [_middle(*_span(mesh.comm, x)) for x in corners.T]
    if normal is None:
        normal = AXES[_quietest_axis(velocity, corners)]
    if isinstance(normal, str) and normal in AXES:
        normal = np.eye(3)[AXES.index(normal)]
    n = three_numbers(normal, "normal", "'x', 'y', 'z' or a direction, such as (1, 1, 0)")
    if not n.any():
        raise InputError("normal is zero: give a direction, such as (1, 1, 0).")
    n = n / np.linalg.norm(n)
    s, t = np.delete(np.eye(3), np.argmax(abs(n)), axis=0)
    s = s - (s @ n) * n
    s /= np.linalg.norm(s)
    t = t - (t @ n) * n - (t @ s) * s
    t /= np.linalg.norm(t)
    width, height = (np.ptp(_span(mesh.comm, corners @ axis)) for axis in (s, t))
    frame = np.array([t, s, n] if height > TALLEST * width else [s, t, n])
    return Plane(frame, three_numbers(through, "through", "a point, such as (0, 0, 0.5)"))


def _span(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    return smallest(comm, values), largest(comm, values)


def _middle(low: float, high: float) -> float:
    """Return a round number near the middle, so that a faceted pipe is cut at 0, not at 8e-6."""
    return round((low + high) / 2, 2 - math.floor(math.log10(high - low)))


def _quietest_axis(velocity: fd.Function, corners: np.ndarray) -> int:
    """Return the axis i with the least ∫ u_i². The least ∫ |∂u/∂x_i|² breaks a tie."""
    u = cellwise.cell_values(velocity)[:, :4]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    gradient = np.einsum("cki,ckd->cid", u, cellwise.barycentric_gradients(corners))
    sums = np.array([volumes @ (u**2).sum(axis=1), volumes @ (gradient**2).sum(axis=1)])
    motion, change = (row / (row.sum() or 1) for row in velocity.comm.allreduce(sums))
    change[motion > motion.min() + _MOTION_TIE] = np.inf
    return int(np.flatnonzero(change <= change.min() + _CHANGE_TIE)[-1])


class Slice:
    """A grid of pixels over the cut of a plane through a mesh. Collective, and alike on all ranks.

    `extent` is (left, right, bottom, top), and `s` and `t` hold the centres of the pixels.
    """

    def __init__(self, mesh: fd.MeshGeometry, plane: Plane) -> None:
        comm = mesh.comm
        self._comm = comm
        nodes = cellwise.positions(mesh) @ plane.frame.T - (0, 0, plane.height)
        # A curved cell is drawn as eight straight ones.
        pieces = quadratic.EIGHTHS if nodes.shape[1] > 4 else np.arange(4)[None]
        corners = nodes[:, pieces].reshape(-1, 4, 3)
        heights = corners[..., 2]
        heights[abs(heights) <= TOLERANCE * np.ptp(heights, axis=1, keepdims=True)] = 0
        crossed = (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)
        cut = np.flatnonzero(crossed | ((heights == 0).sum(axis=1) == 3))
        if not comm.allreduce(len(cut)):
            raise InputError(
                f"The plane through {tuple(plane.through.tolist())} misses the mesh: give a point "
                "in the fluid, in the mesh's units."
            )
        s, t = _crossings(corners[cut]).T[:2]
        self.extent = (*_span(comm, s), *_span(comm, t))
        left, right, bottom, top = self.extent
        self.aspect = float(np.clip((right - left) / (top - bottom), 1 / LONGEST, LONGEST))
        self.s = _centres(left, right, round((PIXELS * self.aspect) ** 0.5))
        self.t = _centres(bottom, top, round((PIXELS / self.aspect) ** 0.5))
        cells, self._pixels, weights = self._scan(corners[cut])
        self._cells, piece = np.divmod(cut[cells], len(pieces))
        in_cell = quadratic.with_midpoints(np.eye(4)[None])[0, pieces]
        self._weights = np.einsum("pk,pkj->pj", weights, in_cell[piece])

    def sample(self, function: fd.Function) -> tuple[np.ndarray, np.ndarray]:
        """Return a field's values, of shape (t, s, ...), and a mask of the mesh. Collective."""
        found = cellwise.evaluated(cellwise.cell_values(function)[self._cells], self._weights)
        shape = (len(self.t), len(self.s))
        values, inside = means(self._comm, self._pixels, found, shape[0] * shape[1])
        return values.reshape(shape + function.ufl_shape), inside.reshape(shape)

    def _scan(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cell, the pixel and its barycentric coordinates for each pixel in a cell.

        Along a row of pixels the coordinates are `start + slope * s`, so they are all positive
        between two bounds on s.
        """
        gradients = cellwise.barycentric_gradients(corners)
        centres = corners.mean(axis=1)
        cells, rows = _between(self.t, corners[..., 1].min(axis=1), corners[..., 1].max(axis=1))
        origins = np.outer(self.t[rows], (0, 1, 0)) - centres[cells]
        start = 0.25 + np.einsum("rkd,rd->rk", gradients[cells], origins)
        slope = gradients[cells, :, 0] + 0.0  # no −0, which would flip an infinite bound
        with np.errstate(divide="ignore", invalid="ignore"):
            bounds = -(start + TOLERANCE) / slope
        low = np.where(slope >= 0, bounds, -np.inf).max(axis=1)
        high = np.where(slope < 0, bounds, np.inf).min(axis=1)
        runs, columns = _between(self.s, low, high)
        weights = start[runs] + slope[runs] * self.s[columns, None]
        return cells[runs], rows[runs] * len(self.s) + columns, weights


def _crossings(corners: np.ndarray) -> np.ndarray:
    """Return the points at which the cells' edges reach the height zero."""
    a, b = (corners[:, ends].reshape(-1, 3) for ends in _EDGES)
    meets = np.sign(a[:, 2]) != np.sign(b[:, 2])
    a = a[meets]
    b = b[meets]
    return a + (b - a) * a[:, 2:] / (a[:, 2:] - b[:, 2:])


def _centres(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _between(grid: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs (i, j) with low[i] ≤ grid[j] ≤ high[i]."""
    first = np.searchsorted(grid, low)
    counts = np.maximum(np.searchsorted(grid, high, side="right") - first, 0)
    i = np.repeat(np.arange(len(low)), counts)
    return i, np.arange(len(i)) + (first + counts - np.cumsum(counts))[i]
