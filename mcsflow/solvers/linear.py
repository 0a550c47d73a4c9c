"""The linear system of a problem, set up and solved."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.garbage import Litter, release_memory
from mcsflow.backend.lifetimes import collect
from mcsflow.backend.petsc import default_options
from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.a_block import ABlock
from mcsflow.physics.linearisation import Equations
from mcsflow.physics.rigid_motions import free_motions
from mcsflow.physics.terms.convection import Convection
from mcsflow.problems.model import Model
from mcsflow.solvers import convection, krylov
from mcsflow.solvers.nullspace import RigidBodyNullSpace, with_pins
from mcsflow.solvers.options import Options
from mcsflow.solvers.saddle import Monolithic, Multigrid

# On stretched cells these cost little beside the sweeps, and save steps.
_STRETCHED = {
    "ksp_orthogonalization_cgs_refinement_type": "refine_always",
    "ksp_gmres_restart": 200,
    "velocity_coarse_mg_levels_ksp_max_it": 16,
}
_ROUNDING = {"velocity_smoother_arithmetic": "single"}


class SaddleSystem:
    """[[A, Bᵀ], [B, 0]] on the unknowns that are not fixed. `fill` makes it ready to be solved.

    If it `refills` as a rule, it keeps what makes that faster. Whether each solve `is_brief`
    bears on the Krylov method.
    """

    def __init__(
        self, model: Model, options: Options, refills: bool, is_brief: bool = False
    ) -> None:
        self.model = model
        self.options = options
        self.comm = model.topology.comm
        self.saddle = (Multigrid if options.is_ours("pc_type") else Monolithic)(model, options)
        self.monitor = krylov.Monitor()
        self.refills = refills
        self.is_brief = is_brief

    def fill(self, block: ABlock, equations: Equations) -> None:
        """Take a new A: the sum of the terms of the equations."""
        saddle = self.saddle
        self.motions = free_motions(self.model, block)
        self.options.suit(block.is_symmetric)
        wind = next((term for term in equations.inertia if isinstance(term, Convection)), None)
        self.has_wind = wind is not None
        # PETSc's work arrays halve the time of GAMG's products, if those are to be redone.
        products = default_options(None, {"mat_product_clear": not self.refills})
        # A refill allocates little, and would only have to fetch its pages again.
        release = collect if saddle.pc else release_memory
        with self.options_inserted(), products:
            fixed = with_pins(self.model.dofs, self.model.fixed, self.motions)
            saddle.fill(block, fixed, equations.viscous.nu, wind)
            release(self.comm)
            self._set_up_iteration()
            self.drift = (
                RigidBodyNullSpace(saddle, self.motions) if self.motions.weights.size else None
            )
        release(self.comm)

    def _set_up_iteration(self) -> None:
        saddle = self.saddle
        cells = self.model.topology.cell_count
        mild = saddle.mild and not self.motions.is_loose and not saddle.is_augmented
        self.recipe = krylov.KrylovConfig.choose(self.options.given, cells, mild, self.is_brief)
        saddle.pc.setOperators(saddle.matrix, saddle.matrix)
        saddle.pc.setFromOptions()
        rounding = _ROUNDING if self.recipe.forgives_rounding else {}
        with default_options(self.options.prefix, rounding):
            saddle.pc.setUp()

    @contextmanager
    def options_inserted(self) -> Iterator[None]:
        defaults = _STRETCHED if self.saddle.is_augmented else {}
        defaults = defaults | (convection.CYCLE if self.has_wind else {})
        with self.options.inserted(), default_options(self.options.prefix, defaults):
            yield

    def krylov_method(self) -> PETSc.KSP:
        """A new one for each solve, so that its many vectors are not held in between."""
        ksp = self.recipe.create(self.comm)
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setFromOptions()
        ksp.setPC(self.saddle.pc)
        ksp.setMonitor(self.monitor)
        return ksp

    @property
    def scale(self) -> np.ndarray:
        """That of the owned unknowns."""
        return self.saddle.block.scale[: self.model.topology.facets.owned]

    def solve(
        self,
        equations: Equations,
        stop: Callable[[], bool],
        start: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray, krylov.Iteration]:
        """x and p, with the fixed unknowns zero. `start` is a guess of the two.

        A tolerance would spoil both guarantees of the methods. So the gradient part of f goes to
        the pressure before the iteration, and x is made divergence-free after it.
        """
        saddle = self.saddle
        (f, g) = equations.right_side(self.saddle.block)
        rtol = self.options.tolerance(equations.load.has_dirichlet_data)
        with self.options_inserted():
            ksp = self.krylov_method()
            if self.drift:
                self.drift.balance(f, equations.factor)
            gradient_part = self.remove_gradient(f)
            b = self.right_side(f, g)
            del f
            Litter.clear(self.comm, self.model.topology.cell_count // self.comm.size)
            solution = b.duplicate()
            guess = None
            if start is not None:
                x = saddle.block.to_scale(start[0])
                p = start[1] - gradient_part
                guess = self._vector(x, p / saddle.pressure_scale)
            iteration = krylov.solve(ksp, self.monitor, b, solution, rtol, stop, guess)
            for spent in (ksp, b):
                spent.destroy()
            x, p = self.unknowns(solution)
            solution.destroy()
            self.project(x, g)
        if self.drift:
            self.drift.remove(x, equations.load)
        return x, p + gradient_part, iteration

    def remove_gradient(self, f: np.ndarray) -> np.ndarray:
        """Take Bᵀ p out of f so that what is left is least, and return p."""
        saddle = self.saddle
        f *= self.scale
        p = saddle.laplacian.remove_gradient(as_vector(self.comm, f, f.shape[1]))
        krylov.check(saddle.laplacian, "The solve for the gradient part of the load")
        f[:] = saddle.block.to_scale(f)
        return saddle.pressure_scale * p.array_r

    def project(self, x: np.ndarray, g: np.ndarray) -> None:
        """Change x by the least that makes B x = g to round-off."""
        saddle = self.saddle
        scaled = self.saddle.block.to_scale(x)
        constraint = as_vector(self.comm, g * saddle.pressure_scale)
        saddle.laplacian.project(as_vector(self.comm, scaled, x.shape[1]), constraint)
        krylov.check(saddle.laplacian, "The projection on divergence-free fields")
        x[:, 0] = scaled[:, 0] * self.scale[:, 0]

    def right_side(self, f: np.ndarray, g: np.ndarray) -> PETSc.Vec:
        """As a vector of the scaled saddle point."""
        return self._vector(f * self.scale, g * self.saddle.pressure_scale)

    def unknowns(self, solution: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """x and p, from a vector of the scaled saddle point."""
        x, p = np.split(solution.array_r, [self.scale.size])
        return x.reshape(self.scale.shape) * self.scale, p * self.saddle.pressure_scale

    def _vector(self, x: np.ndarray, p: np.ndarray) -> PETSc.Vec:
        self.saddle.laplacian.remove_constant(as_vector(self.comm, p))
        vector = self.saddle.matrix.createVecRight()
        vector.array[: x.size] = x.ravel()
        vector.array[x.size :] = p
        return vector
