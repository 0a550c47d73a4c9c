"""The tagged surfaces of a mesh as triangles on rank 0, and their shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import MeshGeometry

from mcsflow.backend.internals import owned_facets
from mcsflow.meshes.coordinates import at_corners
from mcsflow.meshes.creases import area_vectors
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.labels import FACET_LABEL, by_tag


@dataclass(frozen=True, eq=False)
class Surface:
    """Triangles, as their (k, 3, 3) corners and their (k, 3) areas times outward normals."""

    corners: np.ndarray
    vectors: np.ndarray

    @cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self.vectors, axis=1)

    @cached_property
    def centre(self) -> np.ndarray:
        return np.average(self.corners.mean(axis=1), axis=0, weights=self.areas)

    @property
    def normal(self) -> np.ndarray:
        """The mean of the normals: of length 1 on a plane, and 0 on a tube."""
        return self.vectors.sum(axis=0) / self.areas.sum()

    @property
    def radius(self) -> float:
        """The radius √(area / π) of a disc with the surface's area."""
        return float(np.sqrt(self.areas.sum() / np.pi))

    @cached_property
    def axes(self) -> np.ndarray:
        """Three orthonormal columns: the normal of the best-fit plane, and two axes in it."""
        offsets = (self.corners - self.centre) / self.radius
        points = np.concatenate([offsets, offsets.sum(axis=1, keepdims=True)], axis=1)
        moments = np.einsum("f,fad,fae->de", self.areas / self.areas.sum(), points, points)
        return np.linalg.eigh(moments)[1]

    @cached_property
    def in_plane(self) -> np.ndarray:
        """The corners, in radii, as a height over the best-fit plane and two coordinates in it."""
        return (self.corners - self.centre) / self.radius @ self.axes

    @property
    def deviation(self) -> float:
        """The greatest distance from the plane that fits best, over the radius."""
        return float(abs(self.in_plane[..., 0]).max())


def cell_corners(mesh: MeshGeometry) -> np.ndarray:
    """Return the corners of the rank's owned cells, followed by those of its halo cells."""
    coordinates = at_corners(mesh)
    return coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values_with_halo[:, :4]]


def surfaces_of(mesh: MeshGeometry, interior: bool = False) -> dict[int | str, Surface]:
    """Return the boundaries or the tagged interior surfaces, on rank 0. Collective.

    The triangles and their corners are sorted, so that any number of ranks gives the same.
    """
    points, cells, sides = owned_facets(mesh, interior)
    corners = cell_corners(mesh)
    surfaces = {}
    for tag, places in by_tag(mesh, FACET_LABEL, points).items():
        if interior and isinstance(tag, str):
            continue
        order = np.column_stack([OPPOSITE[sides[places]], sides[places]])
        if pieces := mesh.comm.gather(corners[cells[places, None], order]):
            surfaces[tag] = _sorted(*np.split(np.concatenate(pieces), [3], axis=1))
    return surfaces


def _sorted(corners: np.ndarray, inside: np.ndarray) -> Surface:
    corners = np.take_along_axis(corners, np.lexsort(corners.transpose(2, 0, 1))[..., None], axis=1)
    vectors = area_vectors(corners)
    vectors *= np.sign(np.einsum("fd,fd->f", vectors, corners[:, 0] - inside[:, 0]))[:, None]
    order = np.lexsort(corners.reshape(-1, 9).T)
    return Surface(corners[order], vectors[order])
