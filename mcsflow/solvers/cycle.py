"""The multigrid cycle for an A-block: patch sweeps round a correction in a coarser space."""

from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import event
from mcsflow.common.parallel import largest
from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.dofs import LowerOrder
from mcsflow.discretisation.matrices import as_vector, divided, from_rows
from mcsflow.discretisation.operators.a_block import ABlock, Role, Summand
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.p1 import prolongations, rigid_motions
from mcsflow.preconditioners import (
    AuxiliarySpace,
    CycleConfig,
    PatchSmoother,
    PostSmoother,
    SmootherConfig,
    multigrid,
    rows,
)
from mcsflow.solvers import darcy
from mcsflow.solvers.patches import KINDS, patch_labels
from mcsflow.solvers.scaling import with_unit_diagonal


class Cycle:
    """The `context` of a PC for the scaled `block`. Collective.

    It corrects in vector P1. With the `coarse_space` "paper", unknowns of a higher order are
    corrected in those of order 1 instead, by one `inner` cycle.
    """

    def __init__(self, block: ABlock, config: CycleConfig, coarse_space: str = "p1") -> None:
        topology = block.topology
        self.topology = topology
        self.lower_order = block.dofs.lower_order() if coarse_space == "paper" else None
        self.inner: Cycle | None = None
        kinds: tuple[str, ...] = ("auto", *KINDS)
        if self.lower_order is None:
            coarse = p1_space(block)
            levels = prolongations(topology)
        else:
            coarse, lower = lower_order_space(block, self.lower_order)
            levels = []
            self.inner = Cycle(lower, _inner_config(config))
            kinds = kinds if topology.is_stretched else ("facet", *kinds)
        self.unit = coarse.unit

        labels = partial(patch_labels, topology, joined=config.smoother.sparse)
        self.context: AuxiliarySpace = AuxiliarySpace(
            PatchSmoother(labels, kinds, config.smoother),
            coarse.embedding,
            coarse.matrix,
            levels,
            config=config,
            post_smoother=post_smoother(block),
            inner=self.inner.context if self.inner else None,
        )

    def update(self, block: ABlock, config: CycleConfig, keep_aggregates: bool) -> None:
        """Follow a new A. GAMG keeps its aggregates if told to."""
        if self.lower_order is None or self.inner is None:
            coarse = p1_space(block)
        else:
            coarse, lower = lower_order_space(block, self.lower_order)
            self.inner.update(lower, _inner_config(config), keep_aggregates)
        self.unit = coarse.unit
        self.context.update(
            coarse.embedding, coarse.matrix, config, post_smoother(block), keep_aggregates
        )

    def permeability(self, prefix: str) -> np.ndarray:
        """`darcy.permeability`, by the solver in P1. `prefix` is that of this cycle's options."""
        if self.inner:
            return self.inner.permeability(prefix + "coarse_")
        return darcy.permeability(self.topology, self.unit, self.context.coarse_solver(prefix))


def _inner_config(config: CycleConfig) -> CycleConfig:
    """The inner cycle is always the symmetric one."""
    return CycleConfig(
        gamg_threshold=config.gamg_threshold,
        smoothing_iterations=config.smoothing_iterations,
        krylov_smoothing=config.krylov_smoothing,
        smoother=SmootherConfig(sparse=config.smoother.sparse),
    )


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    """The embedding P, and Pᵀ A P. P includes the factor `unit`, which makes those entries O(1)."""

    embedding: PETSc.Mat
    matrix: PETSc.Mat
    unit: float = 1.0


def p1_space(block: ABlock) -> CoarseSpace:
    """Conforming vector P1, with the rigid motions as the near null space.

    P1 gets no boundary condition of its own. P leaves the fixed unknowns at zero, and A then
    charges for the mismatch, which works alike for every kind of condition.
    """
    topology = block.topology
    with event("CoarseAssemble"):
        matrix = block.coarse_matrix()
    diagonal = matrix.getDiagonal()
    size = diagonal.sum() / diagonal.size or 1.0
    matrix.scale(1 / size)
    # A field that P maps to zero, as in a corner between walls, would make the matrix singular.
    entries = diagonal.array.reshape(-1, 3)
    entries /= size
    traces = entries.sum(axis=1, keepdims=True)
    entries += np.where(traces > 0, 1e-12 * traces, 1)
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, block.is_symmetric)
    matrix.setOption(PETSc.Mat.Option.SPD, block.is_symmetric)

    points = topology.vertex_points[: topology.vertices.owned]
    motions = rigid_motions((points - topology.centre) / topology.diameter)
    vectors = [as_vector(topology.comm, motion, 3).copy() for motion in motions]
    matrix.setNearNullSpace(multigrid.span(vectors))
    return CoarseSpace(block.dofs.embedding(block.scale, size**-0.5), matrix, size**-0.5)


def lower_order_space(block: ABlock, lower: LowerOrder) -> tuple[CoarseSpace, ABlock]:
    """The unknowns of order 1, and their Galerkin matrix as an A-block with a unit diagonal.

    The paper's own A would be a poor substitute for that matrix.
    """
    facets = block.facets
    comm = block.dofs.comm
    size = lower.dofs.size
    scale = block.scale[: facets.owned]
    fine = block.block_rows()
    fixed = (scale == 0)[:, lower.parents]
    P = lower.prolongation * divided(np.ones_like(scale), scale)[..., None] * ~fixed[:, None]
    numbers = np.column_stack([facets.numbers[: facets.owned], fine.columns])
    every, places = facets.at_numbers(P, numbers)

    def values(chunk: slice) -> np.ndarray:
        half = fine.values(chunk).transpose(0, 2, 1, 3) @ every[places[chunk]]
        return (P[chunk, None].transpose(0, 1, 3, 2) @ half).transpose(0, 2, 1, 3).copy()

    matrix = rows.assemble(SimpleNamespace(columns=fine.columns, values=values), size, comm)
    operator = AssembledOperator(lower.dofs, matrix, is_symmetric=block.is_symmetric)
    coarse = with_unit_diagonal(ABlock(lower.dofs, [Summand(Role.VISCOUS, operator)]), fixed)
    P *= coarse.scale[: facets.owned, None]
    columns = (size * numbers[:, :1] + np.arange(size)).repeat(block.size, axis=0)
    blocks = (block.size, size)
    embedding = from_rows(comm, P.reshape(-1, size), columns, size * facets.owned, blocks)
    return CoarseSpace(embedding, coarse.as_matrix()), coarse


def post_smoother(block: ABlock) -> PostSmoother | None:
    """Post-smooth û by Jacobi's method, if convection dominates its diagonal anywhere.

    The preconditioning form convects û and the true operator does not, so the patch sweeps
    under-correct it.
    """
    if not block.only(Role.CONVECTION).summands:
        return None
    tangential = block.dofs.tangential
    true = block.without(Role.CONVECTION, Role.AUGMENTATION)
    scale = block.scale[: block.facets.owned]
    shares = (true.diagonal() * scale**2)[:, tangential]  # of the unit diagonal
    excess = np.zeros_like(scale)
    excess[:, tangential] = divided(1 - shares, shares)
    if largest(block.dofs.comm, excess) < TUNING.post_smoother_excess:
        return None
    weights = as_vector(block.dofs.comm, TUNING.post_smoother_damping * excess, block.size)
    return PostSmoother(true.as_matrix(), weights)
