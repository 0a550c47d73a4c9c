"""The saddle point system, its preconditioner and its solution.

All unknowns are scaled so that A has a unit diagonal and the pressure mass over ν is the
identity. Tolerances and steps then depend neither on units nor on the level of the viscosity.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from mcsflow.common.limits import release_memory
from mcsflow.common.parallel import largest, smallest
from mcsflow.meshes.topology import Topology
from mcsflow.methods import choice, linears
from mcsflow.methods.operators import ABlock, Form, divergence
from mcsflow.methods.spaces import Spaces
from mcsflow.preconditioners import (
    AuxiliarySpace,
    BlockTriangular,
    PatchSmoother,
    PressureLaplacian,
)
from mcsflow.preconditioners.laplacian import pin_first_row
from mcsflow.solvers import krylov
from mcsflow.solvers.options import Options
from mcsflow.solvers.permeability import darcy_weights
from mcsflow.solvers.stars import patch_labels

MILD_CONTRAST = 10  # of the viscosity, up to which it is treated like a constant one


def scaled_block(topology: Topology, form: Form, fixed: np.ndarray) -> ABlock:
    """The A-block with a unit diagonal."""
    diagonal = ABlock(topology, form).diagonal()
    return ABlock(topology, form, topology.facets.with_copies(~fixed / np.sqrt(abs(diagonal))))


def _is_mild(block: ABlock) -> bool:
    comm, nu = block.topology.comm, block.form.nu
    return largest(comm, nu) <= MILD_CONTRAST * smallest(comm, nu)


def _threshold(block: ABlock) -> float:
    """GAMG's measure of a weak coupling. Above zero it costs time, and copes with contrast."""
    return 0.0 if _is_mild(block) else 0.04


def cycle_for(block: ABlock) -> AuxiliarySpace:
    """The patch-smoothed multigrid for an A-block."""
    topology = block.topology
    return AuxiliarySpace(
        PatchSmoother(partial(patch_labels, topology)),
        *linears.auxiliary_problem(block),
        linears.prolongations(topology),
        threshold=_threshold(block),
    )


class SaddleSystem:
    """[[A, Bᵀ], [B, 0]] on the unknowns that are not `fixed`, ready to be solved."""

    def __init__(
        self, topology: Topology, form: Form, fixed: np.ndarray, closed: bool, options: Options
    ) -> None:
        self.topology, self.options, self.closed = topology, options, closed
        self.block = scaled_block(topology, replace(form, grad_div=options.grad_div), fixed)
        self.form, self.scale = self.block.form, self.block.scale[: topology.facets.owned]
        self.pressure_scale = np.sqrt(form.nu / topology.volumes)
        self.B = divergence(topology, self.pressure_scale, self.block.scale)
        self.monitor = krylov.Monitor()
        with options.inserted():
            kind = str(options.values["ksp_type"])
            self.ksp = krylov.create(topology.comm, kind, topology.cell_count, _is_mild(self.block))
            self.ksp.setOptionsPrefix(options.prefix)
            self.ksp.setMonitor(self.monitor)
            if options.is_ours("pc_type"):
                self._set_up_multigrid()
            else:
                self._set_up_monolithic()
            release_memory(topology.comm)
            self.ksp.setFromOptions()
            self.ksp.pc.setUp()
        release_memory(topology.comm)

    def _laplacian(self, weights: np.ndarray | float) -> PressureLaplacian:
        diagonal, constant = self.B.createVecs()
        diagonal.array[::6] = weights
        constant.array[:] = 1 / self.pressure_scale
        prefix = self.options.prefix + "laplacian_"
        return PressureLaplacian(
            self.B, diagonal, constant, self.closed, prefix, _threshold(self.block)
        )

    def _set_up_multigrid(self) -> None:
        cycle = cycle_for(self.block)
        coarse = cycle.coarse_solver(self.options.prefix + "velocity_")
        darcy = self._laplacian(darcy_weights(self.block, cycle.embedding, coarse))
        # Darcy's weights would let the projection strain a stiff inclusion that moves freely.
        self.laplacian = darcy if _is_mild(self.block) else self._laplacian(1.0)
        ours = self.options.is_ours("velocity_pc_type")
        A = self.block.as_matrix() if ours else self.block.assemble().convert("aij")
        blocks = [[A, PETSc.Mat().createTranspose(self.B)], [self.B, None]]
        self.ksp.setOperators(PETSc.Mat().createNest(blocks, comm=self.topology.comm))
        mass = (1 + self.form.grad_div) / 2
        BlockTriangular(cycle if ours else None, darcy, mass).install(self.ksp.pc)

    def _set_up_monolithic(self) -> None:
        """One assembled matrix, straight from the Slate forms, for a preconditioner of PETSc's."""
        self.laplacian = self._laplacian(1.0)
        A = self.block.assemble_from(choice.slate_matrices(Spaces(self.topology.mesh), self.form))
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
        if self.options.values["pc_type"] == "fieldsplit":
            self.ksp.pc.setType("fieldsplit")
            self.ksp.pc.setFieldSplitIS(*zip("01", nested.getNestISs()[0], strict=True))

    def solve(self, x: np.ndarray, g: np.ndarray, rtol: float) -> tuple[np.ndarray, list[float]]:
        """Solve A x + Bᵀ p = f and B x = g, with the fixed unknowns zero. x comes in as f.

        Returns p and the residual history. A tolerance would spoil both guarantees of the
        methods. So the gradient part of f goes to the pressure before the iteration, and x is
        made divergence-free after it.
        """
        x *= self.scale
        velocity = PETSc.Vec().createWithArray(x.ravel(), bsize=6, comm=self.B.comm)
        constraint = PETSc.Vec().createWithArray(g * self.pressure_scale, comm=self.B.comm)
        self.laplacian.remove_constant(constraint)
        with self.options.inserted():
            pressure = self.laplacian.remove_gradient(velocity)
            krylov.check(self.laplacian.ksp, "The solve for the gradient part of the load")
            solution, b = self.ksp.getOperators()[0].createVecs()
            b.array[: x.size], b.array[x.size :] = velocity.array_r, constraint.array_r
            history = krylov.solve(self.ksp, self.monitor, b, solution, rtol)
            velocity.array[:] = solution.array_r[: x.size]
            pressure.array[:] += solution.array_r[x.size :]
            b.destroy()
            solution.destroy()
            self.laplacian.project(velocity, constraint)
            krylov.check(self.laplacian.ksp, "The projection on divergence-free fields")
        x *= self.scale
        return self.pressure_scale * pressure.array_r, history
