"""The one linear solver: J x = b or Jᵀ x = b, for any Jacobian and any right-hand side."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.garbage import collect_if_large, release_memory
from mcsflow.backend.lifetimes import collect
from mcsflow.backend.petsc import default_options
from mcsflow.common.errors import ConvergenceError, InputError
from mcsflow.discretisation.divergence import add_gradient
from mcsflow.discretisation.matrices import as_vector, divided
from mcsflow.discretisation.operators.base import Operator
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.jacobian import Jacobian
from mcsflow.physics.rigid_motions import free_motions
from mcsflow.physics.state import State
from mcsflow.solvers import krylov
from mcsflow.solvers.assembled_system import assembled_system
from mcsflow.solvers.block_preconditioner import block_preconditioner
from mcsflow.solvers.bordered import BorderedSystem, Memory, elimination_in
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.nullspace import RigidBodyNullSpace, with_outlet_friction, with_pins
from mcsflow.solvers.options import Options
from mcsflow.solvers.outlet_coupling import CoupledOperator, Responses
from mcsflow.solvers.set_up import Request, SetUp
from mcsflow.solvers.task import Task


@dataclass(frozen=True, eq=False)
class _Ready:
    """A set-up, what it was made for, and what follows from it.

    Attributes:
        purpose: the entries of A, which outlets have a resistance, and whether solves are inexact.
    """

    set_up: SetUp
    purpose: tuple[list[Operator], list[bool], bool]
    responses: Responses
    nullspace: RigidBodyNullSpace | None


class SaddlePointSolver:
    """A Krylov method on the scaled saddle point, which keeps its preconditioner. Collective."""

    def __init__(self, problem: DiscreteProblem, options: Options) -> None:
        self.problem = problem
        self.options = options
        self.comm = problem.comm
        self._ready: _Ready | None = None
        self._memory: Memory | None = None

    @property
    def is_ready(self) -> bool:
        return self._ready is not None

    @property
    def _last(self) -> _Ready:
        assert self._ready is not None, "Nothing has been set up."
        return self._ready

    @property
    def set_up(self) -> SetUp:
        """The present preconditioner, with its scales, its projection and its configuration."""
        return self._last.set_up

    @property
    def nullspace(self) -> RigidBodyNullSpace | None:
        """The rigid motions that the present matrix leaves free, if there are any."""
        return self._last.nullspace

    def solve(
        self,
        jacobian: Jacobian,
        rhs: State,
        rtol: float,
        task: Task,
        *,
        transpose: bool = False,
        guess: State | None = None,
    ) -> tuple[State, Convergence]:
        """Solve until the residual is `rtol` times that of zero. `rhs` and `guess` are overwritten.

        At any tolerance, the continuity equation holds to round-off, and a gradient in the load
        changes only the pressure. The solution has none of the rigid motions that are free.
        """
        jacobian = jacobian.T if transpose else jacobian
        self.prepare(jacobian, task)
        projection = self.set_up.projection
        g = rhs.pressure.copy()
        with task.phase("solve"), self._guarded():
            if self.nullspace:
                rhs.kinematic += self.nullspace.balancing_force(rhs.kinematic)
            self._augment(jacobian, rhs)
            gradient_part = projection.remove_gradient(rhs.kinematic)
            if guess is not None:
                guess.pressure -= gradient_part
            collect_if_large(self.comm, self.problem.topology.cell_count // self.comm.size)
            solution, convergence = self._iterate(jacobian, rhs, rtol, task, guess)
            projection.project(solution.kinematic, g)
            solution.pressure += gradient_part
            if self.nullspace:
                self.nullspace.remove(solution.kinematic)
        return solution, convergence

    def correct(
        self,
        jacobian: Jacobian,
        rhs: State,
        rtol: float,
        task: Task,
        max_iterations: int | None,
        enough: float = 0.0,
    ) -> tuple[State, Convergence]:
        """The Krylov solve alone, with the present preconditioner, which may be that of another A.

        It is for an outer iteration, which removes the gradient once and projects at its end.
        At `max_iterations` it fails, unless it has lowered the residual by the factor `enough`.
        """
        rhs = rhs.copy()
        with self._guarded():
            self._augment(jacobian, rhs)
            return self._iterate(jacobian, rhs, rtol, task, None, max_iterations, enough)

    def prepare(self, jacobian: Jacobian, task: Task, inexact: bool = False) -> None:
        """Build the preconditioner for a matrix, unless the present one is already that.

        `inexact` says that the solves will be short ones, of `correct`.
        """
        jacobian = jacobian.without_response()
        purpose = (jacobian.block.entries, [bool(R) for R in jacobian.resistances], inexact)
        previous = self._ready.set_up if self._ready else None
        if previous and self._last.purpose == purpose:
            return
        self._ready = None  # A set-up that fails half way leaves nothing to go on with.
        self._memory = None
        # An update allocates little, and would only have to fetch its pages again.
        release = collect if previous else release_memory
        # PETSc's work arrays halve the time of GAMG's products, if those are to be redone.
        products = {"mat_product_clear": jacobian.is_fixed and not inexact}
        with task.phase("set-up", quiet=inexact):
            collect(self.comm)
            problem = self.problem
            motions = free_motions(problem, jacobian.block, jacobian.resistances)
            if motions.needs_outlets:
                jacobian = with_outlet_friction(jacobian)
            fixed = with_pins(problem.dofs, problem.dirichlet_mask, motions)
            build = block_preconditioner if self.options.is_ours("pc_type") else assembled_system
            with self.options.inserted(), default_options(None, products):
                set_up = build(
                    Request(jacobian, fixed, motions.is_loose, inexact, self.options, previous)
                )
                del previous
                release(self.comm)
                set_up.pc.setOperators(set_up.matrix, set_up.matrix)
                set_up.pc.setFromOptions()
                set_up.pc.setUp()
                krylov.check_factorisation(set_up.pc)
                nullspace = None
                if motions.weights.size:
                    nullspace = RigidBodyNullSpace(problem, motions, set_up.projection)
                self._ready = _Ready(set_up, purpose, Responses(problem, set_up), nullspace)
            release(self.comm)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Insert the options. After an error that is not ours, PETSc's objects may be locked."""
        try:
            with self.options.inserted():
                yield
        except (ConvergenceError, InputError):
            raise
        except BaseException:
            self._ready = None
            raise

    def _augment(self, jacobian: Jacobian, rhs: State) -> None:
        """A has gained Bᵀ (γ/|T|) B, so f gains Bᵀ (γ/|T|) g."""
        topology = self.problem.topology
        weights = jacobian.factor * self.set_up.gamma / topology.volumes
        add_gradient(topology, weights * rhs.pressure, rhs.kinematic)

    def _iterate(
        self,
        jacobian: Jacobian,
        rhs: State,
        rtol: float,
        task: Task,
        guess: State | None,
        max_iterations: int | None = None,
        enough: float = 0.0,
    ) -> tuple[State, Convergence]:
        """Scale the system, eliminate the outlets, run the Krylov method, and undo the first two.

        Dividing the momentum equation by the Jacobian's factor leaves the A of its block, with
        all pressures and resistances over that factor. With P = −R P′ for its own pressures P′,
        the transposed system has the form of the plain one.
        """
        set_up = self.set_up
        system = set_up.system
        responses = self._last.responses
        factor = jacobian.factor
        R = jacobian.resistances
        to_plain = -R if jacobian.is_transposed else np.ones_like(R)
        config = set_up.config
        # The cycle of eliminated unknowns is not linear, and no guess is known for them.
        is_flexible = config.krylov.method == "fgmres" and guess is None
        border = elimination_in(jacobian) if is_flexible else None
        K = system.matrix_for((jacobian.without_response() if border else jacobian).block)
        coupled = CoupledOperator(K, responses, R / factor, config.report)
        offset = coupled.offset(rhs.pressure, to_plain * rhs.outlets / factor)

        rhs.kinematic *= system.scale
        rhs.kinematic /= factor
        rhs.pressure *= system.pressure_scale
        b = self._vector(rhs)
        coupled.subtract_offset(offset, b)
        start = None
        if guess is not None:
            pressures = to_plain * guess.outlets / factor
            guess.kinematic[:] = divided(guess.kinematic, system.scale)
            guess.pressure[:] = guess.pressure / factor + pressures @ responses.H
            guess.pressure /= system.pressure_scale
            guess.distributed[:] += pressures @ responses.Y
            start = self._vector(guess)

        solution = rhs.like()
        z = as_vector(self.comm, solution.distributed)
        set_up.pc.setOperators(coupled.as_matrix(), set_up.matrix)
        level = logging.DEBUG if config.regime.inexact else task.level

        def iterate(pc: PETSc.PC, load: PETSc.Vec, x: PETSc.Vec) -> Convergence:
            # Each solve has a KSP of its own, so that its many vectors are not held in between.
            ksp = krylov.create(config.krylov, pc, max_iterations)
            try:
                return krylov.solve(ksp, load, x, rtol, start, task.interrupted, level, enough)
            finally:
                task.count(ksp.its)
                ksp.destroy()
                set_up.pc.setOperators(set_up.matrix, set_up.matrix)

        if border is None:
            convergence = iterate(set_up.pc, b, z)
        else:
            bordered = BorderedSystem(coupled, set_up, border, self._memory)
            self._memory = bordered.memory
            convergence = bordered.solve(iterate, b, z, offset)

        pressures = coupled.recover(offset, z)
        solution.kinematic *= system.scale
        solution.pressure *= system.pressure_scale
        solution.pressure[:] = factor * (solution.pressure - pressures @ responses.H)
        without_resistance = rhs.outlets - self.problem.outlets.fluxes(solution.kinematic)
        solution.outlets[:] = np.divide(
            factor * pressures, to_plain, out=without_resistance, where=to_plain != 0
        )
        return solution, convergence

    def _vector(self, scaled: State) -> PETSc.Vec:
        """The state's memory as a vector of the saddle point, without a free pressure level."""
        self.set_up.projection.laplacian.remove_constant(as_vector(self.comm, scaled.pressure))
        return as_vector(self.comm, scaled.distributed)
