"""Where rays meet a surface, and where a surface meets itself."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData, vtkStaticCellLocator

from mcsflow.meshing.fitting import BATCH, pairs_within
from mcsflow.meshing.triangulation import Triangulation, dots

HEAD_START = 1e-6
"""A ray starts this share of the surface's extent from its origin, to miss the triangles there."""

GRAZING = 1e-9
"""A side at a smaller sine to a triangle lies in its plane, and does not pierce it."""


class Rays:
    """Measures the free way from points on a surface."""

    def __init__(self, surface: Triangulation) -> None:
        points = vtkPoints()
        points.SetData(numpy_to_vtk(surface.points, deep=True))
        cells = vtkCellArray()
        cells.SetData(3, numpy_to_vtkIdTypeArray(surface.triangles.ravel(), deep=True))
        self._data = vtkPolyData()
        self._data.SetPoints(points)
        self._data.SetPolys(cells)
        self._locator = vtkStaticCellLocator()
        self._locator.SetDataSet(self._data)
        self._locator.BuildLocator()
        self._head_start = HEAD_START * surface.extent

    def distances(
        self, origins: np.ndarray, directions: np.ndarray, limits: np.ndarray | float
    ) -> np.ndarray:
        """Return how far each ray goes until it meets a triangle, or else its limit."""
        limits = np.broadcast_to(limits, len(origins))
        starts = origins + self._head_start * directions
        ends = origins + limits[:, None] * directions
        shares = np.ones(len(origins))
        share: Any = reference(0.0)  # VTK writes its results into these four.
        part: Any = reference(0)
        hit, local = [0.0] * 3, [0.0] * 3
        for ray, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            if self._locator.IntersectWithLine(start, end, 0.0, share, hit, local, part):
                shares[ray] = float(share)
        return self._head_start + shares * (limits - self._head_start)


def crossings(surface: Triangulation) -> np.ndarray:
    """Return the pairs of triangles of which one has a side that pierces the other."""
    radii = np.linalg.norm(surface.corners - surface.centres[:, None], axis=2).max(axis=1)
    tree = KDTree(surface.centres)
    low, high = surface.corners.min(axis=1), surface.corners.max(axis=1)
    found = []
    for batch in np.array_split(np.arange(len(radii)), len(radii) // BATCH + 1):
        own, other = pairs_within(tree, surface.centres[batch], 2 * radii[batch])
        own = batch[own]
        # The search round the larger triangle of a pair finds the smaller.
        is_near = (radii[other] <= radii[own]) & (own != other)
        is_near &= ((low[own] <= high[other]) & (low[other] <= high[own])).all(axis=1)
        pairs = np.c_[own, other][is_near]
        found.append(pairs[_pierces(surface, *pairs.T) | _pierces(surface, *pairs.T[::-1])])
    return np.concatenate(found)


def _pierces(surface: Triangulation, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return whether a side of `own` that shares no vertex with `other` passes through it."""
    is_shared = (surface.triangles[own][:, :, None] == surface.triangles[other][:, None]).any(2)
    corners = surface.corners[own]
    heights = dots(corners - surface.centres[other, None], surface.normals[other, None])
    ahead = np.roll(heights, -1, axis=1)
    may = (heights * ahead <= 0) & (abs(heights - ahead) > GRAZING * surface.lengths[own])
    pair, side = np.nonzero(may & ~is_shared & ~np.roll(is_shared, -1, axis=1))
    start, end = corners[pair, side], corners[pair, (side + 1) % 3]
    share = heights[pair, side] / (heights - ahead)[pair, side]
    arms = surface.corners[other[pair]] - (start + share[:, None] * (end - start))[:, None]
    turns = dots(np.cross(arms, np.roll(arms, -1, axis=1)), surface.normals[other[pair], None])
    return np.bincount(pair[(turns >= 0).all(axis=1)], minlength=len(own)) > 0
