"""Where a picture looks from, and which part of the mesh it shows."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mcsflow.meshes import cellwise
from mcsflow.meshes.creases import area_vectors
from mcsflow.meshes.surfaces import Surface
from mcsflow.output.choices import AXES

TALLEST = 3  # a mesh taller than this many times its width is drawn on its side

# Two axes tie for the default normal if their shares of ∫|u|², and of ∫|∇u|², are this close.
# So the discretisation error does not choose the plane of a symmetric flow.
_MOTION_TIE = 0.01
_CHANGE_TIE = 0.1
# A body is at most this share of the mesh's width, so that the inner side of a bend is none.
_BODY_SHARE = 0.3
# The variance of a body's normals is at least this: a plane has 0, an eighth of a sphere 0.25.
_BODY_ROUNDNESS = 0.2
# A surface is seen from a slant only if it is that much thinner there than along any axis.
_SLANT_GAIN = 0.7


@dataclass(frozen=True, eq=False)
class View:
    """A plane through a point. The orthonormal rows of `frame` are its axes s, t and normal.

    The picture shows a square round the point. Its side is the longer side of the whole over
    `zoom` or, without a zoom, `width`.
    """

    frame: np.ndarray
    through: np.ndarray
    zoom: float | None = None
    width: float = math.inf

    @property
    def height(self) -> float:
        return float(self.frame[2] @ self.through)

    def window(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the corners of what is shown of a box, which is given along the frame's axes."""
        side = (high - low).max() / self.zoom if self.zoom else self.width
        sides = np.minimum(side, high - low)
        centre = self.frame[: len(low)] @ self.through
        start = np.maximum(np.minimum(centre - sides / 2, high - sides), low)
        return start, np.minimum(start + sides, high)


@dataclass(frozen=True, eq=False)
class Bodies:
    """The small obstacles in a flow: which triangles are theirs, and the largest one's centre."""

    triangles: np.ndarray
    centre: np.ndarray


def bodies_in(corners: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> Bodies | None:
    """Find the small, convex pieces of a boundary, off the sides of the mesh's bounding box.

    A piece is convex if the least-squares fit x = c − r n to it has r ≥ 0, where the normal n
    leaves the fluid. Then c is its centre, also if planes of symmetry have cut it.
    """
    low, high = box
    near = 1e-9 * (high - low).max()
    on_side = [(abs(corners - end) <= near).all(axis=1).any(axis=1) for end in box]
    inner = np.flatnonzero(~np.any(on_side, axis=0))
    width = np.median(high - low)
    found = []
    for piece in _connected(corners[inner]):
        x = corners[inner[piece]]
        size = np.median(np.ptp(x, axis=(0, 1)))
        surface = Surface(x, area_vectors(x))
        area = surface.areas.sum()
        variance = 1 - surface.normal @ surface.normal
        covariance = np.vdot(x.mean(axis=1) - surface.centre, surface.vectors) / area
        if size <= _BODY_SHARE * width and variance >= _BODY_ROUNDNESS and covariance <= near:
            centre = rounded(surface.centre - covariance / variance * surface.normal, size)
            found.append((float(f"{area:.6g}"), tuple(centre.clip(low, high)), inner[piece]))
    if not found:
        return None
    _, largest, _ = max(found, key=lambda body: body[:2])
    return Bodies(np.concatenate([triangles for *_, triangles in found]), np.array(largest))


def _connected(corners: np.ndarray) -> list[np.ndarray]:
    """Group the indices of triangles that hang together at their corners."""
    if not len(corners):
        return []
    points, vertices = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    vertices = vertices.reshape(-1, 3)
    edges = (vertices[:, :2].ravel(), vertices[:, 1:].ravel())
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(len(points), len(points)))
    pieces = connected_components(graph, directed=False)[1][vertices[:, 0]]
    return np.split(np.argsort(pieces), np.cumsum(np.bincount(pieces))[:-1])


def rounded(point: np.ndarray, length: float) -> np.ndarray:
    """Round to three digits of a length, so that a faceted pipe is cut at 0, not at 8e-6."""
    return np.round(point, 2 - math.floor(math.log10(length))) + 0.0


def middle_of(box: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return a round point near the middle of a box."""
    return np.array([rounded((a + b) / 2, b - a) for a, b in zip(*box, strict=True)])


def plane_frame(normal: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the axes s, t and normal of a plane through a mesh that has these outer corners."""
    s, t = np.delete(np.eye(3), np.argmax(abs(normal)), axis=0)
    s = s - (s @ normal) * normal
    s /= np.linalg.norm(s)
    t = t - (t @ normal) * normal - (t @ s) * s
    t /= np.linalg.norm(t)
    width, height = (np.ptp(corners @ axis) for axis in (s, t))
    return np.array([t, s, normal] if height > TALLEST * width else [s, t, normal])


def viewer_frame(corners: np.ndarray, normal: np.ndarray | None) -> np.ndarray:
    """Return the view's unit vectors as rows: to the right, upwards, and towards the viewer.

    The last is ± `normal`, or else faces the broad side of the triangles with these corners.
    """
    eye = _broadside(corners) if normal is None else normal
    right, up, _ = plane_frame(eye, corners)
    return np.array([right, up, np.cross(right, up)])


def _broadside(corners: np.ndarray) -> np.ndarray:
    """Return the direction in which some triangles are thinnest: an axis, if one nearly is."""
    surface = Surface(corners, area_vectors(corners))
    offsets = corners - surface.centre
    moments = np.einsum("f,fad,fae->de", surface.areas, offsets, offsets)
    squares, directions = np.linalg.eigh(moments)
    # Of axes that are nearly as thin, the last is taken, whatever the mesh's irregularities.
    axis = np.flatnonzero(np.diag(moments) * (1 - _CHANGE_TIE) <= np.diag(moments).min())[-1]
    if squares[0] >= _SLANT_GAIN**2 * moments[axis, axis]:
        return np.eye(3)[axis]
    slant = directions[:, 0].round(2)
    return slant * np.sign(slant[np.argmax(abs(slant))]) / np.linalg.norm(slant)


def quietest_axis(velocity: fd.Function) -> np.ndarray:
    """Return the axis i with the least ∫ u_i². The least ∫ |∂u/∂x_i|² breaks a tie. Collective."""
    corners = cellwise.corners(velocity.function_space().mesh())
    u = cellwise.cell_values(velocity)[:, :4]
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    gradient = np.einsum("cki,ckd->cid", u, cellwise.barycentric_gradients(corners))
    sums = np.array([volumes @ (u**2).sum(axis=1), volumes @ (gradient**2).sum(axis=1)])
    motion, change = (row / (row.sum() or 1) for row in velocity.comm.allreduce(sums))
    change[motion > motion.min() + _MOTION_TIE] = np.inf
    return np.eye(3)[np.flatnonzero(change <= change.min() + _CHANGE_TIE)[-1]]


def coordinate(direction: np.ndarray) -> str:
    """Return the coordinate along a unit vector, as in "x" or "0.6 x − 0.8 y"."""
    terms = [
        {1: axis, -1: f"-{axis}"}.get(weight, f"{weight:.3g} {axis}")
        for weight, axis in zip(direction.round(3), AXES, strict=True)
        if weight
    ]
    return " + ".join(terms).replace("+ -", "− ").replace("-", "−")
