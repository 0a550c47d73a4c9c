"""New triangles of the wanted size on a surface: Mmg makes them, and the fit places them."""

from dataclasses import replace
from typing import Any

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.facets import among, components
from mcsflow.meshing.features import smooth_pairs
from mcsflow.meshing.fitting import Fits, Samples, sampled
from mcsflow.meshing.job import MMG
from mcsflow.meshing.repair import COINCIDENT
from mcsflow.meshing.sizes import GROWTH, Sizes
from mcsflow.meshing.triangulation import Triangulation, dots, sums, unit

PASSES = 3
"""Mmg knows the size only at the vertices that it is given, and is held back by roughness. So it
starts again from its own result, smoothed."""

EDGES_ALONG = 8
"""Edges longer than the surface's extent over this, and than the size, are halved first. Mmg would
take a long, flat triangle beside a fillet for part of the curve."""

TANGENT = 0.015
"""Two faces count as tangent where the eigenvalues of Σ n nᵀ have a smaller ratio: within 14°."""

LEAST_AREA = 0.5
"""Smoothing may shrink a triangle to this share of its area, as seen along its normal."""

MOST_LIFT = 0.1
"""A vertex is lifted by at most this share of its edges, which is right for 5 cells a circle."""


def subdivided(surface: Triangulation, size: float) -> tuple[Triangulation, np.ndarray]:
    """Halve long edges, without changing the shape. Also return each triangle's parent."""
    longest = max(size, surface.extent / EDGES_ALONG)
    parents = np.arange(len(surface.triangles))
    while (sides := np.flatnonzero(surface.lengths.ravel() > longest)).size:
        surface, own = surface.split(sides, np.full(len(sides), 0.5))
        parents = parents[own]
    return surface, parents


def triangle_sizes(surface: Triangulation, sizes: Sizes) -> np.ndarray:
    """Return the least size that is wanted at the corners and the centre of each triangle."""
    at_corners = sizes.at(surface.points)[surface.triangles].min(axis=1)
    return np.min([at_corners, sizes.at(surface.centres), sizes.on(surface.faces)], axis=0)


def remeshed(original: Triangulation, sizes: Sizes, curved: bool) -> Triangulation:
    """Return well-shaped triangles on the smoothed surface, with the same faces and creases."""
    samples = sampled(original, triangle_sizes(original, sizes))
    surface = original
    for number in range(1, PASSES + 1):
        wanted = sizes.at(surface.points)
        np.minimum.at(wanted, surface.triangles, sizes.on(surface.faces)[:, None])
        # Mmg would shorten a crease that ends in a smooth face until nothing is left of it.
        ends = np.flatnonzero(np.bincount(surface.creases.ravel()) == 1)
        surface = by_mmg(surface, wanted, sizes.largest, ends)
        surface = _projected(surface, samples, lifts=number == PASSES and not curved)
        surface = _on_planes(surface, original)
    return _with_bulges(surface, samples) if curved else surface


def by_mmg(
    surface: Triangulation, wanted: np.ndarray, largest: float, corners: np.ndarray
) -> Triangulation:
    """Return Mmg's triangles for the size `wanted` at each vertex. The `corners` stay."""
    try:
        from mmgpy import MmgMeshS
    except ImportError as error:
        raise InputError(MMG.format(error)) from None
    mesh = MmgMeshS()
    mesh.set_mesh_size(len(surface.points), len(surface.triangles), len(surface.creases))
    give_surface(mesh, surface, corners)
    run_mmg(mesh, wanted, largest, 1 + GROWTH)
    return surface_of(mesh).compact()


def give_surface(mesh: Any, surface: Triangulation, corners: np.ndarray) -> None:
    """Put the points, the triangles, the creases and the corners into a mesh of Mmg's."""
    mesh.set_vertices(surface.points)
    mesh.set_triangles(surface.triangles.astype(np.int32), surface.faces)
    if count := len(surface.creases):
        mesh.set_edges(surface.creases.astype(np.int32), np.ones(count, np.int64))
        mesh.set_ridge_edges(np.arange(count, dtype=np.int32))
        mesh.set_corners(corners.astype(np.int32))
        mesh.set_required_vertices(corners.astype(np.int32))


def run_mmg(mesh: Any, wanted: np.ndarray, largest: float, growth: float, **options: int) -> None:
    """Remesh to the size `wanted` at each vertex, with neighbouring edges in the ratio `growth`."""
    mesh["metric"] = wanted[:, None]
    # The metric alone is to decide, so the bounds on the edges and on the distance are wide.
    mesh.remesh(
        hmin=wanted.min() / 2,
        hmax=2 * largest,
        hausd=largest / 2,
        hgrad=growth,
        angle=0,
        verbose=-1,
        **options,
    )


def surface_of(mesh: Any) -> Triangulation:
    """Return the triangles and the creases of a mesh of Mmg's, with all its points."""
    triangles, faces = mesh.get_triangles_with_refs()
    edges, marks = mesh.get_edges_with_refs()
    creases = edges[marks == 1].astype(np.int64)
    return Triangulation(mesh.get_vertices(), triangles.astype(np.int64), faces, creases)


def fitted_fans(
    surface: Triangulation, samples: Samples
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Fits]:
    """Fit each fan, which is the triangles round a vertex on one side of its creases.

    Returns the fan of each triangle's corners, and each fan's vertex, length of edges and fit.
    """
    pairs = smooth_pairs(surface)
    following = pairs - pairs % 3 + (pairs + 1) % 3
    links = np.vstack([np.c_[pairs[:, 0], following[:, 1]], np.c_[pairs[:, 1], following[:, 0]]])
    fan = components(links, surface.triangles.size)
    first = np.unique(fan, return_index=True)[1]
    vertices = surface.triangles.ravel()[first]
    normals = unit(sums(fan, np.repeat(surface.vectors, 3, axis=0), len(first)))
    squares = np.bincount(fan, np.repeat((surface.lengths**2).mean(axis=1), 3)) / np.bincount(fan)
    lengths = np.sqrt(squares)
    fits = samples.close_fit(surface.points[vertices], normals, surface.faces[first // 3], lengths)
    return fan.reshape(-1, 3), vertices, lengths, fits


def _projected(surface: Triangulation, samples: Samples, lifts: bool) -> Triangulation:
    """Move the vertices onto the smooth surface.

    Straight triangles between such vertices would cut off volume: on average they pass
    κ l² / 8 within a surface of the mean curvature κ, if their sides have the length l. With
    `lifts`, the vertices lie that far outside.
    """
    _, vertices, lengths, fits = fitted_fans(surface, samples)
    heights = dots(fits.points - surface.points[vertices], fits.normals)
    if lifts:
        heights += lengths * (fits.curvatures.mean(axis=1) * lengths / 8).clip(
            -MOST_LIFT, MOST_LIFT
        )
    return safely_moved(surface, shortest_steps(vertices, fits.normals, heights))


def safely_moved(surface: Triangulation, steps: np.ndarray) -> Triangulation:
    """Move the vertices by `steps`, except those of the triangles that this would crush or flip."""
    while True:
        moved = replace(surface, points=surface.points + steps)
        crushed = surface.triangles[
            dots(moved.vectors, surface.normals) < LEAST_AREA * surface.areas
        ]
        if not steps[crushed].any():
            return moved
        steps[crushed] = 0


def _on_planes(surface: Triangulation, original: Triangulation) -> Triangulation:
    """Put each face that was flat back into its plane. Mmg can bend one beside a rough wall."""
    count = original.faces.max() + 1
    normals = unit(sums(original.faces, original.vectors, count))
    levels = dots(original.corners, normals[original.faces, None])
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, original.faces, levels.min(axis=1))
    np.maximum.at(high, original.faces, levels.max(axis=1))
    is_flat = high - low < COINCIDENT * original.extent
    rows = np.c_[surface.triangles.ravel(), np.repeat(surface.faces, 3)]
    vertices, faces = np.unique(rows, axis=0).T
    normals = (is_flat[:, None] * normals)[faces]
    heights = low[faces] - dots(surface.points[vertices], normals)
    return replace(surface, points=surface.points + shortest_steps(vertices, normals, heights))


def _with_bulges(surface: Triangulation, samples: Samples) -> Triangulation:
    """Find the step from the middle of each side to the smooth surface."""
    is_sharp = among(surface.sides, surface.creases)
    own = np.repeat(surface.vectors, 3, axis=0)
    shared = sums(surface.edges, own, surface.edges.max() + 1)[surface.edges]
    normals = unit(np.where(is_sharp[:, None], own, shared))
    middles = surface.points[surface.sides].mean(axis=1)
    fits = samples.close_fit(middles, normals, np.repeat(surface.faces, 3), surface.lengths.ravel())
    steps = shortest_steps(surface.edges, fits.normals, dots(fits.points - middles, fits.normals))
    return replace(surface, bulges=steps[surface.edges].reshape(-1, 3, 3))


def shortest_steps(owners: np.ndarray, normals: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return for each owner the shortest step d that best meets n · d = height in all its rows."""
    count = owners.max() + 1
    matrices = sums(owners, normals[:, :, None] * normals[:, None], count)
    loads = sums(owners, heights[:, None] * normals, count)
    return np.einsum("pde,pe->pd", np.linalg.pinv(matrices, TANGENT, hermitian=True), loads)
