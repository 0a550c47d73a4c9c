"""The linear system of a problem, set up and solved."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from mcsflow.common.limits import release_memory
from mcsflow.methods.matrices import as_vector
from mcsflow.methods.operators import ABlock
from mcsflow.preconditioners.base import default_options
from mcsflow.preconditioners.lifetimes import collect
from mcsflow.problems.equations import Equations
from mcsflow.problems.model import Model
from mcsflow.problems.motions import free_motions
from mcsflow.solvers import krylov
from mcsflow.solvers.drift import Drift, with_pins
from mcsflow.solvers.options import Options
from mcsflow.solvers.saddle import Monolithic, Multigrid

# On stretched cells these cost little beside the sweeps, and save steps.
_STRETCHED = {
    "ksp_orthogonalization_cgs_refinement_type": "refine_always",
    "ksp_gmres_restart": 200,
    "velocity_coarse_mg_levels_ksp_max_it": 16,
}


class SaddleSystem:
    """[[A, Bᵀ], [B, 0]] on the unknowns that are not fixed. `fill` makes it ready to be solved."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options, self.comm = model, options, model.topology.comm
        self.saddle = (Multigrid if options.is_ours("pc_type") else Monolithic)(model, options)
        self.monitor = krylov.Monitor()

    def fill(self, block: ABlock, nu: np.ndarray) -> None:
        """Take a new A, whose first term has the given ν."""
        saddle, self.motions = self.saddle, free_motions(self.model, block)
        self.options.suit(block.is_symmetric)
        # PETSc's work arrays halve the time of GAMG's products, if those are to be redone.
        products = default_options(None, {"mat_product_clear": not self.model.has_fields})
        # A refill allocates little, and would only have to fetch its pages again.
        release = collect if saddle.pc else release_memory
        with self._options_inserted(), products:
            saddle.fill(block, with_pins(self.model.topology, self.model.fixed, self.motions), nu)
            release(self.comm)
            saddle.pc.setOperators(saddle.matrix, saddle.matrix)
            saddle.pc.setFromOptions()
            saddle.pc.setUp()
            self.drift = Drift(saddle, self.motions) if self.motions.weights.size else None
        release(self.comm)

    @contextmanager
    def _options_inserted(self) -> Iterator[None]:
        defaults = _STRETCHED if self.saddle.is_augmented else {}
        with self.options.inserted(), default_options(self.options.prefix, defaults):
            yield

    def _krylov_method(self) -> PETSc.KSP:
        """A new one for each solve, so that its many vectors are not held in between."""
        mild = self.saddle.mild and not self.motions.is_loose and not self.saddle.is_augmented
        ksp = krylov.create(
            self.comm, str(self.options.values["ksp_type"]), self.model.topology.cell_count, mild
        )
        ksp.setOptionsPrefix(self.options.prefix)
        ksp.setFromOptions()
        ksp.setPC(self.saddle.pc)
        ksp.setMonitor(self.monitor)
        return ksp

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
        saddle, laplacian = self.saddle, self.saddle.laplacian
        x, g = equations.right_side(saddle.block)
        scale, rtol = saddle.block.scale[: len(x)], self.options.tolerance(equations.load.lifted)
        with self._options_inserted():
            ksp = self._krylov_method()
            if self.drift:
                self.drift.balance(x, equations.factor)
            x *= scale
            velocity = as_vector(self.comm, x, 6)
            constraint = as_vector(self.comm, g * saddle.pressure_scale)
            laplacian.remove_constant(constraint)
            pressure = laplacian.remove_gradient(velocity)
            krylov.check(laplacian, "The solve for the gradient part of the load")
            solution, b = saddle.matrix.createVecs()
            b.array[: x.size], b.array[x.size :] = velocity.array_r, constraint.array_r
            guess = None if start is None else self._guess(*start, pressure)
            iteration = krylov.solve(ksp, self.monitor, b, solution, rtol, stop, guess)
            velocity.array[:] = solution.array_r[: x.size]
            pressure.array[:] += solution.array_r[x.size :]
            for spent in (ksp, b, solution):
                spent.destroy()
            laplacian.project(velocity, constraint)
            krylov.check(laplacian, "The projection on divergence-free fields")
        x *= scale
        if self.drift:
            self.drift.remove(x, equations.load)
        return x, saddle.pressure_scale * pressure.array_r, iteration

    def _guess(self, x: np.ndarray, p: np.ndarray, gradient_part: PETSc.Vec) -> PETSc.Vec:
        saddle, scale = self.saddle, self.saddle.block.scale[: len(x)]
        rest = as_vector(self.comm, p / saddle.pressure_scale - gradient_part.array_r)
        saddle.laplacian.remove_constant(rest)
        guess = saddle.matrix.createVecRight()
        guess.array[: x.size] = np.divide(x, scale, out=np.zeros_like(x), where=scale != 0).ravel()
        guess.array[x.size :] = rest.array_r
        return guess
