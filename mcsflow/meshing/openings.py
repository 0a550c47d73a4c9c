"""Finding the openings of a surface, and making them flat, longer and closed."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from gmsh import model

from mcsflow.common.errors import InputError
from mcsflow.meshes.facets import single
from mcsflow.meshing.cutting import cut_off
from mcsflow.meshing.gmsh_model import TRIANGLE, clear, elements, set_options
from mcsflow.meshing.job import Job
from mcsflow.meshing.repair import REPAIR, pieces
from mcsflow.meshing.triangulation import Triangulation, dots, place, tangents, unit

FLAT = 0.02
"""A rim within this many radii of its plane is pressed into it. Any other is trimmed."""

MOST_RINGS = 32
"""An extension has rings of triangles a radius apart, but no more. It is remeshed later."""


@dataclass(frozen=True, eq=False)
class Rim:
    """A loop of sides without a neighbour.

    Attributes:
        vertices: in the order in which a cap with an outward normal runs through them.
        points: their coordinates.
        beside: the area vectors of the triangles along the rim.
    """

    vertices: np.ndarray
    points: np.ndarray
    beside: np.ndarray

    @cached_property
    def centre(self) -> np.ndarray:
        ahead = np.roll(self.points, -1, axis=0)
        lengths = np.linalg.norm(ahead - self.points, axis=1)
        return np.average(self.points + ahead, axis=0, weights=lengths) / 2

    @cached_property
    def vector(self) -> np.ndarray:
        """The area times the outward normal of any cap, ∮ x × dx / 2."""
        arms = self.points - self.centre
        return np.cross(arms, np.roll(arms, -1, axis=0)).sum(axis=0) / 2

    @property
    def normal(self) -> np.ndarray:
        return unit(self.vector)

    @property
    def area(self) -> float:
        return float(np.linalg.norm(self.vector))

    @property
    def radius(self) -> float:
        return math.sqrt(self.area / math.pi)

    @property
    def heights(self) -> np.ndarray:
        """How far each vertex is beyond the rim's mean plane."""
        return (self.points - self.centre) @ self.normal

    @property
    def is_flat(self) -> bool:
        return bool(abs(self.heights).max() <= FLAT * self.radius)


def rims(surface: Triangulation) -> list[Rim]:
    """Return the rims of an oriented surface, by falling area. Rims that touch are kept apart."""
    onward = defaultdict(list)
    loose = single(surface.sides)
    for side, (end, start) in zip(loose.tolist(), surface.sides[loose].tolist(), strict=True):
        onward[start].append((end, side))
    found = []
    for vertex in list(onward):
        path: dict[int, int] = {}  # the side by which the walk has left each vertex
        while onward[vertex]:
            ahead, path[vertex] = onward[vertex].pop()
            vertex = ahead
            if vertex in path:
                loop = list(path)[list(path).index(vertex) :]
                beside = surface.vectors[[path.pop(own) // 3 for own in loop]]
                found.append(Rim(np.array(loop), surface.points[loop], beside))
    # Areas and centres are rounded, so that the order of equal openings depends on position alone.
    extent = surface.extent
    largest = max((rim.area for rim in found), default=0) or 1
    return sorted(found, key=lambda r: (-round(r.area / largest, 4), *(r.centre / extent).round(4)))


def without_holes(surface: Triangulation, job: Job) -> Triangulation:
    """Close the rims that are flaws in the wall, not ends of a vessel.

    The wall runs on across a hole, whereas it meets an opening at about a right angle. A hole that
    is larger than a cell, or than several of the triangles round it, may be meant, and stays open.
    """
    holes = [rim for rim in rims(surface) if _is_hole(rim, job.request.size)]
    for rim in holes:
        hub = np.full(len(rim.vertices), len(surface.points))
        fan = np.c_[rim.vertices, np.roll(rim.vertices, -1), hub]
        surface = surface.joined(rim.centre, rim.vertices[None] if len(fan) == 3 else fan, 0)
    if holes:
        job.warn(
            f"Small holes in its wall are closed: {len(holes):,} in all, the largest at "
            f"{place(holes[0].centre)}. If one is meant as an opening, give a smaller size."
        )
    return surface.compact()


def _is_hole(rim: Rim, size: float) -> bool:
    area_beside = np.linalg.norm(rim.beside, axis=1).sum()
    runs_on = rim.beside.sum(axis=0) @ rim.normal > area_beside / 2
    return rim.area == 0 or (runs_on and rim.area < max(size**2, area_beside))


def check_pieces(surface: Triangulation) -> None:
    """Refuse an open surface of which a second piece is open too, such as a stray fragment."""
    piece = pieces(surface)
    open_pieces = np.unique(piece[single(surface.sides) // 3])
    if len(open_pieces) > 1:
        smallest = open_pieces[np.bincount(piece, surface.areas)[open_pieces].argmin()]
        raise InputError(
            f"It is in {len(open_pieces):,} open pieces that share no edge. The smallest is at "
            f"{place(surface.centres[piece == smallest][0])}. Join them, or keep only the vessel."
        )


def flattened(surface: Triangulation, job: Job) -> Triangulation:
    """Make each rim plane. A ragged or warped one is cut back to just within its deepest notch."""
    for rim in rims(surface):
        if rim.is_flat:
            continue
        depth = FLAT * rim.radius - rim.heights.min()
        point = rim.centre - depth * rim.normal
        try:
            surface = cut_off(surface, point, rim.normal, point)
            if np.isin(rim.vertices, surface.triangles).any():
                raise InputError("No plane behind it cuts only this vessel.")
        except InputError as error:
            raise InputError(
                f"The opening at {place(rim.centre)} is not flat, and cannot be trimmed. {error} "
                "If it is a hole in the wall, close it. Otherwise remove it with a cut."
            ) from None
        job.warn(
            f"The opening at {place(rim.centre)} is not flat, so it is cut back by up to "
            f"{depth + rim.heights.max():.3g}. If it is a hole in the wall, close it first."
        )
    points = surface.points.copy()
    for rim in rims(surface):
        points[rim.vertices] -= np.outer(rim.heights, rim.normal)
    return replace(surface, points=points).compact()


def extended(surface: Triangulation, diameters: float) -> Triangulation:
    """Move each rim along its normal by so many diameters, and add the tube that it draws."""
    count = min(math.ceil(2 * diameters), MOST_RINGS)
    for rim in rims(surface):
        steps = np.linspace(0, 2 * diameters * rim.radius, count + 1)[1:]
        points = (rim.points + steps[:, None, None] * rim.normal).reshape(-1, 3)
        new = len(surface.points) + np.arange(len(points)).reshape(count, -1)
        rings = np.vstack([rim.vertices, new])
        ahead = np.roll(rings, -1, axis=1)
        halves = [(rings[:-1], ahead[:-1], ahead[1:]), (rings[:-1], ahead[1:], rings[1:])]
        triangles = np.vstack([np.stack(half, axis=2).reshape(-1, 3) for half in halves])
        surface = surface.joined(points, triangles, 0)
    return surface


def capped(surface: Triangulation) -> tuple[Triangulation, dict[str, int]]:
    """Close each flat rim, and name the tags. Openings count from 1, and the wall is last."""
    found = rims(surface)
    names = {f"opening_{tag}": tag for tag in range(1, len(found) + 1)} | {"wall": len(found) + 1}
    surface = replace(surface, faces=np.full_like(surface.faces, names["wall"]))
    for tag, rim in enumerate(found, start=1):
        inner, triangles = _cap(rim)
        vertices = np.append(rim.vertices, len(surface.points) + np.arange(len(inner)))
        surface = surface.joined(inner, vertices[triangles], tag)
    return surface, names


def _cap(rim: Rim) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner points and the triangles of a plane cap. The rim's points count first."""
    basis = rim.radius * tangents(rim.normal)
    outline = (rim.points - rim.centre) @ basis.T / rim.radius**2
    _check_simple(rim, outline)
    count = len(outline)
    clear()
    tags = [model.geo.addPoint(x, y, 0) for x, y in outline]
    lines = [model.geo.addLine(a, b) for a, b in zip(tags, tags[1:] + tags[:1], strict=True)]
    for line in lines:
        model.geo.mesh.setTransfiniteCurve(line, 2)
    model.geo.addPlaneSurface([model.geo.addCurveLoop(lines)])
    model.geo.synchronize()
    set_options(MeshSizeMin=0, MeshSizeMax=0.25, MeshSizeExtendFromBoundary=0)
    model.mesh.generate(2)
    points, triangles, _ = elements(TRIANGLE)
    cap = Triangulation(points, triangles, np.zeros(len(triangles)))
    triangles = cap.flipped(cap.vectors[:, 2] < 0).triangles
    return rim.centre + points[count:, :2] @ basis, triangles


def _check_simple(rim: Rim, outline: np.ndarray) -> None:
    """Refuse an outline that crosses itself."""
    steps = np.roll(outline, -1, axis=0) - outline
    normals = steps[:, ::-1] * [1, -1]
    # Entry (i, j) tells whether the ends of side j lie on opposite sides of the line of side i.
    sides = dots(normals[:, None], outline - outline[:, None])
    tolerance = 1e-9 * np.linalg.norm(steps, axis=1)[:, None]
    signs = np.sign(sides) * (abs(sides) > tolerance)
    straddles = signs * np.roll(signs, -1, axis=1) < 0
    if (crossed := np.flatnonzero((straddles & straddles.T).any(axis=1))).size:
        raise InputError(
            f"The rim of an opening crosses itself at {place(rim.points[crossed[0]])}. {REPAIR}"
        )
