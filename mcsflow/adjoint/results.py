"""The flow's fields and totals in the Lagrangian. It is the transpose of `flows/postprocess.py`.

A force is the residual of the momentum equation, tested with a rigid motion on the boundary. At
order 2, the pressure's slopes are that residual tested with inner velocities. So both only change
the test function of the residual.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from mcsflow.adjoint.motion import Motion
from mcsflow.adjoint.rules import with_fixed_rules
from mcsflow.adjoint.samples import add_areas, add_interpolant
from mcsflow.adjoint.solved import Pass
from mcsflow.adjoint.weights import Kind
from mcsflow.common.parallel import largest
from mcsflow.discretisation import kernels
from mcsflow.discretisation.interpolation import marker
from mcsflow.discretisation.second_order import SLOPES, SecondOrder
from mcsflow.flows.flow import pieces_of
from mcsflow.flows.postprocess import has_bubbles, reactions_of
from mcsflow.meshes.cellwise import cell_values
from mcsflow.meshes.topology import Topology
from mcsflow.output.records import BoundaryIntegrals

AREA, FLUX, PRESSURE, LOAD = 0, 1, 2, slice(3, 9)  # the columns of the totals
ROUND_OFF = 1e-13  # of the pressure's weights. Those of its slopes count only above this share.
RIGID_DEGREE = 6  # of the rule by which `facet_fields` interpolates


def on_facets(
    topology: Topology, pieces: Sequence[BoundaryIntegrals], weights: np.ndarray
) -> np.ndarray:
    """The weights of the boundary's pieces on each owned facet. Interior ones have zero."""
    outer = topology.exterior
    carries = {tag: np.isin(outer, facets) for tag, facets in topology.boundaries.items()}
    spread = np.zeros((topology.facets.owned, *weights.shape[1:]))
    for piece, weight in zip(pieces, weights, strict=True):
        is_own = np.all([has == (tag in piece.tags) for tag, has in carries.items()], axis=0)
        spread[outer[is_own]] = weight
    return spread


def add_results(work: Pass) -> tuple[np.ndarray, np.ndarray | None]:
    """Add all results but the dissipation.

    It returns what they add to the residual's test function: unknowns, and any inner velocities.
    """
    dofs = work.dofs
    weights = work.weights
    flow = work.flow
    flow.add_velocity(weights.of(Kind.VELOCITY))
    if (by_unknowns := weights.of(Kind.UNKNOWNS)) is not None:
        flow.by_unknowns += by_unknowns
    by_pressure = np.zeros((len(work.pressure), dofs.samples))
    if (given := weights.of(Kind.PRESSURE)) is not None:
        by_pressure += given
    test = dofs.zeros()
    if (totals := weights.of(Kind.TOTALS)) is not None:
        by_pressure += _add_integrals(work, totals)
        for load in np.unique(totals[totals[:, LOAD].any(axis=1), LOAD], axis=0):
            by_pressure += _add_load(work, load, (totals[:, LOAD] == load).all(axis=1), test)
    if work.linearisation.data.model.is_closed:
        by_pressure += _add_level(work, dofs.comm.allreduce(by_pressure.sum()))
    work.pressure += by_pressure.sum(axis=1)
    if not isinstance(dofs, SecondOrder):
        return test, None
    if has_bubbles(work.linearisation):
        _add_bubbles(work, dofs)
    by_slopes = by_pressure @ SLOPES.T
    if largest(dofs.comm, abs(by_slopes)) <= ROUND_OFF * largest(dofs.comm, abs(by_pressure)):
        return test, None
    by_slopes *= np.sign(dofs.topology.determinants)[:, None]
    return test, -np.einsum("cik,ck->ci", dofs.condensation.tests, by_slopes)


def _add_integrals(work: Pass, totals: np.ndarray) -> np.ndarray | float:
    """Add the areas, the fluxes and the pressure's integrals, and return the pressure's weights."""
    dofs = work.dofs
    topology = dofs.topology
    outer = topology.exterior
    weights = on_facets(topology, pieces_of(work.solved.flow), totals)
    to_flux = kernels.flux_weight() * topology.sense(outer)
    work.flow.by_unknowns[outer, 0] += to_flux * weights[outer, FLUX]
    if not totals[:, [AREA, PRESSURE]].any():
        return 0.0
    pressure = work.solved.flow.pressure
    means = np.zeros(len(weights))
    means[outer] = dofs.boundary_means(pressure)
    add_areas(work.lagrangian, weights[:, AREA] + weights[:, PRESSURE] * means)
    weight = dofs.spaces.on_facets(weights[:, PRESSURE])
    deviation = pressure - dofs.spaces.on_facets(means)
    return _add_of_pressure(work, weight * deviation * fd.ds(degree=4))


def _add_level(work: Pass, total: float) -> np.ndarray | float:
    """A closed domain's pressure has lost its mean. `total` is the sum of its weights."""
    if not total:
        return 0.0
    volume = work.dofs.comm.allreduce(work.dofs.topology.volumes.sum())
    pressure = work.solved.flow.pressure
    degree = 5 if work.dofs.topology.is_curved else 1
    return _add_of_pressure(work, fd.Constant(-total / volume) * pressure * fd.dx(degree=degree))


def _add_of_pressure(work: Pass, functional: ufl.Form) -> np.ndarray:
    pressure = work.solved.flow.pressure
    work.lagrangian.follow(pressure)
    work.lagrangian.add(functional)
    return np.asarray(work.lagrangian.take(pressure))[pressure.cell_node_map().values]


def _add_load(work: Pass, load: np.ndarray, is_loaded: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Add load · (force, torque) on some pieces, by changing the `test` there.

    It returns the pressure's weights.
    """
    dofs = work.dofs
    topology = dofs.topology
    lagrangian = work.lagrangian
    flow = work.solved.flow
    facets = np.flatnonzero(on_facets(topology, pieces_of(flow), is_loaded))
    fields = dofs.facet_fields(facets)
    unknowns = fields.unknowns(load[:3] + np.cross(load[3:], fields.points - topology.centre))
    test[facets] -= unknowns

    arm = fd.SpatialCoordinate(topology.mesh) - fd.Constant(topology.centre)
    rigid = fd.Constant(load[:3]) + ufl.cross(fd.Constant(load[3:]), arm)
    pairs = work.flow.parts[:2], (rigid, dofs.spaces.components(rigid))
    friction = [part for term in work.linearisation.terms for part in term.boundary_work(*pairs)]
    if friction:
        there = marker(topology, facets)
        marked = [part.reconstruct(integrand=there * part.integrand()) for part in friction]
        lagrangian.add(with_fixed_rules(ufl.Form(marked)))

    cells = topology.facet_cell[facets]
    to_flux = kernels.flux_weight() * topology.sense(facets)
    if lagrangian.moves:
        reactions, _ = reactions_of(work.linearisation, work.solved.x)
        reactions = reactions[np.searchsorted(topology.exterior, facets)]
        reactions[:, 0] -= to_flux * cell_values(flow.pressure).mean(axis=1)[cells]
        add_interpolant(lagrangian, rigid, facets, -reactions, RIGID_DEGREE)
    by_means = np.bincount(cells, to_flux * unknowns[:, 0], len(work.pressure))
    return by_means[:, None] / dofs.samples


def _add_bubbles(work: Pass, dofs: SecondOrder) -> None:
    """The velocity has gained the bubbles s with ν a(s, b) = (f, b), and the dissipation (f, s)."""
    lagrangian = work.lagrangian
    data = work.linearisation.data
    force = data.model.force
    if force is None:
        return
    nu = data.nu.means[:, None]
    by_dissipation = work.weights.of(Kind.DISSIPATION) or 0.0
    by_bubbles = by_dissipation * data.load.inner
    if (by_velocity := work.weights.of(Kind.VELOCITY)) is not None:
        by_bubbles += by_velocity[dofs.inner_entries]
    bubbles = dofs.condensation.response(data.load.inner) / nu
    adjoint = dofs.condensation.response(by_bubbles, transpose=True)
    lagrangian.add_derivative(data.nu.mean, -(by_bubbles * bubbles / nu).sum(axis=1))
    if work.motions.condenses:
        work.motions.add_resistance(adjoint, Motion(work.motions, dofs.zeros(), inner=bubbles))
    if lagrangian.reaches(force):
        v = fd.Function(dofs.spaces.velocity)
        v.dat.data_wo[dofs.inner_entries] = adjoint / nu + by_dissipation * bubbles
        lagrangian.add(fd.action(work.linearisation.equations.problem.loads.force_form(force), v))
