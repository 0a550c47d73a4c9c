"""A distributed mesh as index arrays: cells, facets, vertices, and the tags on them."""

from functools import cached_property

import firedrake as fd
import numpy as np

from mcsflow.backend.compiled import key_kernels
from mcsflow.backend.internals import CELL, FACETS, closures
from mcsflow.common.quadrature import rule
from mcsflow.meshes import coordinates, quadratic, stretching
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, all_tags, by_tag
from mcsflow.meshes.neighbours import Neighbours
from mcsflow.meshes.nodes import Nodes

BATCH_CELLS = 2048
"""Aspect ratios are computed for so many cells at once, which keeps the temporary arrays small."""


class Topology:
    """The rank's own cells and facets, in Firedrake's numbering.

    A corner is a row of `points`. It is the same as a vertex, except on a periodic mesh. If
    the mesh `is_curved`, volumes and areas are the true ones, and all else is of the straight cells
    between the corners.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        key_kernels(mesh.comm)
        self.mesh = mesh
        self.comm = mesh.comm
        self.facets = Nodes(fd.FunctionSpace(mesh, "HDiv Trace", 0))
        self.vertices = Nodes(fd.FunctionSpace(mesh, "CG", 1))
        self.entries = mesh.coordinates.dat.data_ro_with_halos.copy()
        x = coordinates.at_corners(mesh)
        self.points = self.entries if x is mesh.coordinates else x.dat.data_ro_with_halos
        self._nodes = x.cell_node_map().values
        self.corners = np.ascontiguousarray(self._nodes[:, :4])
        self.is_curved = self._nodes.shape[1] > 4
        self.cell_count = self.comm.allreduce(len(self.corners))

        x = self.points.take(self.corners, axis=0)
        edges = x[:, 1:] - x[:, :1]
        self.determinants = np.einsum("cd,cd->c", np.cross(edges[:, 0], edges[:, 1]), edges[:, 2])
        self.volumes = np.abs(self.determinants) / 6
        if self.is_curved:
            points, weights = rule(4, 5)
            self.volumes = abs(quadratic.determinants(self.cell_points(), points) @ weights) / 6
        self.is_periodic = mesh.coordinates.ufl_element().family() != "Lagrange"

        # Each owned facet, as one of the (up to two) owned cells sees it.
        self.facet_cell, self.facet_side = self.facets.holders
        self.facet_corners = self._of_facets(self.corners)
        self.facet_vertices = self._of_facets(self.vertices.of_cells)
        self.exterior = np.flatnonzero(self.facets.cell_counts == 1)

    def has_moved(self) -> bool:
        """Return whether the mesh's coordinates have changed since construction. Collective."""
        return coordinates.has_moved(self.mesh, self.entries)

    @cached_property
    def has_overlap(self) -> bool:
        """Whether each rank holds both cells of its facets, as integrals over dS need."""
        held = self.facets.space.cell_node_map().values_with_halo
        counts = np.bincount(held.ravel(), minlength=self.facets.total)[: self.facets.owned]
        return not self.comm.allreduce(bool((counts < self.facets.cell_counts).any()))

    def cell_points(self) -> np.ndarray:
        """Return the positions of each owned cell's 10 nodes, as in `quadratic`."""
        x = self.points[self._nodes]
        return x if self.is_curved else quadratic.with_midpoints(x)

    def facet_points(self, facets: np.ndarray) -> np.ndarray:
        """Return the positions of the 6 nodes of some owned facets."""
        if not self.is_curved:
            return quadratic.with_midpoints(self.points[self.facet_corners[facets]])
        nodes = quadratic.FACET_NODES[self.facet_side[facets]]
        return self.points[self._nodes[self.facet_cell[facets, None], nodes]]

    def facet_edges(self, facets: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the tangents ∂x/∂ξ₁ and ∂x/∂ξ₂ of some owned facets, at barycentric `points`."""
        x = self.facet_points(facets)
        return np.einsum("pnk,fnd->kfpd", quadratic.slopes(points), x - x[:, :1], optimize=True)

    def _of_facets(self, of_cells: np.ndarray) -> np.ndarray:
        return of_cells[self.facet_cell[:, None], OPPOSITE[self.facet_side]].astype(np.int32)

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.facets)

    @property
    def aspects(self) -> np.ndarray:
        """The aspect ratio of each owned cell over each of its facets: `stretching.aspects`."""
        batches = np.array_split(self.corners, len(self.corners) // BATCH_CELLS + 1)
        return np.concatenate([stretching.aspects(self.points[batch]) for batch in batches])

    @cached_property
    def worst_aspects(self) -> np.ndarray:
        """The greatest of each owned cell's four aspect ratios."""
        return self.aspects.max(axis=1)

    @cached_property
    def stretches(self) -> np.ndarray:
        """The aspect ratios, capped by the cell's elongation to leave out slivers. Collective."""
        elongations = stretching.elongations(self.vertices, self.points[self.corners])
        return np.minimum(self.aspects, elongations[:, None])

    @cached_property
    def stretched(self) -> np.ndarray:
        """Which owned cells are too stretched for the paper's methods. Collective."""
        return stretching.stretched_cells(self)

    @cached_property
    def is_stretched(self) -> bool:
        """Whether any cell on any rank is `stretched`. Collective."""
        return bool(self.comm.allreduce(bool(self.stretched.any())))

    @property
    def extents(self) -> np.ndarray:
        """The longest side of each cell's bounding box."""
        x = self.points[self.corners.T]
        return np.ptp(x, axis=0).max(axis=1)

    @cached_property
    def vertex_points(self) -> np.ndarray:
        """A position for each of the rank's vertices, on which all ranks agree."""
        points = np.empty((self.vertices.total, 3))
        points[self.vertices.of_cells] = self.points[self.corners]
        return self.vertices.with_halo(points[: self.vertices.owned])

    @cached_property
    def star_volumes(self) -> np.ndarray:
        """The volume of each owned vertex's star: the cells round it. Collective."""
        return self.vertices.sums(self.volumes)

    def where(self, cell: int) -> str:
        """Return a cell's position, for a message."""
        x, y, z = self.points[self.corners[cell]].mean(axis=0)
        return f"near ({x:.4g}, {y:.4g}, {z:.4g})"

    @cached_property
    def outward(self) -> np.ndarray:
        """The sign of each cell's facets (a, b, c): 1 if (b − a) × (c − a) points out, else −1."""
        return np.sign(self.determinants).astype(np.int8)[:, None] * np.array(
            [1, -1, 1, -1], np.int8
        )

    def area_vectors(self, facets: np.ndarray) -> np.ndarray:
        """Return area times unit normal for some owned facets, pointing out of `facet_cell`."""
        a, b, c = self.points.take(self.facet_corners.take(facets, axis=0).T, axis=0)
        return np.cross(b - a, c - a) * (self.sense(facets) / 2)[:, None]

    def areas(self, facets: np.ndarray) -> np.ndarray:
        """Return the areas of some owned facets, by quadrature if they are curved."""
        if not self.is_curved:
            return np.linalg.norm(self.area_vectors(facets), axis=1)
        points, weights = rule(3, 6)
        return np.linalg.norm(np.cross(*self.facet_edges(facets, points)), axis=2) @ weights / 2

    @cached_property
    def all_areas(self) -> np.ndarray:
        """The areas of all owned facets."""
        return self.areas(np.arange(self.facets.owned))

    def sense(self, facets: np.ndarray) -> np.ndarray:
        """Return the sign `outward` of some owned facets, as their `facet_cell` sees them."""
        sign = np.sign(self.determinants[self.facet_cell[facets]])
        return sign * (1 - 2 * (self.facet_side[facets] % 2))

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest corner of the mesh's bounding box."""
        low = self.comm.allgather(self.points.min(axis=0, initial=np.inf))
        high = self.comm.allgather(self.points.max(axis=0, initial=-np.inf))
        return np.min(low, axis=0), np.max(high, axis=0)

    @property
    def centre(self) -> np.ndarray:
        return (self.box[0] + self.box[1]) / 2

    @property
    def diameter(self) -> float:
        """The length of the bounding box's diagonal."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    @cached_property
    def width(self) -> float:
        """The domain's width 6|Ω| / |∂Ω|, at most the `diameter`. Collective.

        It is the side of a cube. A periodic domain without a boundary has |Ω|^(1/3).
        """
        volume, surface = self.comm.allreduce(
            np.array([self.volumes.sum(), self.areas(self.exterior).sum()])
        )
        return float(min(6 * volume / surface, self.diameter) if surface else volume ** (1 / 3))

    @cached_property
    def boundaries(self) -> dict[int | str, np.ndarray]:
        """The owned exterior facets of each tag that the boundary has, UNTAGGED included."""
        facets = self.exterior
        points = closures(self.mesh)[:, FACETS][self.facet_cell[facets], self.facet_side[facets]]
        return {tag: facets[found] for tag, found in by_tag(self.mesh, FACET_LABEL, points).items()}

    @cached_property
    def interior_tags(self) -> set[int]:
        """The facet tags that are on no boundary."""
        return set(all_tags(self.mesh, FACET_LABEL)) - set(self.boundaries)

    @cached_property
    def regions(self) -> dict[int | str, np.ndarray]:
        """The owned cells of each volume tag, UNTAGGED included."""
        return by_tag(self.mesh, CELL_LABEL, closures(self.mesh)[:, CELL])
