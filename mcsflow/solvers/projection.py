"""The discrete Leray projection, and its transpose, by a solve with the cell Laplacian.

A tolerance would spoil pressure robustness and div u = 0. So the gradient part of a load goes to
the pressure before the iteration, and the velocity is projected after it.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from mcsflow.common.errors import ConvergenceError
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.divergence import divergence_matrix, negative_divergence
from mcsflow.discretisation.matrices import as_vector, divided
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.preconditioners import PressureLaplacian
from mcsflow.solvers.krylov import failure_reason
from mcsflow.solvers.options import Options


@dataclass(frozen=True, eq=False)
class LerayProjection:
    """`laplacian` is B K Bᵀ, for a B with these scales. Every method is collective."""

    laplacian: PressureLaplacian
    scale: np.ndarray
    pressure_scale: np.ndarray

    def remove_gradient(self, f: np.ndarray) -> np.ndarray:
        """Take Bᵀ p out of f so that what is left is least, and return p."""
        f *= self.scale
        p = self.laplacian.remove_gradient(self._vector(f))
        self._check("The solve for the gradient part of the load")
        f[:] = divided(f, self.scale)
        return self.pressure_scale * p.array_r

    def project(self, x: np.ndarray, g: np.ndarray) -> None:
        """Change the fluxes in x by the least that makes B x = g to round-off.

        x must be zero where its scale is.
        """
        scaled = divided(x, self.scale)
        self.laplacian.project(self._vector(scaled), self._vector(g * self.pressure_scale))
        self._check("The projection on divergence-free fields")
        x[:, 0] = scaled[:, 0] * self.scale[:, 0]

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        return as_vector(self.laplacian.B.comm, values)

    def _check(self, what: str) -> None:
        """Raise if the last solve has failed, whatever PETSc says."""
        ksp = self.laplacian.ksp
        excess = self.laplacian.excess
        if not excess <= TUNING.true_residual_slack:
            reason = failure_reason(ksp)
            raise ConvergenceError(
                f"{what} stopped with {reason} after {ksp.its} iterations, {excess:.0e} times "
                "above its tolerance: change the laplacian_* options, improve flat cells, or "
                "lessen the viscosity's contrast.",
                reason,
                ksp.getConvergenceHistory().tolist(),
            )


def start_projection(problem: DiscreteProblem) -> LerayProjection:
    """The projection for a run's first velocity. It keeps the fluxes that are given. Collective."""
    topology = problem.topology
    facets = topology.facets
    scale = problem.dofs.zeros()
    scale[:, 0] = topology.all_areas / facets.sums(topology.volumes) ** 0.5
    scale[problem.dirichlet_mask] = 0
    ones = np.ones_like(topology.volumes)
    B = divergence_matrix(topology, ones, facets.with_halo(scale))
    weights, constant = (as_vector(topology.comm, a) for a in (np.ones(scale.size), ones))
    prefix = Options.prefix + "initial_"
    laplacian = PressureLaplacian(B, weights, constant, problem.model.is_closed, prefix)
    return LerayProjection(laplacian, scale, ones)


def divergence_free(problem: DiscreteProblem, x: np.ndarray) -> np.ndarray:
    """The nearest flow that can be a wind, by the `start_projection`. Collective."""
    change = np.zeros_like(x)
    start_projection(problem).project(change, -negative_divergence(problem.topology, x))
    return x + change
