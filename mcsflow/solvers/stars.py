"""The smoother's patches: which edge stars and vertex stars hold each facet."""

import numpy as np

from mcsflow.meshes.topology import Topology


def patch_labels(topology: Topology, kind: str) -> np.ndarray:
    """For each owned facet, the labels of its patches of the kind "facet", "edge" or "vertex".

    Labels rise along a space-filling curve, so that a sweep finds its rows still in the cache.
    """
    if kind == "facet":
        centres = topology.points[topology.facet_corners].mean(axis=1)
        return (topology.facets.first + _place_on_curve(topology, centres))[:, None]
    vertices = topology.vertices
    places = vertices.first + _place_on_curve(topology, topology.vertex_points[: vertices.owned])
    a, b, c = np.sort(vertices.with_copies(places)[topology.facet_vertices], axis=1).T
    if kind == "vertex":
        return np.column_stack([a, b, c])
    return np.column_stack([a, a, b]) * vertices.count + np.column_stack([b, c, c])


def _place_on_curve(topology: Topology, points: np.ndarray) -> np.ndarray:
    """Each point's place in the Morton order."""
    bits = 20
    grid = ((points - topology.box[0]) / topology.diameter * 2**bits).astype(np.int64)
    code = np.zeros(len(points), np.int64)
    for bit in range(bits):
        code |= ((grid >> bit & 1) @ [1, 2, 4]) << 3 * bit
    return np.argsort(np.argsort(code))
