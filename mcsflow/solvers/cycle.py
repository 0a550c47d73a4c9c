"""The multigrid cycle for an A-block: patch sweeps round a correction in a coarser space."""

from functools import partial
from types import SimpleNamespace
from typing import cast

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.petsc import event
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import as_vector, from_rows
from mcsflow.discretisation.operators.a_block import ABlock, divided
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.p1 import prolongations, rigid_motions
from mcsflow.discretisation.second_order import SecondOrder
from mcsflow.preconditioners import AuxiliarySpace, PatchSmoother, multigrid, rows
from mcsflow.solvers.patches import KINDS, patch_labels
from mcsflow.solvers.scaling import with_unit_diagonal


def cycle_for(block: ABlock, threshold: float = 0.0, space: str = "p1") -> AuxiliarySpace:
    """`threshold` is GAMG's measure of a weak coupling.

    At order 2, the `space` "paper" corrects in the paper's unknowns, by one cycle of theirs.
    """
    topology = block.topology
    tangential = block.dofs.tangential
    walls = topology.exterior[(block.scale[topology.exterior, tangential] == 0).all(axis=1)]
    kinds = ("auto", *KINDS)
    labels = partial(patch_labels, topology, walls=walls)
    if space == "p1" or block.dofs.order == 1:
        problem = auxiliary_problem(block)
        return AuxiliarySpace(
            PatchSmoother(labels, kinds), *problem, prolongations(topology), threshold
        )
    embedding, coarse = papers_problem(block)
    smoother = PatchSmoother(labels, kinds if topology.is_stretched else ("facet", *kinds))
    cycle = AuxiliarySpace(smoother, embedding, coarse.as_matrix())
    cycle.inner = cycle_for(coarse, threshold)
    return cycle


def refill_cycle(cycle: AuxiliarySpace, block: ABlock, aggregates: bool) -> None:
    """Follow a new A. GAMG keeps its `aggregates` if told to."""
    if cycle.inner:
        embedding, block = papers_problem(block)
        cycle.refill(embedding, block.as_matrix(), aggregates=False)
    (cycle.inner or cycle).refill(*auxiliary_problem(block), aggregates)


def papers_problem(block: ABlock) -> tuple[PETSc.Mat, ABlock]:
    """The embedding P of the paper's unknowns in those of order 2, and Pᵀ A P with a unit diagonal.

    The paper's own A would be a poor stand-in for that.
    """
    dofs = cast(SecondOrder, block.dofs)
    facets = block.facets
    scale = block.scale[: facets.owned]
    fine = block.block_rows()
    fixed = (scale == 0)[:, [0, 0, 0, 6, 6, 6]]
    P = dofs.p_prolongation() * divided(np.ones_like(scale), scale)[..., None] * ~fixed[:, None]
    numbers = np.column_stack([facets.numbers[: facets.owned], fine.columns])
    every, places = facets.at_numbers(P, numbers)

    def values(chunk: slice) -> np.ndarray:
        half = fine.values(chunk).transpose(0, 2, 1, 3) @ every[places[chunk]]
        return (P[chunk, None].transpose(0, 1, 3, 2) @ half).transpose(0, 2, 1, 3).copy()

    matrix = rows.assemble(SimpleNamespace(columns=fine.columns, values=values), 6, dofs.comm)
    lowest_order_interpolant = FacetDofs(block.topology)
    stored = AssembledOperator(lowest_order_interpolant, matrix)
    stored.is_symmetric = block.is_symmetric
    coarse = with_unit_diagonal(ABlock(lowest_order_interpolant, [stored]), fixed)
    P *= coarse.scale[: facets.owned, None]
    columns = (6 * numbers[:, :1] + np.arange(6)).repeat(12, axis=0)
    return from_rows(dofs.comm, P.reshape(-1, 6), columns, 6 * facets.owned, (12, 6)), coarse


def auxiliary_problem(block: ABlock) -> tuple[PETSc.Mat, PETSc.Mat]:
    """P and Pᵀ A P, scaled to entries near one, with the rigid motions as near null space.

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
    embedding = block.dofs.embedding(block.scale, size**-0.5)
    embedding.setAttr("unit", size**-0.5)
    return embedding, matrix
