"""How stretched a mesh's cells are."""

import numpy as np
from mpi4py import MPI

from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.nodes import Nodes

LIMITS = ((2.8, 0.5), (4.2, 0.02), (9.0, 0.0))
"""Pairs of an aspect and a share. A mesh is stretched if for one of them, more than that share of
its vertices have only cells of a greater aspect round them. A lone sliver does not count."""

FEWEST_CELLS = 6  # at a vertex that is to speak for a region


def aspects(corners: np.ndarray) -> np.ndarray:
    """For each facet of each cell, √(Σ|x_i − x_F|²) over the cell's height: 1.22 if regular."""
    a, b, c = corners[:, OPPOSITE].transpose(2, 0, 1, 3)
    spread = sum(_squares(edge) for edge in (b - a, c - a, c - b)) / 3
    normals = np.cross(b - a, c - a)
    determinants = np.einsum("cd,cd->c", normals[:, 0], corners[:, 0] - corners[:, 1])
    return np.sqrt(spread * _squares(normals)) / abs(determinants)[:, None]


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", vectors, vectors)


def is_stretched(vertices: Nodes, cell_aspects: np.ndarray) -> bool:
    """Whether the mesh has regions of stretched cells, by `LIMITS`. Collective."""
    least = vertices.extremes(cell_aspects[:, None], MPI.MIN)[vertices.cell_counts >= FEWEST_CELLS]
    count = vertices.comm.allreduce(len(least))
    return any(vertices.comm.allreduce((least > a).sum()) > share * count for a, share in LIMITS)
