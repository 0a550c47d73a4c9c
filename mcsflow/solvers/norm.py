"""How large a residual is, and how small it has to get."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from mcsflow.discretisation import kernels
from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.a_block import divided
from mcsflow.physics.equations import Linearisation, State
from mcsflow.solvers.lagging import LaggedSolver

ROUND_OFF = 2e-14  # of the greatest term: the least residual that can be relied on


class Norm:
    """The measure of residuals, and the scales of unknowns, by a system's present fill."""

    def __init__(self, corrector: LaggedSolver) -> None:
        system = corrector.system
        self.momentum = corrector.momentum
        self.comm = system.comm
        outlets = self.momentum.outlets
        unit = np.zeros_like(system.scale)
        outlets.add_loads(np.ones(len(outlets)), unit)
        own = -outlets.fluxes(unit * system.scale**2)  # the conductance of the outlets' own facets
        self.of_unknowns = State(system.scale, system.saddle.pressure_scale, own**-0.5)
        weights = own**0.5 / (1 + self.momentum.relation.resistance * own)
        self.of_residuals = replace(self.of_unknowns, outlets=weights)

    def __call__(self, residual: State) -> float:
        return self.vector(residual, is_residual=True).norm()

    def goal(self, point: Linearisation, rtol: float) -> float:
        """`rtol` times the size of the forces that the flow meets, or what round-off allows.

        The pressure is not among those, so a gradient in the load does not loosen the goal.
        """
        momentum = self.momentum
        scale = self.of_unknowns.x
        forces = [point.resistance]
        if momentum.load.has_dirichlet_data and not momentum.step:
            forces.append(point.block.product(momentum.load.lift(momentum.topology, 0 * scale)))
        gradient = momentum.topology.facets.sums(abs(point.state.p)) * kernels.flux_weight()
        others = [point.forces * scale, gradient * scale[:, 0], divided(point.state.x, scale)]
        squares = [np.vdot(part, part) for part in [f * scale for f in forces] + others]
        sizes = np.sqrt(self.comm.allreduce(np.array(squares)))
        return float(max(rtol * sizes[: len(forces)].max(), ROUND_OFF * sizes.max()))

    def vector(self, state: State, is_residual: bool = False) -> PETSc.Vec:
        """Scaled unknowns, or a scaled residual. Rank 0 has the outlets' entries."""
        scales = self.of_residuals if is_residual else self.of_unknowns
        x, p, outlets = map(np.multiply if is_residual else divided, state, scales)
        own = outlets if self.comm.rank == 0 else outlets[:0]
        return as_vector(self.comm, np.concatenate([x.ravel(), p, own]))

    def state(self, vector: PETSc.Vec, is_residual: bool = False) -> State:
        """The inverse of `vector`."""
        scales = self.of_residuals if is_residual else self.of_unknowns
        x, p, outlets = np.split(vector.array_r, np.cumsum([scales.x.size, scales.p.size]))
        parts = x.reshape(scales.x.shape), p, self.comm.bcast(outlets)
        return State(*map(divided if is_residual else np.multiply, parts, scales))
