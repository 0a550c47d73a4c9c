"""A flow's fields on a grid of pixels: in a plane, or on the mid-surface of a vessel.

Everything here is collective, and alike on all ranks.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from itertools import product

import firedrake as fd
import numpy as np
from scipy.ndimage import maximum_filter

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, smallest
from mcsflow.discretisation.interpolation import marker
from mcsflow.meshes import cellwise, quadratic
from mcsflow.meshes.creases import area_vectors
from mcsflow.meshes.topology import Topology
from mcsflow.output import views
from mcsflow.output.choices import Choices
from mcsflow.output.probes import TOLERANCE, locate, means
from mcsflow.output.views import View
from mcsflow.output.wall import Wall, gather_wall

PIXELS = 400_000  # in a slice, whatever the mesh, which bounds the cost of a picture
LONGEST = 8  # a slice longer than this many times its width is drawn stretched

_BODY_WINDOW = 6  # The default picture of a body is this many times as wide, for its near wake.
# A mesh is a winding vessel if the default plane misses more than this share of its silhouette.
# The facets of a straight pipe make it miss a few per cent.
_MOST_MISSED = 0.07
_BATCH = 20_000  # Pixels are located this many at a time, which bounds the memory.
_EDGES = np.triu_indices(4, 1)


class Slice(ABC):
    """A grid of pixels over a rectangle, each of which shows a point of the mesh, or none.

    `extent` is (left, right, bottom, top), and `s` and `t` hold the centres of the pixels.
    """

    def __init__(
        self, mesh: fd.MeshGeometry, view: View, low: np.ndarray, high: np.ndarray
    ) -> None:
        self.mesh = mesh
        self.view = view
        (left, bottom), (right, top) = view.window(low, high)
        self.extent = (left, right, bottom, top)
        self.aspect = float(np.clip((right - left) / (top - bottom), 1 / LONGEST, LONGEST))
        self.s = _centres(left, right, round((PIXELS * self.aspect) ** 0.5))
        self.t = _centres(bottom, top, round((PIXELS / self.aspect) ** 0.5))
        self.shape = (len(self.t), len(self.s))

    def sample(self, function: fd.Function) -> tuple[np.ndarray, np.ndarray]:
        """Return a field's values, of shape (t, s, ...), and a mask of the mesh."""
        cells, pixels, weights = self._points
        found = cellwise.evaluated(cellwise.cell_values(function)[cells], weights)
        values, inside = means(self.mesh.comm, pixels, found, len(self.t) * len(self.s))
        return values.reshape(self.shape + function.ufl_shape), inside.reshape(self.shape)

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._located()

    @abstractmethod
    def _located(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cell, the pixel and its barycentric coordinates, for each in an owned cell."""

    def _scan(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cell, the pixel and its barycentric coordinates for each pixel in a cell.

        The pixels have the height 0. Along a row of them the coordinates are `start + slope * s`,
        so they are all positive between two bounds on s.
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


class PlaneSlice(Slice):
    """The cut of the view's plane through the mesh."""

    def __init__(self, mesh: fd.MeshGeometry, view: View) -> None:
        comm = mesh.comm
        nodes = cellwise.positions(mesh) @ view.frame.T - (0, 0, view.height)
        # A curved cell is drawn as eight straight ones.
        pieces = quadratic.EIGHTHS if nodes.shape[1] > 4 else np.arange(4)[None]
        corners = nodes[:, pieces].reshape(-1, 4, 3)
        heights = corners[..., 2]
        heights[abs(heights) <= TOLERANCE * np.ptp(heights, axis=1, keepdims=True)] = 0
        crossed = (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)
        cut = np.flatnonzero(crossed | ((heights == 0).sum(axis=1) == 3))
        if not comm.allreduce(len(cut)):
            raise InputError(
                f"The plane through {tuple(view.through.tolist())} misses the mesh: give a point "
                "in the fluid, in the mesh's units."
            )
        outline = _crossings(corners[cut]).T[:2]
        low = np.array([smallest(comm, x) for x in outline])
        high = np.array([largest(comm, x) for x in outline])
        super().__init__(mesh, view, low, high)
        cells, pixels, weights = self._scan(corners[cut])
        cells, piece = np.divmod(cut[cells], len(pieces))
        in_cell = quadratic.with_midpoints(np.eye(4)[None])[0, pieces]
        self._found = (cells, pixels, np.einsum("pk,pkj->pj", weights, in_cell[piece]))

    def _located(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._found


class MidSurface(Slice):
    """The points half way between the nearest wall and the one behind it, on each line of sight.

    In a straight pipe that is the plane of the axis. In a winding one it follows the bends. A line
    that passes through an opening shows nothing. The `boundary` has the field "is_wall".

    Attributes:
        front, back: for each pixel, the heights of those two walls, or −∞.
        entries: for each pixel, how often its line enters the mesh.
    """

    def __init__(self, mesh: fd.MeshGeometry, view: View, boundary: Wall) -> None:
        corners = boundary.corners @ view.frame.T
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        super().__init__(mesh, view, low[:2], high[:2])
        vectors = area_vectors(boundary.corners)
        facing = vectors @ view.frame[2] / np.linalg.norm(vectors, axis=1)
        seen = np.flatnonzero(abs(facing) > TOLERANCE)
        triangles, pixels, heights = self._hits(corners[seen])
        enters = facing[seen[triangles]] > 0
        front, back = np.full((2, len(self.t) * len(self.s)), -np.inf)
        np.maximum.at(front, pixels[enters], heights[enters])
        leaves = ~enters & (heights < front[pixels])
        np.maximum.at(back, pixels[leaves], heights[leaves])
        is_open = boundary.fields["is_wall"][seen[triangles]] == 0
        back[pixels[is_open & (heights >= back[pixels])]] = -np.inf
        self.front = front.reshape(self.shape)
        self.back = back.reshape(self.shape)
        self.entries = np.bincount(pixels[enters], minlength=len(front)).reshape(self.shape)

    def _located(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes = cellwise.positions(self.mesh)
        heights = (self.front + self.back).ravel() / 2
        # A pixel is left blank next to a branch that lies before it, which draws that one's edge.
        is_hidden = self.front < maximum_filter(self.back, size=3)
        seen = np.flatnonzero(np.isfinite(heights) & ~is_hidden.ravel())
        found = []
        for batch in np.array_split(seen, len(seen) // _BATCH + 1):
            rows, columns = np.divmod(batch, len(self.s))
            points = np.column_stack([self.s[columns], self.t[rows], heights[batch]])
            cells, which, weights = locate(nodes, points @ self.view.frame)
            found.append((cells, batch[which], weights))
        cells, pixels, weights = map(np.concatenate, zip(*found, strict=True))
        return cells, pixels, weights

    def is_missed_by_plane(self) -> bool:
        """Tell whether the view's plane runs outside much of the vessel.

        Lines that enter the mesh twice do not count: a plane may well cut an obstacle.
        """
        counted = (self.entries == 1) & np.isfinite(self.back)
        missed = (self.view.height < self.back) | (self.view.height > self.front)
        return bool((counted & missed).sum() > _MOST_MISSED * counted.sum())

    def _hits(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the triangle, the pixel and the height, for each pixel that a triangle covers."""
        flat = corners * (1, 1, 0)
        apex = flat[:, :1] + (0, 0, self.s[1] - self.s[0])  # which makes a cell for `_scan`
        triangles, pixels, weights = self._scan(np.concatenate([flat, apex], axis=1))
        return triangles, pixels, np.einsum("pk,pk->p", weights[:, :3], corners[triangles, :, 2])


def chosen_slice(velocity: fd.Function, walls: fd.Function, choices: Choices) -> Slice:
    """Return the slice asked for. What is left open is chosen so as to show the flow.

    The plane lies along the flow. It cuts the middle of the mesh, or a body, which it then shows
    from near. If it would miss much of a vessel, the mid-surface takes its place.
    """
    mesh = velocity.function_space().mesh()
    topology = Topology(mesh)
    normal = views.quietest_axis(velocity) if choices.normal is None else choices.normal
    frame = views.plane_frame(normal, np.array([*product(*np.transpose(topology.box))]))
    if choices.through is not None:
        return PlaneSlice(mesh, View(frame, choices.through, choices.zoom))
    boundary = mesh.comm.bcast(gather_wall(marker(topology, topology.exterior), {"is_wall": walls}))
    if bodies := views.bodies_in(boundary.corners, topology.box):
        size = np.ptp(boundary.corners[bodies.triangles] @ frame[:2].T, axis=(0, 1)).max()
        return PlaneSlice(mesh, View(frame, bodies.centre, choices.zoom, _BODY_WINDOW * size))
    view = View(frame, views.middle_of(topology.box))
    may_wind = choices.normal is None and not topology.is_periodic
    if may_wind and MidSurface(mesh, view, boundary).is_missed_by_plane():
        frame = views.viewer_frame(boundary.corners, None)
        return MidSurface(mesh, View(frame, view.through, choices.zoom), boundary)
    return PlaneSlice(mesh, replace(view, zoom=choices.zoom))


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
