"""An iterate, how large its residual is, and how small that has to get."""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from mcsflow.discretisation import kernels
from mcsflow.discretisation.matrices import as_vector, divided
from mcsflow.discretisation.operators.a_block import Role
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.linearisation import Linearisation, Residual
from mcsflow.physics.state import State
from mcsflow.solvers.krylov import LEAST_RESIDUAL
from mcsflow.solvers.projection import LerayProjection
from mcsflow.solvers.set_up import SetUp

RELIABLE_RESIDUAL = 2e-14  # of the greatest term: a smaller one is round-off


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state, the equations evaluated there, and their residual."""

    state: State
    linearisation: Linearisation
    residual: Residual

    @classmethod
    def at(cls, equations: FlowEquations, state: State) -> "Iterate":
        linearisation = equations.linearise(state)
        return cls(state, linearisation, linearisation.residual(state))

    def without_gradient(self, projection: LerayProjection) -> "Iterate":
        """The iterate with the pressure that leaves the least residual, whatever it had."""
        state = self.state.copy()
        values = self.residual.values.copy()
        state.pressure -= projection.remove_gradient(values.kinematic)
        return Iterate(state, self.linearisation, replace(self.residual, values=values))


class ResidualNorm:
    """The 2-norm in the scales of a set-up, which depends on no units. Collective."""

    def __init__(self, equations: FlowEquations, set_up: SetUp) -> None:
        self.equations = equations
        self.comm = equations.problem.comm
        outlets = equations.problem.outlets
        scale = set_up.system.scale
        unit = np.zeros_like(scale)
        outlets.add_forces(np.ones(len(outlets)), unit)
        conductance = outlets.fluxes(unit * scale**2)  # of each outlet's own facets
        self.of_unknowns = equations.problem.zeros().like(
            kinematic=scale, pressure=set_up.system.pressure_scale, outlets=conductance**-0.5
        )
        self.of_residuals = self.of_unknowns.copy()
        self.of_residuals.outlets[:] = conductance**0.5
        self.of_residuals.outlets /= 1 + equations.relation.resistance * conductance

    def __call__(self, residual: State) -> float:
        return self.vector(residual, is_residual=True).norm()

    def sizes(self, iterate: Iterate) -> tuple[float, float]:
        """The size of the forces that the flow meets, and the least residual that round-off allows.

        The pressure is not among those forces, so a gradient in the load does not loosen a goal.
        """
        equations = self.equations
        dofs = equations.problem.dofs
        state = iterate.state
        scale = self.of_unknowns.kinematic
        forces = [iterate.residual.internal]
        if equations.load.has_dirichlet_data and not equations.step:
            forces.append(
                iterate.linearisation.internal_forces(equations.load.with_bcs(dofs, None))
            )
        gradient = dofs.facets.sums(abs(state.pressure)) * kernels.flux_weight()
        others = [
            iterate.residual.external * scale,
            gradient * scale[:, 0],
            divided(state.kinematic, scale),
        ]
        squares = [np.vdot(part, part) for part in [f * scale for f in forces] + others]
        sizes = np.sqrt(self.comm.allreduce(np.array(squares)))
        return float(sizes[: len(forces)].max()), float(RELIABLE_RESIDUAL * sizes.max())

    def round_off_of_law(self, iterate: Iterate) -> float:
        """The least residual that double precision can show under a law, ε |diag(A) x|.

        The norm's scales are those of the start, but a plug's viscosity grows far beyond that.
        """
        if iterate.linearisation.law is None:
            return 0.0
        diagonal = iterate.linearisation.block.only(Role.VISCOUS).diagonal()
        state = iterate.state
        return LEAST_RESIDUAL * self(state.like(kinematic=diagonal * state.kinematic))

    def goal(self, iterate: Iterate, rtol: float) -> float:
        """`rtol` times the forces, or what round-off allows."""
        forces, round_off = self.sizes(iterate)
        return max(rtol * forces, round_off)

    def vector(self, state: State, is_residual: bool = False) -> PETSc.Vec:
        """Scaled unknowns, or a scaled residual. Rank 0 has the outlets' entries."""
        if is_residual:
            scaled = state.like(state.values * self.of_residuals.values)
        else:
            scaled = state.like(divided(state.values, self.of_unknowns.values))
        return as_vector(self.comm, scaled.values if self.comm.rank == 0 else scaled.distributed)

    def state(self, vector: PETSc.Vec, is_residual: bool = False) -> State:
        """The inverse of `vector`."""
        scaled = self.of_unknowns.like()
        scaled.values[: vector.local_size] = vector.array_r
        scaled.outlets[:] = self.comm.bcast(scaled.outlets)
        if is_residual:
            return scaled.like(divided(scaled.values, self.of_residuals.values))
        return scaled.like(scaled.values * self.of_unknowns.values)
