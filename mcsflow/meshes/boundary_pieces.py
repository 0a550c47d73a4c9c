"""The connected pieces of a part of the boundary."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from mcsflow.meshes.topology import Topology


def connected_pieces(topology: Topology, facets: np.ndarray) -> tuple[int, np.ndarray]:
    """Return how many pieces these owned facets form on all ranks, and the piece of each.

    Facets that share a vertex belong to one piece. Collective.
    """
    comm = topology.comm
    vertices = topology.vertices
    first = sum(comm.allgather(vertices.owned)[: comm.rank])
    numbers = vertices.with_halo(first + np.arange(vertices.owned))
    own = numbers[topology.facet_vertices[facets]]
    used, corners = np.unique(np.concatenate(comm.allgather(own)), return_inverse=True)
    corners = corners.reshape(-1, 3)
    edges = (corners[:, :2].ravel(), corners[:, 1:].ravel())
    graph = scipy.sparse.coo_array((np.ones(len(edges[0])), edges), shape=(len(used), len(used)))
    count, pieces = connected_components(graph, directed=False)
    return count, pieces[np.searchsorted(used, own[:, 0])]
