"""Cutting a mesh open along thin walls, so that each side of such a baffle is a boundary.

A vertex on a baffle gets one copy for each side. A vertex on its free rim stays one, because the
fluid goes round it.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE, all_facets, among, components, row_keys, single


def baffles_among(data: MeshData, tags: Collection[int]) -> list[int]:
    """Select the tags of the surfaces that have a facet with cells on both sides."""
    surfaces = {tag: data.surfaces[tag] for tag in sorted(tags) if tag in data.surfaces}
    if not surfaces:
        return []
    every = np.concatenate(list(surfaces.values()))
    facets = all_facets(data.cells[np.isin(data.cells, every).sum(axis=1) >= 3])
    is_outer = among(every, facets[single(facets)])
    ends = np.cumsum([len(triangles) for triangles in surfaces.values()])
    parts = zip(surfaces, np.split(is_outer, ends[:-1]), strict=True)
    return [tag for tag, outer in parts if not outer.all()]


def cut_open(data: MeshData, tags: Collection[int]) -> MeshData:
    """Cut a straight mesh along these surfaces. Both sides of a facet keep its tags."""
    while True:
        data = _with_copied_vertices(data, np.concatenate([data.surfaces[tag] for tag in tags]))
        # A facet whose corners all lie on the rim is still shared. It needs a vertex of its own.
        facets = all_facets(data.cells)
        walls = np.concatenate([data.surfaces[tag] for tag in tags])
        shared = _shared(facets)
        shared = shared[among(facets[shared[:, 0]], walls)]
        if len(shared) == 0:
            return data
        data = _with_centres(data, facets[_one_to_a_cell(shared)[:, 0]])


def count_pieces(data: MeshData) -> int:
    """Count the parts of a mesh that share no facet."""
    neighbours = _shared(all_facets(data.cells)) // 4
    return int(components(neighbours, len(data.cells)).max()) + 1


def _shared(facets: np.ndarray) -> np.ndarray:
    """Return the two rows of `facets` for each facet that two cells share."""
    keys = row_keys(facets)
    order = np.argsort(keys, kind="stable")
    first = np.flatnonzero(np.diff(keys[order]) == 0)
    return np.column_stack([order[first], order[first + 1]])


def _one_to_a_cell(shared: np.ndarray) -> np.ndarray:
    """Select shared facets so that no cell has two, and at least one is selected."""
    cells = shared.ravel() // 4
    is_first = np.zeros(len(cells), bool)
    is_first[np.unique(cells, return_index=True)[1]] = True
    return shared[is_first.reshape(-1, 2).all(axis=1)]


def _with_copied_vertices(data: MeshData, walls: np.ndarray) -> MeshData:
    """Give each vertex of `walls` a copy for each group of its cells that the walls separate."""
    cells = np.sort(data.cells, axis=1)
    facets = all_facets(cells)
    # A corner is a vertex as one cell has it, and its number is its place in cells.ravel().
    corners = (4 * np.arange(len(cells))[:, None, None] + OPPOSITE).reshape(-1, 3)
    shared = _shared(facets)
    passages = shared[~among(facets[shared[:, 0]], walls)]
    links = corners[passages].transpose(0, 2, 1).reshape(-1, 2)
    group = np.where(np.isin(cells.ravel(), walls), components(links, cells.size), -1)
    _, first, vertex = np.unique(
        row_keys(np.column_stack([cells.ravel(), group])), return_index=True, return_inverse=True
    )
    near = np.flatnonzero(among(facets, np.concatenate(list(data.surfaces.values()))))
    surfaces = {
        tag: np.unique(vertex[corners[near[among(facets[near], triangles)]]], axis=0)
        for tag, triangles in data.surfaces.items()
    }
    points = data.points[cells.ravel()[first]]
    return replace(data, points=points, cells=vertex.reshape(-1, 4), surfaces=surfaces)


def _with_centres(data: MeshData, triangles: np.ndarray) -> MeshData:
    """Put a vertex at the centre of each of these facets, which cuts it and its cells in three."""
    points = np.concatenate([data.points, data.points[triangles].mean(axis=1)])
    centres = {frozenset(row): i for i, row in enumerate(triangles.tolist(), len(data.points))}

    def refined(simplices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the new simplices, and for each the old one that it is part of."""
        is_cut = among(simplices[:, faces].reshape(-1, 3), triangles).reshape(len(simplices), -1)
        origins = np.flatnonzero(~is_cut.any(axis=1)).tolist()
        pieces = [simplices[origins]]
        for row, face in np.argwhere(is_cut):
            thirds = np.tile(simplices[row], (3, 1))
            thirds[range(3), faces[face]] = centres[frozenset(simplices[row, faces[face]].tolist())]
            pieces.append(thirds)
            origins += 3 * [row]
        return np.concatenate(pieces), np.array(origins)

    cells, origins = refined(data.cells, OPPOSITE)
    whole_triangle = np.array([[0, 1, 2]])
    surfaces = {tag: refined(group, whole_triangle)[0] for tag, group in data.surfaces.items()}
    volumes = {tag: np.flatnonzero(np.isin(origins, group)) for tag, group in data.volumes.items()}
    return replace(data, points=points, cells=cells, surfaces=surfaces, volumes=volumes)
