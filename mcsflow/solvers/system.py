"""The scaled saddle point system, its preconditioner and its solution."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from mcsflow.common.limits import release_memory
from mcsflow.methods.matrices import as_vector
from mcsflow.methods.operators import ABlock, divergence
from mcsflow.preconditioners import BlockTriangular, PressureLaplacian
from mcsflow.preconditioners.base import default_options
from mcsflow.preconditioners.laplacian import pin_first_row
from mcsflow.problems.model import Model
from mcsflow.problems.motions import check_rigid_motions
from mcsflow.solvers import krylov, scaling
from mcsflow.solvers.cycle import auxiliary_problem, cycle_for
from mcsflow.solvers.options import Options
from mcsflow.solvers.permeability import darcy_weights


class SaddleSystem:
    """[[A, Bᵀ], [B, 0]] on the unknowns that are not fixed. `fill` makes it ready to be solved."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options, self.comm = model, options, model.topology.comm
        self.monitor = krylov.Monitor()
        self.ksp, self.pc = PETSc.KSP(), PETSc.PC()
        self.laplacians: dict[str, PressureLaplacian] = {}
        self.kind: tuple[bool, bool] | None = None
        self.made_for = np.empty(0)  # the stiffness at which GAMG chose its aggregates

    def fill(self, block: ABlock, nu: np.ndarray) -> None:
        """Take a new A, whose first term has the given ν.

        The patches and their layout are kept. So are GAMG's aggregates, as long as the stiffness
        differs but mildly from the one that they were made for.
        """
        topology, options = self.model.topology, self.options
        drifts = check_rigid_motions(block, self.model.fixed)
        stiffness = scaling.stiffness(block, nu)
        self.mild = scaling.common_level(self.comm, stiffness) is not None
        kind = (self.mild, block.is_symmetric)
        level = (
            scaling.common_level(self.comm, stiffness / self.made_for)
            if kind == self.kind
            else None
        )
        if level is None:
            self.kind, self.made_for, self.laplacians = kind, stiffness, {}
        stiffness = self.made_for if level is None else level * self.made_for
        self.pressure_scale = np.sqrt(stiffness / topology.volumes)
        self.block = scaling.with_unit_diagonal(block, self.model.fixed)
        self.scale = self.block.scale[: topology.facets.owned]
        self.B = divergence(topology, self.pressure_scale, self.block.scale)

        options.suit(block.is_symmetric)
        # PETSc's work arrays halve the time of GAMG's products, if those are to be redone.
        products = default_options(None, {"mat_product_clear": not self.model.has_fields})
        with options.inserted(), products:
            self.ksp.destroy()
            method = str(options.values["ksp_type"])
            plain = self.mild and not drifts
            self.ksp = krylov.create(self.comm, method, topology.cell_count, plain)
            self.ksp.setOptionsPrefix(options.prefix)
            if options.is_ours("pc_type"):
                self._set_up_multigrid(
                    None if stiffness is nu else nu / stiffness, level is not None
                )
            else:
                self._set_up_monolithic()
            release_memory(self.comm)
            self.ksp.setFromOptions()
            self.ksp.setMonitor(self.monitor)
            self.ksp.pc.setUp()
        release_memory(self.comm)

    def _laplacian(self, name: str, weights: np.ndarray | float) -> PressureLaplacian:
        diagonal, constant = self.B.createVecs()
        diagonal.array[::6] = weights
        constant.array[:] = 1 / self.pressure_scale
        if name in self.laplacians:
            self.laplacians[name].refill(self.B, diagonal)
        else:
            prefix, threshold = self.options.prefix + "laplacian_", scaling.threshold(self.mild)
            self.laplacians[name] = PressureLaplacian(
                self.B, diagonal, constant, self.model.is_closed, prefix, threshold
            )
        return self.laplacians[name]

    def _set_up_multigrid(self, inverse_mass: np.ndarray | None, aggregates: bool) -> None:
        if self.pc:
            self.cycle.refill(*auxiliary_problem(self.block), aggregates)
        else:
            self.cycle = cycle_for(self.block)
        self.cycle.threshold = scaling.threshold(self.mild)
        coarse = self.cycle.coarse_solver(self.options.prefix + "velocity_")
        darcy = self._laplacian("darcy", darcy_weights(self.block, self.cycle.embedding, coarse))
        # Darcy's weights would let the projection strain a stiff inclusion that moves freely.
        self.laplacian = darcy if self.mild else self._laplacian("plain", 1.0)

        ours = self.options.is_ours("velocity_pc_type")
        if not self.pc:
            mass = (1 + self.options.grad_div) / 2
            self.saddle = BlockTriangular(self.cycle if ours else None, darcy, mass)
            self.saddle.install(self.pc.create(self.comm)).setOptionsPrefix(self.options.prefix)
        self.saddle.laplacian = darcy
        self.saddle.inverse_mass = (
            None if inverse_mass is None else as_vector(self.comm, inverse_mass)
        )
        A = self.block.as_matrix() if ours else self.block.assemble()
        blocks = [[A, PETSc.Mat().createTranspose(self.B)], [self.B, None]]
        self.ksp.setPC(self.pc)
        self.ksp.setOperators(PETSc.Mat().createNest(blocks, comm=self.comm))

    def _set_up_monolithic(self) -> None:
        """One assembled matrix, for a preconditioner of PETSc's."""
        self.laplacian = self._laplacian("plain", 1.0)
        pressures = self.B.getSizes()[0]
        corner = PETSc.Mat().createAIJ((pressures, pressures), nnz=1, comm=self.comm)
        corner.setDiagonal(corner.createVecLeft())
        if self.model.is_closed:
            pin_first_row(corner)
        blocks = [[self.block.assemble(), self.B.transpose(PETSc.Mat())], [self.B, corner]]
        nested = PETSc.Mat().createNest(blocks, comm=self.comm)
        matrix = nested.convert("aij", PETSc.Mat())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.block.is_symmetric)
        self.ksp.setOperators(matrix)
        if self.options.values["pc_type"] == "fieldsplit":
            self.ksp.pc.setType("fieldsplit")
            self.ksp.pc.setFieldSplitIS(*zip("01", nested.getNestISs()[0], strict=True))

    def solve(
        self,
        x: np.ndarray,
        g: np.ndarray,
        rtol: float,
        stop: Callable[[], bool],
        start: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, krylov.Iteration]:
        """Solve A x + Bᵀ p = f and B x = g, with the fixed unknowns zero, and return p.

        x comes in as f, and `start` is a guess of x and p. A tolerance would spoil both guarantees
        of the methods. So the gradient part of f goes to the pressure before the iteration, and x
        is made divergence-free after it.
        """
        x *= self.scale
        velocity = as_vector(self.comm, x, 6)
        constraint = as_vector(self.comm, g * self.pressure_scale)
        self.laplacian.remove_constant(constraint)
        with self.options.inserted():
            pressure = self.laplacian.remove_gradient(velocity)
            krylov.check(self.laplacian.ksp, "The solve for the gradient part of the load")
            solution, b = self.ksp.getOperators()[0].createVecs()
            b.array[: x.size], b.array[x.size :] = velocity.array_r, constraint.array_r
            guess = None if start is None else self._guess(*start, pressure)
            iteration = krylov.solve(self.ksp, self.monitor, b, solution, rtol, stop, guess)
            velocity.array[:] = solution.array_r[: x.size]
            pressure.array[:] += solution.array_r[x.size :]
            b.destroy()
            solution.destroy()
            self.laplacian.project(velocity, constraint)
            krylov.check(self.laplacian.ksp, "The projection on divergence-free fields")
        x *= self.scale
        return self.pressure_scale * pressure.array_r, iteration

    def _guess(self, x: np.ndarray, p: np.ndarray, gradient_part: PETSc.Vec) -> PETSc.Vec:
        rest = as_vector(self.comm, p / self.pressure_scale - gradient_part.array_r)
        self.laplacian.remove_constant(rest)
        scaled = np.divide(x, self.scale, out=np.zeros_like(x), where=self.scale != 0)
        guess = self.ksp.getOperators()[0].createVecRight()
        guess.array[: x.size], guess.array[x.size :] = scaled.ravel(), rest.array_r
        return guess
