"""The connected pieces of a part of the boundary."""

import numpy as np

from mcsflow.meshes.facets import components
from mcsflow.meshes.topology import Topology


def connected_pieces(topology: Topology, facets: np.ndarray) -> tuple[int, np.ndarray]:
    """Return how many pieces these owned facets form on all ranks, and the piece of each.

    Facets that share a vertex belong to one piece. Collective.
    """
    own = topology.vertices.numbers[topology.facet_vertices[facets]]
    used, corners = np.unique(np.concatenate(topology.comm.allgather(own)), return_inverse=True)
    edges = corners.reshape(-1, 3)[:, [0, 1, 1, 2]].reshape(-1, 2)
    pieces = components(edges, len(used))
    return len(np.unique(pieces)), pieces[np.searchsorted(used, own[:, 0])]
