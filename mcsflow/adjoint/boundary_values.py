"""The chain rule from the Dirichlet unknowns back to the boundary data."""

import numpy as np

from mcsflow.adjoint import inflow
from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.adjoint.samples import add_interpolant
from mcsflow.adjoint.solved import Pass
from mcsflow.discretisation import kernels
from mcsflow.physics.balance import FINE_RULES, Correction
from mcsflow.problems.conditions import Inflow, Velocity
from mcsflow.problems.model import BoundaryRegion


def changing_regions(work: Pass) -> list[BoundaryRegion]:
    """The regions whose boundary values change with anything that is wanted."""
    lagrangian = work.lagrangian

    def changes(region: BoundaryRegion) -> bool:
        if isinstance(region.condition, Velocity):
            return lagrangian.reaches(region.data)
        return inflow.changes(work, region)

    return [*filter(changes, work.linearisation.data.model.regions_of(Velocity | Inflow))]


def add_boundary_values(work: Pass, weights: np.ndarray) -> None:
    """Add Σ weights · the boundary values. The weights are given on all unknowns. Collective."""
    if not (regions := changing_regions(work)):
        return
    data = work.linearisation.data
    weights = weights.copy()
    correction = data.load.correction
    if correction is not None:
        outer = work.dofs.topology.exterior
        weights[outer, 0] = _through_balance(work.lagrangian, correction, weights[outer, 0])
    for region in regions:
        own = weights[region.facets]
        if isinstance(region.condition, Inflow):
            inflow.add_inflow(work, region, own[:, work.dofs.normal])
            continue
        if correction is not None and correction.is_fine:
            of_flux = own * np.eye(work.dofs.size)[0]
            add_interpolant(work.lagrangian, region.data, region.facets, of_flux, FINE_RULES[0])
            own -= of_flux
        degree = data.model.quadrature_degree
        add_interpolant(work.lagrangian, region.data, region.facets, own, degree)


def _through_balance(
    lagrangian: Lagrangian, correction: Correction, weights: np.ndarray
) -> np.ndarray:
    """The transposed derivative of q − (Σ q) s / Σ s, for the fluxes q and their shares s."""
    if correction.is_leak:
        raise cannot_differentiate(
            "a Velocity that leaks through the facets of a closed, curved wall",
            "give a divergence-free Velocity, or open a boundary",
        )
    topology = lagrangian.topology
    to_flux = kernels.flux_weight() * topology.sense(topology.exterior)
    by_flux = weights / to_flux
    flux, shares = correction.flux, correction.shares
    sums = np.array([flux.sum(), shares.sum(), by_flux @ shares])
    net, whole, weighted = lagrangian.comm.allreduce(sums)
    if not whole:
        return weights
    by_flux -= weighted / whole
    return to_flux * by_flux * (1 - net / whole * np.sign(flux) * (shares > 0))
