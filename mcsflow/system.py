"""The saddle point system, its preconditioner and its solution.

All unknowns are scaled so that A has a unit diagonal and the pressure mass over ν is the
identity. Tolerances and steps then depend neither on units nor on the level of the viscosity.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from mcsflow import krylov, linears, methods
from mcsflow.operators import ABlock, Form, divergence
from mcsflow.options import Options
from mcsflow.permeability import darcy_weights
from mcsflow.preconditioners import (
    AuxiliarySpace,
    BlockTriangular,
    PatchSmoother,
    PressureLaplacian,
)
from mcsflow.preconditioners.laplacian import pin_first_row
from mcsflow.spaces import Spaces
from mcsflow.stars import patch_labels
from mcsflow.topology import Topology


class SaddleSystem:
    """[[A, Bᵀ], [B, 0]] on the unknowns that are not `fixed`, ready to be solved."""

    def __init__(
        self, topology: Topology, form: Form, fixed: np.ndarray, closed: bool, options: Options
    ) -> None:
        self.topology, self.options, self.closed = topology, options, closed
        self.form = replace(form, grad_div=options.grad_div)
        diagonal = ABlock(topology, self.form).diagonal()
        scale = topology.facets.with_copies(~fixed / np.sqrt(abs(diagonal)))
        self.scale = scale[: topology.facets.owned]
        self.pressure_scale = np.sqrt(form.nu / topology.volumes)
        self.block = ABlock(topology, self.form, scale)
        self.B = divergence(topology, self.pressure_scale, scale)
        self.ksp = PETSc.KSP().create(topology.comm)
        self.ksp.setOptionsPrefix(options.prefix)
        with options.inserted():
            if options.is_ours("pc_type"):
                self._set_up_multigrid()
            else:
                self._set_up_monolithic()
            self.ksp.setFromOptions()
            self.ksp.setUp()

    def _laplacian(self, weights: np.ndarray | float) -> PressureLaplacian:
        diagonal, constant = self.B.createVecs()
        diagonal.array[::6] = weights
        constant.array[:] = 1 / self.pressure_scale
        prefix = self.options.prefix + "laplacian_"
        return PressureLaplacian(self.B, diagonal, constant, self.closed, prefix)

    def _set_up_multigrid(self) -> None:
        embedding, coarse_matrix = linears.auxiliary_problem(self.block)
        cycle = AuxiliarySpace(
            PatchSmoother(partial(patch_labels, self.topology)),
            embedding,
            coarse_matrix,
            linears.prolongations(self.topology),
        )
        if self.options.is_ours("velocity_pc_type"):
            A, velocity = self.block.as_matrix(), cycle
        else:
            A, velocity = self.block.assemble().convert("aij"), None
        coarse = cycle.coarse_solver(self.options.prefix + "velocity_")
        self.laplacian = self._laplacian(darcy_weights(self.block, embedding, coarse))
        blocks = [[A, PETSc.Mat().createTranspose(self.B)], [self.B, None]]
        self.ksp.setOperators(PETSc.Mat().createNest(blocks, comm=self.topology.comm))
        BlockTriangular(velocity, self.laplacian, 1 + self.form.grad_div).install(self.ksp.pc)

    def _set_up_monolithic(self) -> None:
        """One assembled matrix, straight from the Slate forms, for a preconditioner of PETSc's."""
        self.laplacian = self._laplacian(1.0)
        A = self.block.assemble(methods.slate_matrices(Spaces(self.topology.mesh), self.form))
        pressures = self.B.getSizes()[0]
        corner = PETSc.Mat().createAIJ((pressures, pressures), nnz=1, comm=self.topology.comm)
        corner.setDiagonal(corner.createVecLeft())
        if self.closed:
            pin_first_row(corner)
        blocks = [[A.convert("aij"), self.B.transpose(PETSc.Mat())], [self.B, corner]]
        nested = PETSc.Mat().createNest(blocks, comm=self.topology.comm)
        matrix = nested.convert("aij", PETSc.Mat())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp.setOperators(matrix)
        self.ksp.pc.setFieldSplitIS(*zip(("velocity", "pressure"), nested.getNestISs()[0]))

    def solve(self, f: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
        """x, p and the residual history for A x + Bᵀ p = f and B x = g, with fixed unknowns zero.

        A tolerance would spoil both guarantees of the methods. So the gradient part of f goes to
        the pressure before the iteration, and x is made divergence-free after it.
        """
        velocity, constraint = self.B.createVecs()
        np.multiply(f, self.scale, out=velocity.array.reshape(-1, 6))
        constraint.array[:] = g * self.pressure_scale
        self.laplacian.remove_constant(constraint)
        with self.options.inserted():
            pressure = self.laplacian.remove_gradient(velocity)
            krylov.check(self.laplacian.ksp, "The solve for the gradient part of the load")
            x, b = self.ksp.getOperators()[0].createVecs()
            split = velocity.local_size
            b.array[:split], b.array[split:] = velocity.array_r, constraint.array_r
            history = krylov.solve(self.ksp, b, x, self.options)
            velocity.array[:] = x.array_r[:split]
            pressure.array[:] += x.array_r[split:]
            self.laplacian.project(velocity, constraint)
            krylov.check(self.laplacian.ksp, "The projection on divergence-free fields")
        result = self.scale * velocity.array_r.reshape(-1, 6)
        for vector in (x, b, velocity):
            vector.destroy()
        return result, self.pressure_scale * pressure.array_r, history
