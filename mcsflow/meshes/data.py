"""A tetrahedral mesh as plain arrays, between a file or a generator and Firedrake."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsflow.meshes.facets import are_facets, components
from mcsflow.meshes.tags import Names


@dataclass(frozen=True, eq=False)
class MeshData:
    """Vertices, tetrahedra and their tags. A facet or a cell may carry several tags, or none.

    Attributes:
        points: (n, 3) coordinates.
        cells: (m, 4) indices into `points`, of either orientation.
        surfaces: for each tag, the (k, 3) vertices of its boundary or interior facets.
        volumes: for each tag, the indices of its cells.
        names: the names of the tags that have one.
        pairs: (p, 2) points that are one vertex of a periodic mesh.
        bulges: of curved cells, the (m, 6, 3) steps from the middle of each edge to its node.
    """

    points: np.ndarray
    cells: np.ndarray
    surfaces: dict[int, np.ndarray] = field(default_factory=dict)
    volumes: dict[int, np.ndarray] = field(default_factory=dict)
    names: Names = field(default_factory=Names)
    pairs: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))
    bulges: np.ndarray | None = None

    @cached_property
    def vertices(self) -> np.ndarray:
        """Map each point to its vertex. Only on a periodic mesh do points share one."""
        return components(self.pairs, len(self.points))

    def restricted(self, chosen: np.ndarray) -> "MeshData":
        """Make the submesh of the `chosen` cells, with only their points, tags and names."""
        cells = self.cells[chosen]
        point = _renumbering(cells, len(self.points))
        cell = _renumbering(chosen, len(self.cells))
        is_whole = len(cells) == len(self.cells)
        surfaces = self.surfaces if is_whole else surfaces_on(cells, self.surfaces)
        volumes = {tag: cell[group][cell[group] >= 0] for tag, group in self.volumes.items()}
        volumes = {tag: group for tag, group in volumes.items() if len(group)}
        return MeshData(
            self.points[point >= 0],
            point[cells],
            {tag: point[group] for tag, group in surfaces.items()},
            volumes,
            Names(
                {name: tag for name, tag in self.names.boundaries.items() if tag in surfaces},
                {name: tag for name, tag in self.names.volumes.items() if tag in volumes},
            ),
            point[self.pairs][(point[self.pairs] >= 0).all(axis=1)],
            None if self.bulges is None else self.bulges[chosen],
        )


def surfaces_on(cells: np.ndarray, surfaces: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Restrict the surfaces to the triangles that are facets of `cells`."""
    every = np.concatenate([np.empty((0, 3), np.int64), *surfaces.values()])
    ends = np.cumsum([len(group) for group in surfaces.values()], dtype=int)
    kept = zip(surfaces.items(), np.split(are_facets(every, cells), ends), strict=False)
    return {tag: group[fits] for (tag, group), fits in kept if fits.any()}


def _renumbering(kept: np.ndarray, size: int) -> np.ndarray:
    """Number the `kept` ones among `size` indices from 0, and give the others -1."""
    used = np.zeros(size, bool)
    used[kept] = True
    return np.where(used, np.cumsum(used) - 1, -1)
