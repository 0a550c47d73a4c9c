"""The size that the cells should have at each place, and how many cells that makes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import check_size
from mcsflow.meshes.files import leading
from mcsflow.meshes.tags import resolve
from mcsflow.meshing.fitting import in_cubes, sampled
from mcsflow.meshing.intersections import Rays
from mcsflow.meshing.regions import Box, Region, distances, volume_within
from mcsflow.meshing.request import Request
from mcsflow.meshing.triangulation import Triangulation

FINEST = 1 / 20
"""Curvature and the local diameter make cells no smaller than this share of the size."""

GROWTH = 0.3
"""Away from a finer place the size grows by this much per distance, so by 30% from cell to cell."""

LEVEL_RATIO = 1.5
"""A surface is looked at on scales that fall by this factor, until one shows no finer feature."""

NEAREST_PROBES = 8
"""The size at a point is the least that so many probes round it ask for."""

CELLS_IN_A_CUBE = 4.5
"""Gmsh puts about this many cells into a cube whose side is the size."""

TRIANGLES_IN_A_SQUARE = 4 / 3**0.5
"""So many regular triangles cover a square whose side is the size."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """The wanted length of the cells' edges.

    Attributes:
        largest: the size where nothing asks for less.
        faces: the sizes that the user has given to faces, by tag.
        regions: those given to boxes and balls.
        probes: (k, 4) points on the surface, each with the size that its shape asks for there.
    """

    largest: float
    faces: dict[int, float]
    regions: dict[Region, float]
    probes: np.ndarray | None = None

    @cached_property
    def _tree(self) -> KDTree:
        assert self.probes is not None
        return KDTree(self.probes[:, :3])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the size that the regions and the probes ask for at each point."""
        sizes = np.full(len(points), self.largest)
        for region, size in self.regions.items():
            sizes = np.minimum(sizes, size + GROWTH * distances(region, points))
        if self.probes is not None:
            ranks = np.arange(min(NEAREST_PROBES, len(self.probes))) + 1
            gaps, nearest = self._tree.query(points, ranks)
            own = self.probes[nearest, 3]
            # A probe stands for the surface within half its size.
            sizes = np.minimum(sizes, (own + GROWTH * (gaps - own / 2).clip(0)).min(axis=1))
        return sizes

    def on(self, tags: np.ndarray) -> np.ndarray:
        """Return the size that the user has given to the face of each tag."""
        sizes = np.full(len(tags), self.largest)
        for tag, size in self.faces.items():
            sizes[tags == tag] = size
        return sizes


def given_sizes(request: Request, tags: list[int], names: dict[str, int]) -> Sizes:
    """Return the sizes that the user has given, for a geometry whose faces have these tags."""
    faces: dict[int, float] = {}
    regions = {}
    for where, size in (request.refine or {}).items():
        if isinstance(where, Region):
            regions[where] = float(size)
            continue
        for tag in map(int, resolve(where, tags, names)):
            faces[tag] = min(float(size), faces.get(tag, np.inf))
    return Sizes(request.size, faces, regions)


def probed(
    sizes: Sizes,
    surface: Triangulation,
    walls: Triangulation,
    across: float | None,
    per_circle: float = 0,
    least_radii: np.ndarray | None = None,
) -> Sizes:
    """Add probes for the rules h ≤ 2π R / per_circle and h ≤ D / across.

    R is the least radius of curvature of the fit, but no less than the triangle's entry in
    `least_radii`. D is the way along the inward normal from one of `walls` to the next.
    Since R depends on the size, the size is lowered level by level until it suits its own fit.
    """
    rays = Rays(walls) if across else None
    finest = FINEST * sizes.largest
    level = sizes.largest
    scales = np.full(len(surface.triangles), level)
    settled = []
    earlier = None  # the last level's probes, and whether each asked for a finer level
    while True:
        samples = sampled(surface, scales)
        faces = surface.faces[samples.owners]
        keys = samples.keyed(samples.points, faces)
        active = np.flatnonzero(scales[samples.owners] == level)
        if earlier:
            active = active[earlier[1][earlier[0].query(keys[active])[1]]]
        if len(active) == 0:
            break
        chosen = active[in_cubes(keys[active] / level, samples.normals[active])[0]]
        points, owners = samples.anchors[chosen], samples.owners[chosen]
        wanted = np.full(len(chosen), level)
        fits = samples.fit(points, samples.normals[chosen], faces[chosen], wanted)
        if least_radii is not None and per_circle:
            radii = 1 / abs(fits.curvatures).max(axis=1).clip(1e-12 / level)
            radii = np.maximum(radii, least_radii[owners])
            wanted = np.minimum(wanted, 2 * np.pi / per_circle * radii)
        if rays and across:
            diameters = rays.distances(points, -fits.normals, across * level)
            diameters[~np.isin(faces[chosen], walls.faces)] = np.inf
            wanted = np.minimum(wanted, diameters / across)
        wanted = wanted.clip(finest)

        level /= LEVEL_RATIO
        is_finer = wanted < level
        settled.append(np.c_[points, wanted][~is_finer])
        earlier = KDTree(keys[chosen]), is_finer
        scales[samples.owners[active[is_finer[earlier[0].query(keys[active])[1]]]]] = level
        if not is_finer.any():
            break
    return replace(sizes, probes=np.concatenate(settled))


def count_triangles(areas: np.ndarray, sizes: np.ndarray) -> float:
    """Estimate the triangles on pieces of surface with these areas and sizes."""
    with np.errstate(over="ignore"):
        return float(TRIANGLES_IN_A_SQUARE * (areas / sizes / sizes).sum())


def count_cells(sizes: Sizes, volume: float, bounds: Box, triangles: float, layers: int) -> float:
    """Estimate the cells of a mesh, and refuse too many.

    Beside those that fill the volume, a layer has three cells on each triangle of the boundary.
    Even a sheet without volume has a cell for each triangle, and half as many between them.
    """
    parts = [(volume, sizes.largest)]
    for region, size in sizes.regions.items():
        if (shared := volume_within(region, bounds)) == 0 and _misses(region, bounds):
            raise InputError(
                f"{region} lies outside the geometry, which fills {bounds}. Give its position in "
                "the file's units, before any scale."
            )
        parts.append((min(shared, volume), size))
    filling = sum(CELLS_IN_A_CUBE * part / size / size / size for part, size in parts)
    cells = min(max(filling, 1.5 * triangles) + 3 * layers * triangles, 1e18)
    least = min([sizes.largest, *sizes.faces.values(), *sizes.regions.values()])
    with leading(f"The size {least:g} is too small for its volume of {volume:.3g} or its surface."):
        check_size(int(cells))
    return cells


def _misses(region: Region, bounds: Box) -> bool:
    inside = region.low if isinstance(region, Box) else region.centre
    return bool(distances(region, np.clip(inside, bounds.low, bounds.high)) > 0)
