"""The smoother's patches: which edge stars and vertex stars hold each facet."""

import numpy as np
from mpi4py import MPI

from mcsflow.common.tuning import TUNING
from mcsflow.meshes.topology import Topology
from mcsflow.solvers.aggregates import aggregates

KINDS = ("edge", "facet", "vertex")


def patch_labels(topology: Topology, kind: str, joined: bool = False) -> np.ndarray:
    """For each owned facet, the labels of its patches of the kind "facet", "edge" or "vertex".

    The kind "auto" has the vertex stars that hold a stretched cell, or else one of the poorest, and
    the edge stars that lie in none of those. If they may be `joined`, the stars of each of
    the `aggregates` form one patch.
    Labels rise along a space-filling curve, so that a sweep finds its rows still in the cache.
    """
    if kind == "facet":
        centres = topology.points[topology.facet_corners].mean(axis=1)
        return (topology.facets.first + _place_on_curve(topology, centres))[:, None]
    vertices = topology.vertices
    places = vertices.first + _place_on_curve(topology, topology.vertex_points[: vertices.owned])
    corners = vertices.with_halo(places)[topology.facet_vertices]
    if kind == "vertex":
        return corners
    first = corners[:, [0, 0, 1]]
    second = corners[:, [1, 2, 2]]
    edges = np.minimum(first, second) * vertices.count + np.maximum(first, second)
    if kind == "edge":
        return edges
    worst = vertices.extremes(topology.worst_aspects[:, None], MPI.MAX)
    stretched = stretched_stars(topology)
    poor = worst > _poor(topology, worst[~stretched[: vertices.owned]])
    large = (stretched | vertices.with_halo(poor))[topology.facet_vertices]
    edges[large[:, [0, 0, 1]] | large[:, [1, 2, 2]]] = -1
    if joined:
        corners = aggregates(topology, places)[topology.facet_vertices]
    stars = np.sort(np.where(large, corners * (vertices.count + 1), -1), axis=1)
    stars[:, 1:][stars[:, 1:] == stars[:, :-1]] = -1
    return np.hstack([stars, edges])


def stretched_stars(topology: Topology) -> np.ndarray:
    """Which of the rank's vertices have a stretched cell. Collective."""
    vertices = topology.vertices
    return vertices.with_halo(vertices.sums(topology.stretched)) > 0


def _poor(topology: Topology, worst: np.ndarray) -> float:
    """The least aspect that only the poorest few vertices exceed, on a grid in steps of 1/8."""
    aspects = np.append(np.arange(TUNING.poor_aspect, TUNING.poor_aspect_limit, 1 / 8), np.inf)
    counts = topology.comm.allreduce(len(worst) - np.searchsorted(np.sort(worst), aspects, "right"))
    return float(aspects[np.argmax(counts <= TUNING.poor_share * topology.vertices.count)])


def _place_on_curve(topology: Topology, points: np.ndarray) -> np.ndarray:
    """Each point's place in the Morton order."""
    bits = 20
    grid = ((points - topology.box[0]) / topology.diameter * 2**bits).astype(np.int64)
    code = np.zeros(len(points), np.int64)
    for bit in range(bits):
        code |= ((grid >> bit & 1) @ [1, 2, 4]) << 3 * bit
    return np.argsort(np.argsort(code))
