"""How stretched, or anisotropic, a mesh's cells are, and which are too much so."""

from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from mcsflow.common.parallel import largest
from mcsflow.meshes import cellwise
from mcsflow.meshes.channels import Channel, channel
from mcsflow.meshes.checks import EDGES
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.nodes import Nodes

if TYPE_CHECKING:
    from mcsflow.meshes.topology import Topology

LIMITS = ((2.8, 0.5), (4.2, 0.02), (9.0, 0.0))
"""Pairs of an aspect ratio and a share. A mesh has stretched regions if, for one pair, more than
that share of its vertices have only cells of a greater aspect ratio round them. The paper's meshes
and ordinary unstructured ones stay below all three."""

FEWEST_CELLS = 6
"""A vertex counts only if it has this many cells, so that a lone sliver at a corner does not."""

REGULAR = 3.0
"""Up to this stretch the paper's methods are right in any channel."""

MODERATE = 4.2
"""Up to this stretch they are right in a wide one, even if a viscosity or a drag narrows it."""

MOST_IN_WALL_LAYER = 8.0
"""Up to this stretch they are right in the wall layer of a wide channel."""

WALL_LAYER_DEPTH = 1.0
"""A cell is in a wall layer if it is within so many of its own lengths of the boundary."""

MOST_CONFINEMENT = 0.15
"""MCS without penalties lets about 0.12 (a² − REGULAR²) (h / width)² too much through a channel of
cells of the stretch a and the thickness h. This bound on that product keeps the excess at 2%."""

ELONGATION_FACTOR = 0.8
"""This factor makes the elongation match the aspect ratio on a mesh of stretched boxes."""


def aspects(corners: np.ndarray) -> np.ndarray:
    """Return the aspect ratio of each cell T over each of its facets F. It is 1.22 if regular.

    It is √(Σ|x_i − x_F|²) / h, with the facet's corners x_i, its centre x_F, and h = 3|T|/|F|.
    """
    a, b, c = corners[:, OPPOSITE].transpose(2, 0, 1, 3)
    spread = sum(_squares(edge) for edge in (b - a, c - a, c - b)) / 3
    normals = np.cross(b - a, c - a)
    determinants = np.einsum("cd,cd->c", normals[:, 0], corners[:, 0] - corners[:, 1])
    return np.sqrt(spread * _squares(normals)) / abs(determinants)[:, None]


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...d,...d->...", vectors, vectors)


def stretched_cells(topology: "Topology") -> np.ndarray:
    """Return which owned cells are too stretched for the paper's methods. Collective."""
    vertices = topology.vertices
    exterior = topology.exterior
    of_stars = star_aspects(vertices, topology.worst_aspects)
    shared = vertices.with_halo(of_stars)[vertices.of_cells].max(axis=1)
    cells = topology.facet_cell[exterior]
    of_sides = aspects(topology.points[topology.corners[cells]])
    of_walls = np.minimum(of_sides[range(len(cells)), topology.facet_side[exterior]], shared[cells])
    if not has_stretched_regions(topology.comm, of_stars, of_walls):
        return np.zeros(len(shared), bool)

    ends = np.bincount(topology.facet_vertices[exterior].ravel(), minlength=vertices.total)
    gradients = cellwise.barycentric_gradients(topology.points[topology.corners])
    stretches = topology.stretches.max(axis=1)
    inside = is_stretched(
        np.minimum(stretches, shared),
        cellwise.thicknesses(gradients),
        channel(vertices, gradients, topology.volumes, vertices.summed(ends) > 0),
    )
    # At the rim of a region the stretch is underrated, since the stars there are mixed.
    touches = vertices.with_halo(vertices.sums(inside))[vertices.of_cells].any(axis=1)
    return touches & (stretches > REGULAR)


def star_aspects(vertices: Nodes, cell_aspects: np.ndarray) -> np.ndarray:
    """Return the least aspect ratio of the cells round each owned vertex, or 0. Collective.

    It is large in a region or a layer of stretched cells, and not beside a lone one.
    """
    least = vertices.extremes(cell_aspects[:, None], MPI.MIN)
    return np.where(vertices.cell_counts >= FEWEST_CELLS, least, 0)


def has_stretched_regions(comm: MPI.Comm, of_stars: np.ndarray, of_walls: np.ndarray) -> bool:
    """Return whether the stars exceed the `LIMITS`, or may form a bottleneck. Collective.

    A bottleneck, however small, has cells that lie flat on the boundary. `of_walls` are the aspect
    ratios over the exterior facets.
    """
    if largest(comm, of_walls) > MODERATE:
        return True
    count = comm.allreduce(np.count_nonzero(of_stars))
    return any(comm.allreduce((of_stars > a).sum()) > share * count for a, share in LIMITS)


def is_stretched(stretches: np.ndarray, thicknesses: np.ndarray, around: Channel) -> np.ndarray:
    """Return which cells of these stretches are beyond the paper's methods."""
    in_wall_layer = around.distances < WALL_LAYER_DEPTH * stretches * thicknesses
    most = np.where(in_wall_layer, MOST_IN_WALL_LAYER, MODERATE)
    excess = (stretches**2 - REGULAR**2) * thicknesses**2
    return (stretches > most) | (excess > MOST_CONFINEMENT * around.widths**2)


def elongations(vertices: Nodes, corners: np.ndarray) -> np.ndarray:
    """Return the part of each cell's aspect ratio that is anisotropy. Collective.

    A sliver is flat on its own. A stretched cell is aligned with the other cells round its
    vertices, or has a very short edge. So the elongation is

        ELONGATION_FACTOR · max(longest / (2 · shortest edge), min over vertices √(λ_max / λ_min))

    where λ are the eigenvalues of the sum, over the vertex's star, of the cells' covariance
    matrices, each scaled to the trace 1.
    """
    ratios = vertices.with_halo(eigenvalue_ratios(star_shapes(vertices, corners)))
    return elongations_among(corners, ratios[vertices.of_cells])


def cell_shapes(corners: np.ndarray) -> np.ndarray:
    """Return each cell's covariance matrix, scaled to the trace 1."""
    arms = corners - corners.mean(axis=1, keepdims=True)
    return np.einsum("cad,cae->cde", arms, arms) / _squares(arms).sum(axis=1)[:, None, None]


def star_shapes(vertices: Nodes, corners: np.ndarray) -> np.ndarray:
    """Return the sum of the `cell_shapes` round each owned vertex. Collective."""
    entries = cell_shapes(corners).reshape(-1, 9).T
    return np.column_stack([vertices.sums(entry) for entry in entries]).reshape(-1, 3, 3)


def eigenvalue_ratios(shapes: np.ndarray) -> np.ndarray:
    least, _, greatest = np.linalg.eigvalsh(shapes).T
    return greatest / np.maximum(least, 1e-15 * greatest)


def elongations_among(corners: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the `elongations` of cells whose four stars have these `eigenvalue_ratios`."""
    edges = np.stack([_squares(corners[:, i] - corners[:, j]) for i, j in EDGES])
    of_edges = edges.max(axis=0) / edges.min(axis=0)
    return ELONGATION_FACTOR * np.sqrt(np.maximum(of_edges / 4, ratios.min(axis=1)))
