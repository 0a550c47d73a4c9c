"""A field's values at any points: each is taken in the cell that holds the point, or is nearest.

One cell is chosen for each point, by a rule that depends on neither the numbering nor the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import numpy as np
from mpi4py import MPI

from mcsflow.common.trees import tree_of
from mcsflow.meshes import quadratic
from mcsflow.meshes.cellwise import barycentric_gradients

REACH = 1.1
"""A cell competes for the points in the ball round its nodes, enlarged by this factor."""

MOST_EXTRAPOLATION = 0.5
"""A cell's polynomial is used down to minus this barycentric coordinate. Beyond that, a point is
outside the mesh."""

BATCH_CELLS = 2048
"""So many cells compete at once, which bounds the memory of their pairs with the points."""

# Cells that share a point are equally near. The one wins whose centre is nearest to a place beside
# the point, in a direction that no mesh has. That distance counts little, but more than round-off.
_ASIDE = np.array([0.1234, 0.0789, 0.0456])
_TIE_WEIGHT = 1e-7


@dataclass(frozen=True, eq=False)
class Located:
    """For each point a cell, the barycentric coordinates in it, and the distance from it.

    The distance is infinite if the point has no cell.
    """

    cells: np.ndarray
    weights: np.ndarray
    distances: np.ndarray

    def values(self, at_nodes: np.ndarray) -> np.ndarray:
        """Evaluate fields that are given as (cells, 4 or 10 nodes, components)."""
        weights = self.weights.clip(-MOST_EXTRAPOLATION)
        weights /= weights.sum(axis=1, keepdims=True)
        shapes = weights if at_nodes.shape[1] == 4 else quadratic.shapes(weights)
        values = np.zeros((len(weights), at_nodes.shape[2]))
        for k, shape in enumerate(shapes.T):  # Node by node takes a tenth of the memory.
            values += shape[:, None] * at_nodes[self.cells, k]
        return values


def values_at(
    comm: MPI.Comm, nodes: np.ndarray, at_nodes: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at this rank's points, and whether each is inside the mesh. Collective.

    Args:
        nodes: the positions of the 4 or 10 nodes of this rank's cells.
        at_nodes: the fields on those cells, as (cells, 4 or 10 nodes, components).
    """
    centres, radii = _balls(nodes)
    low = (centres - radii[:, None]).min(axis=0, initial=np.inf)
    high = (centres + radii[:, None]).max(axis=0, initial=-np.inf)
    anchor = centres[0] if len(centres) else low
    boxes = comm.allgather((low, high, anchor))

    def ask(search: Callable[..., Located], points: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Return the nearest answer of the ranks whose box is `within` a distance of each point."""
        gaps = (np.maximum(low - points, points - high).clip(0) for low, high, _ in boxes)
        asked = [np.flatnonzero(np.linalg.norm(gap, axis=1) <= within) for gap in gaps]
        questions = comm.alltoall([points[rows] for rows in asked])
        best = np.full((len(points), 2 + at_nodes.shape[2]), np.inf)
        answers = best[:0]
        if len(every := np.concatenate(questions)):
            found = search(nodes, every)
            is_inside = found.weights.min(axis=1) >= -MOST_EXTRAPOLATION
            answers = np.column_stack([found.distances, is_inside, found.values(at_nodes)])
        ends = np.cumsum([len(question) for question in questions])
        for rows, answer in zip(asked, comm.alltoall(np.split(answers, ends[:-1])), strict=True):
            is_nearer = answer[:, 0] < best[rows, 0]
            best[rows[is_nearer]] = answer[is_nearer]
        return best

    best = ask(_within_balls, points, np.zeros(len(points)))
    is_far = np.isinf(best[:, 0])
    bounds = np.min([np.linalg.norm(points[is_far] - box[2], axis=1) for box in boxes], axis=0)
    best[is_far] = ask(_by_centres, points[is_far], bounds)
    return best[:, 2:], best[:, 1] > 0


def _balls(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centres = nodes[:, :4].mean(axis=1)
    return centres, REACH * np.linalg.norm(nodes - centres[:, None], axis=2).max(axis=1)


def _within_balls(nodes: np.ndarray, points: np.ndarray) -> Located:
    """Choose among the cells whose balls hold a point, by the distance from their facets."""
    count = len(points)
    best = Located(np.zeros(count, int), np.full((count, 4), 0.25), np.full(count, np.inf))
    tree = tree_of(points)
    for first in range(0, len(nodes), BATCH_CELLS):
        some = nodes[first : first + BATCH_CELLS]
        centres, radii = _balls(some)
        balls = tree.query_ball_point(centres, radii, return_sorted=False)
        cells = np.repeat(np.arange(len(some)), np.fromiter(map(len, balls), int))
        which = np.fromiter(chain.from_iterable(balls), int)
        weights, distances = _barycentric(some, cells, points[which])
        aside = points[which] - centres[cells] + radii[cells, None] * _ASIDE
        distances += _TIE_WEIGHT * np.linalg.norm(aside, axis=1)
        np.minimum.at(best.distances, which, distances)
        wins = distances == best.distances[which]
        best.cells[which[wins]] = first + cells[wins]
        best.weights[which[wins]] = weights[wins]
    return best


def _by_centres(nodes: np.ndarray, points: np.ndarray) -> Located:
    """Give each point the value at the nearest centre of a cell, and count it as outside."""
    centres, radii = _balls(nodes)
    distances, cells = tree_of(centres - radii[:, None] * _ASIDE).query(points)
    return Located(cells, np.full((len(points), 4), -1.0), distances)


def _barycentric(
    nodes: np.ndarray, cells: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coordinates of points[i] in cells[i], and how far it is beyond any facet."""
    gradients = barycentric_gradients(nodes[:, :4])
    heights = 1 / np.linalg.norm(gradients, axis=2)[cells]
    offsets = points - nodes[:, :4].mean(axis=1)[cells]
    weights = 0.25 + np.einsum("pkd,pd->pk", gradients[cells], offsets)
    if nodes.shape[1] > 4:
        # A curved cell reaches less than twice its greatest bulge beyond the straight one.
        bulges = np.linalg.norm(nodes - quadratic.with_midpoints(nodes[:, :4]), axis=2).max(axis=1)
        is_bent = bulges[cells] > _TIE_WEIGHT * heights.min(axis=1)
        near = np.flatnonzero(is_bent & ((-weights * heights).max(axis=1) < 2 * bulges[cells]))
        if len(near):
            weights[near] = quadratic.preimages(nodes[cells[near]], points[near], weights[near])
    return weights, (-weights * heights).max(axis=1).clip(0)
