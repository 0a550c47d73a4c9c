"""Integrals over the boundary: area, flux, pressure, force and torque."""

from collections.abc import Collection

import numpy as np

from mcsflow.meshes.topology import Topology
from mcsflow.methods import kernels
from mcsflow.methods.linears import FacetFields
from mcsflow.output.records import Piece
from mcsflow.preconditioners.compiled import Library


def boundary_pieces(
    topology: Topology,
    library: Library,
    unknowns: np.ndarray,
    pressure: np.ndarray,
    residual: np.ndarray,
) -> tuple[Piece, ...]:
    """The same pieces on all ranks. `residual` is A x + Bᵀ p − f on the exterior facets.

    Force and torque are that residual, tested with the interpolants of the rigid motions.
    """
    facets = topology.exterior
    areas = np.linalg.norm(topology.area_vectors(facets), axis=1)
    forces = -FacetFields(topology, library, facets).corner_forces(residual)
    arms = topology.points[topology.facet_corners[facets]] - topology.centre
    values = np.column_stack(
        [
            areas,
            kernels.flux_weight() * topology.sense(facets) * unknowns[facets, 0],
            areas * pressure[topology.facet_cell[facets]],
            forces.sum(axis=1),
            np.cross(arms, forces).sum(axis=1),
        ]
    )
    tags = list(topology.boundaries)
    carried = np.column_stack([np.isin(facets, group) for group in topology.boundaries.values()])
    patterns, which = np.unique(carried, axis=0, return_inverse=True)
    mine = [
        (tuple(np.flatnonzero(pattern)), values[which.ravel() == i].sum(axis=0))
        for i, pattern in enumerate(patterns)
    ]
    sums: dict[tuple[int, ...], np.ndarray] = {}
    for pattern, share in topology.comm.allreduce(mine):
        sums[pattern] = sums.get(pattern, 0) + share
    centre = tuple(topology.centre.tolist())
    pieces = []
    for pattern in sorted(sums):
        area, flux, pressure_integral, *loads = sums[pattern].tolist()
        own_tags, force, torque = (
            tuple(tags[i] for i in pattern),
            tuple(loads[:3]),
            tuple(loads[3:]),
        )
        pieces.append(Piece(own_tags, area, flux, pressure_integral, force, torque, centre))
    return tuple(pieces)


def touching(pieces: Collection[Piece], tags: Collection[int | str]) -> list[Piece]:
    """The pieces that carry any of `tags`, each once."""
    return [piece for piece in pieces if set(piece.tags) & set(tags)]
