"""The chain rule from a run's first level back to what it was made of."""

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from mcsflow.adjoint import samples
from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.refusal import cannot_differentiate
from mcsflow.discretisation.divergence import add_gradient
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.solvers.projection import divergence_free, start_projection
from mcsflow.transport.terms import ScalarTerms


def add_initial_velocity(
    lagrangian: Lagrangian, problem: DiscreteProblem, velocity: Expr, weights: np.ndarray
) -> None:
    """Add Σ weights · the unknowns of the velocity's interpolant, made divergence-free."""
    if not lagrangian.reaches(velocity):
        return
    topology = problem.topology
    facets = topology.facets
    every = np.arange(facets.owned)
    degree = problem.model.quadrature_degree
    projection = start_projection(problem)
    weights = weights.copy()
    add_gradient(topology, -projection.remove_gradient(weights.copy()), weights)
    samples.add_interpolant(lagrangian, velocity, every, weights, degree, interior=True)
    if lagrangian.moves:
        # The projection weighs a facet's change by area² / (the volume of its cells).
        x = problem.dofs.interpolant(velocity, every, degree, interior=True)
        by_log = weights[:, 0] * (divergence_free(problem, x) - x)[:, 0]
        samples.add_areas(lagrangian, 2 * by_log / topology.all_areas, interior=True)
        by_sums = facets.with_halo(-by_log / facets.sums(topology.volumes))
        samples.add_volumes(lagrangian, by_sums[facets.of_cells].sum(axis=1))


def add_initial_scalar(
    lagrangian: Lagrangian, terms: ScalarTerms, initial: Expr, weights: np.ndarray
) -> None:
    """Add Σ weights · the values of the projection of `initial`."""
    if not samples.changes(lagrangian, initial):
        return
    if terms.model.is_limited:
        raise cannot_differentiate(f"the limiter of {terms.model.name!r}", "leave its bounds out")
    space = terms.space
    psi = space.function(np.linalg.solve(space.mass, weights[..., None])[..., 0], "weights")
    lagrangian.add(initial * psi * space.dx(initial))
    if lagrangian.moves:
        projected: fd.Function = space.function(space.projection(initial), "projection")
        lagrangian.add(-projected * psi * space.dx())
