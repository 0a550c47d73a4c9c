"""Recognising a mesh's wall layers: stacks of thin prisms, each cut into three tetrahedra."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcsflow.adaptivity.draft import Draft, beyond

THIN = 0.5
"""A layer is lower than this share of the wall's edges. A grid of cubes has 0.88."""

MOST_PRISMS = 0.9
"""A layer covers at least this share of a face's triangles. An unstructured mesh has about half."""

FEWEST_TRIANGLES = 16
"""On fewer triangles, thin prisms may be chance."""

DEEPEST = 4.0
"""A stack that is higher than so many of the wall's edges is no layer, but a stretched mesh."""

NEARLY_FLAT = 0.35
"""Layers may end on a face whose normals are within this sine, or 20°, of their mean. The caps of
a scanned vessel are seldom flatter."""


@dataclass(frozen=True, eq=False)
class WallLayers:
    """The faces that have layers, and the median height of each layer over the wall's edges."""

    walls: list[int]
    heights: np.ndarray


def layers_of(draft: Draft, owners: np.ndarray) -> tuple[WallLayers, np.ndarray]:
    """Return the layers, which may be none, and whether each cell is in one.

    `owners` has the cell of each triangle on the boundary, and −1 for the others.
    """
    surface = draft.surface
    none = WallLayers([], np.empty(0)), np.zeros(len(draft.cells), bool)
    others = beyond(draft.cells)
    first, _ = next(_prisms(draft, others, np.arange(len(owners)), owners))
    walls = [f for f in np.unique(surface.faces).tolist() if _is_layer(first[surface.faces == f])]
    triangles = np.flatnonzero(np.isin(surface.faces, walls))
    if len(triangles) < FEWEST_TRIANGLES:
        return none
    heights = []
    uses = np.zeros(len(draft.cells), int)
    for own, cells in _prisms(draft, others, triangles, owners[triangles]):
        if not _is_layer(own):
            break
        heights.append(np.median(own))
        np.add.at(uses, cells[np.isfinite(own)], 1)
        if sum(heights) > DEEPEST or np.mean(uses[cells] > 1) > 1 - MOST_PRISMS:
            return none
    return none if uses.all() else (WallLayers(walls, np.array(heights)), uses > 0)


def _is_layer(heights: np.ndarray) -> bool:
    return bool(np.isfinite(heights).mean() >= MOST_PRISMS and np.median(heights) < THIN)


def _prisms(
    draft: Draft, others: np.ndarray, triangles: np.ndarray, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Climb from some triangles, and yield each level's relative heights and its three cells.

    Each cell lifts one corner of the triangle to its apex. Three make a prism if each lifts
    another corner. From the first level where they do not, the height is infinite.
    """
    points = draft.surface.points
    tops = draft.surface.triangles[triangles]
    edges = draft.surface.lengths[triangles].mean(axis=1)
    rows = np.arange(len(tops))
    is_prism = np.ones(len(tops), bool)
    while True:
        rises = np.full(tops.shape, np.inf)
        passed = []
        for _ in range(3):
            is_prism &= cells >= 0
            own = draft.cells[cells]
            apexes = own[rows, (own[:, :, None] != tops[:, None]).all(axis=2).argmax(axis=1)]
            distances = np.linalg.norm(points[tops] - points[apexes, None], axis=2)
            lifted = distances.argmin(axis=1)
            rises[rows, lifted] = distances[rows, lifted]
            passed.append(cells)
            cells = others[cells, (own == tops[rows, lifted, None]).argmax(axis=1)]
            tops[rows, lifted] = apexes
        is_prism &= np.isfinite(rises).all(axis=1)
        yield np.where(is_prism, rises.mean(axis=1) / edges, np.inf), np.column_stack(passed)
