"""Integrals over the boundary: area, flux, pressure, force and torque."""

from collections.abc import Collection, Sequence

import firedrake as fd
import numpy as np
import ufl

from mcsflow.backend.internals import assembler_of
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.meshes.topology import Topology
from mcsflow.output.records import BoundaryIntegrals
from mcsflow.physics.term import Term


def facet_loads(dofs: FacetDofs, residual: np.ndarray) -> np.ndarray:
    """The force and the torque on each exterior facet, where `residual` is A x + Bᵀ p − f.

    They are that residual, tested with the interpolants of the rigid motions. It has lost what
    terms on the boundary pass on to it, which is `boundary_friction`.
    """
    fields = dofs.facet_fields(dofs.topology.exterior)
    forces = -fields.corner_forces(residual)
    arms = fields.points - dofs.topology.centre
    return np.hstack([forces.sum(axis=1), np.cross(arms, forces).sum(axis=1)])


def boundary_pieces(
    dofs: FacetDofs, unknowns: np.ndarray, pressure: fd.Function, loads: np.ndarray
) -> tuple[BoundaryIntegrals, ...]:
    """The integrals for each set of tags, on all ranks.

    `loads` has the force and the torque on each exterior facet.
    """
    topology = dofs.topology
    facets = topology.exterior
    areas = topology.areas(facets)
    fluxes = kernels.flux_weight() * topology.sense(facets) * unknowns[facets, 0]
    values = np.column_stack([areas, fluxes, areas * dofs.boundary_means(pressure), loads])
    centre = tuple(topology.centre.tolist())
    pieces = []
    for tags, sums in sums_by_tags(topology, values).items():
        area, flux, pressure_integral, *rest = sums.tolist()
        force = tuple(rest[:3])
        torque = tuple(rest[3:])
        pieces.append(BoundaryIntegrals(tags, area, flux, pressure_integral, force, torque, centre))
    return tuple(pieces)


def sums_by_tags(topology: Topology, values: np.ndarray) -> dict[tuple[int | str, ...], np.ndarray]:
    """For each set of tags, the sum of its exterior facets' rows. Collective."""
    if not topology.boundaries:
        return {}
    tags = list(topology.boundaries)
    groups = topology.boundaries.values()
    carried = np.column_stack([np.isin(topology.exterior, group) for group in groups])
    patterns, which = np.unique(carried, axis=0, return_inverse=True)
    mine = [
        (tuple(np.flatnonzero(pattern)), values[which.ravel() == i].sum(axis=0))
        for i, pattern in enumerate(patterns)
    ]
    sums: dict[tuple[int, ...], np.ndarray] = {}
    for pattern, share in topology.comm.allreduce(mine):
        sums[pattern] = sums.get(pattern, 0) + share
    return {tuple(tags[i] for i in pattern): sums[pattern] for pattern in sorted(sums)}


def boundary_friction(dofs: FacetDofs, terms: Sequence[Term], state: fd.Function) -> np.ndarray:
    """The force and the torque of the terms' integrals over each exterior facet."""
    topology = dofs.topology
    mesh = dofs.topology.mesh
    spaces = dofs.spaces
    loads = np.zeros((len(topology.exterior), 6))
    shift, spin, centre = (fd.Constant(topology.centre) for _ in range(3))
    motion = shift + ufl.cross(spin, fd.SpatialCoordinate(mesh) - centre)
    pairs = state.subfunctions[:2], (motion, spaces.components(motion))
    mark = fd.TestFunction(topology.facets.space)
    integrals = [integral for term in terms for integral in term.boundary_work(*pairs)]
    if not integrals:
        return loads
    form = ufl.Form([part.reconstruct(integrand=mark * part.integrand()) for part in integrals])
    assemble = assembler_of(form)
    for i, unit in enumerate(np.eye(6)):
        shift.assign(unit[:3])
        spin.assign(unit[3:])
        loads[:, i] = assemble().dat.data_ro[topology.exterior]
    return loads


def touching(
    pieces: Collection[BoundaryIntegrals], tags: Collection[int | str]
) -> list[BoundaryIntegrals]:
    """The pieces that carry any of `tags`, each once."""
    return [piece for piece in pieces if set(piece.tags) & set(tags)]
