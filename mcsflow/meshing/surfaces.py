"""From a file of triangles to the closed, remeshed boundary of the fluid."""

from dataclasses import replace

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import FLATNESS, locate
from mcsflow.meshes.files import leading
from mcsflow.meshing import openings
from mcsflow.meshing.cutting import cut_off
from mcsflow.meshing.features import facet_radii, sharpest_fold, smooth_patches, with_creases
from mcsflow.meshing.filling import Boundary
from mcsflow.meshing.intersections import crossings
from mcsflow.meshing.job import Job
from mcsflow.meshing.regions import Box
from mcsflow.meshing.remeshing import remeshed, subdivided, triangle_sizes
from mcsflow.meshing.repair import REPAIR, apart_from, oriented, welded
from mcsflow.meshing.sizes import FINEST, Sizes, count_cells, count_triangles, given_sizes, probed
from mcsflow.meshing.surface_files import read_surface
from mcsflow.meshing.triangulation import Triangulation, place

SECONDS_PER_BYTE = 5e-6
SECONDS_PER_TRIANGLE = 3e-3
"""The time allowed for reading and for remeshing. Both are ample for a slow machine."""

MANY_LOOSE_ENDS = 20
"""The creases of a part seldom end in a smooth face. If more do, they are probably roughness."""

VOLUME_TOLERANCE = 0.05
"""A mesh whose volume is further from the surface's has lost or gained a part."""

AREA_TOLERANCE = 0.25
"""A face whose area changes by more is too small for the cells. Smoothing takes less."""


def surface_boundary(job: Job) -> Boundary:
    request = job.request
    seconds = SECONDS_PER_BYTE * job.source.stat().st_size
    job.begin("reading it", "Check that the file is whole.", seconds)
    surface, names = _closed(oriented(welded(read_surface(job.source))), job)
    if surface.volume <= FLATNESS * surface.extent**3:
        raise InputError("It encloses no volume. Give the surface all round the fluid.")
    surface = _with_features(surface, job, is_named=bool(names))
    tags = np.unique(surface.faces).tolist()
    sizes = given_sizes(request, tags, names)
    # No cell is larger than the geometry, and the finest features are measured against that.
    sizes = replace(sizes, largest=min(sizes.largest, surface.extent))

    triangles = _checked_count(surface, sizes.on(surface.faces), sizes, request.layers)
    radii = facet_radii(surface)
    seconds = SECONDS_PER_TRIANGLE * (len(surface.triangles) + triangles) / FINEST
    job.begin("measuring its curvature", "Try another size.", seconds)
    surface, parents = subdivided(surface, sizes.largest)
    walls = surface.only(surface.faces == names["wall"]) if names else surface
    sizes = probed(sizes, surface, walls, request.across, request.per_circle, radii[parents])

    triangles = _checked_count(surface, sizes.at(surface.centres), sizes, request.layers)
    most = count_triangles(surface.areas, triangle_sizes(surface, sizes))
    seconds = SECONDS_PER_TRIANGLE * (len(surface.triangles) + most)
    angle, where = sharpest_fold(surface)
    cure = f"Its sharpest fold, of {angle:.0f}°, is at {place(where)}. Repair any flaw there, or"
    job.begin("remeshing it", f"{cure} try another size.", seconds)
    result = remeshed(surface, sizes, request.curved)
    _check(result, surface)
    _warn_of_lost_faces(result, surface, job)
    return Boundary(result, [np.unique(result.faces).tolist()], names, sizes)


def _closed(surface: Triangulation, job: Job) -> tuple[Triangulation, dict[str, int]]:
    """Make the cuts, and close all holes and openings. A closed surface gets no names."""
    request = job.request
    openings.check_pieces(surface)
    surface = openings.without_holes(surface, job)
    for point, normal in np.array(request.cut):
        with leading(f"The cut at {place(point)} fails. Move it into a vessel, and across it."):
            surface = cut_off(surface, point, normal, point).compact()
    openings.check_pieces(surface)
    if not openings.rims(surface):
        if request.extend:
            raise InputError("It has no opening to extend. Cut it open with cut, or --cut.")
        return surface, {}
    surface = openings.flattened(surface, job)
    if request.extend:
        surface = openings.extended(surface, request.extend)
    surface, names = openings.capped(surface)
    if (is_apart := apart_from(surface, int(surface.faces.argmin()))).any():
        job.warn(
            "Closed pieces outside the vessel are left out, the first at "
            f"{place(surface.centres[is_apart][0])}."
        )
    return surface.only(~is_apart).compact(), names


def _with_features(surface: Triangulation, job: Job, is_named: bool) -> Triangulation:
    """Mark the creases. Unless the faces have names already, they are the patches between those."""
    split = job.request.split
    surface = with_creases(surface, split)
    if np.count_nonzero(np.bincount(surface.creases.ravel()) == 1) > MANY_LOOSE_ENDS:
        job.warn(
            f"It has {len(surface.creases):,} edges that are sharper than {split:g}°. If they are "
            "roughness, smooth them over with a larger split, such as 80."
        )
    return surface if is_named else replace(surface, faces=smooth_patches(surface) + 1)


def _checked_count(surface: Triangulation, wanted: np.ndarray, sizes: Sizes, layers: int) -> float:
    """Estimate the new triangles, if each old one has a `wanted` size. Refuse too many cells."""
    triangles = count_triangles(surface.areas, wanted)
    bounds = Box(surface.points.min(axis=0), surface.points.max(axis=0))
    count_cells(sizes, surface.volume, bounds, triangles, layers)
    return triangles


def _check(result: Triangulation, original: Triangulation) -> None:
    """Refuse a new surface that crosses itself, or that is not the old one."""
    if len(pairs := crossings(result)):
        raise InputError(
            "It crosses itself, or comes closer to itself than cells of this size can follow, at "
            f"some triangles: {locate(result.points, result.triangles[np.unique(pairs)])}. "
            f"{REPAIR} Or else refine the mesh there, or shorten any extensions."
        )
    volume = result.volume
    if result.bulges is not None:
        volume += np.sum(result.vectors * result.bulges.mean(axis=1))
    if abs(volume / original.volume - 1) > VOLUME_TOLERANCE:
        raise InputError(
            f"Cells of this size cannot follow it: they would have the volume {volume:.4g}, and it "
            f"has {original.volume:.4g}. Give a smaller size, or more cells per circle."
        )


def _warn_of_lost_faces(result: Triangulation, original: Triangulation, job: Job) -> None:
    """A thin branch can shrivel without changing the volume much. Its opening shows that."""
    old = np.bincount(original.faces, original.areas)
    new = np.bincount(result.faces, result.areas, len(old))
    if (lost := np.flatnonzero(abs(new - old) > AREA_TOLERANCE * old)).size:
        tag = lost[0]
        job.warn(
            f"The cells are too large for some faces: {len(lost):,} in all. The face {tag} at "
            f"{place(original.centres[original.faces == tag][0])} has the area {old[tag]:.3g}, "
            f"and in the mesh {new[tag]:.3g}. Refine the mesh there."
        )
