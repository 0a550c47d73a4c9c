"""The multigrid cycle for an A-block: patch sweeps round a correction in vector P1."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from mcsflow.methods.linears import Embedding, prolongations
from mcsflow.methods.operators import ABlock
from mcsflow.methods.spaces import TANGENTIAL
from mcsflow.preconditioners import AuxiliarySpace, PatchSmoother
from mcsflow.preconditioners.base import event
from mcsflow.solvers.stars import KINDS, patch_labels


def cycle_for(block: ABlock, threshold: float = 0.0) -> AuxiliarySpace:
    """`threshold` is GAMG's measure of a weak coupling."""
    topology = block.topology
    walls = topology.exterior[(block.scale[topology.exterior, TANGENTIAL] == 0).all(axis=1)]
    kinds = ("auto", *KINDS) if topology.is_stretched else (*KINDS, "auto")
    smoother = PatchSmoother(partial(patch_labels, topology, walls=walls), kinds)
    return AuxiliarySpace(smoother, *auxiliary_problem(block), prolongations(topology), threshold)


def auxiliary_problem(block: ABlock) -> tuple[PETSc.Mat, PETSc.Mat]:
    """P and Pᵀ A P, scaled to entries near one, with the rigid motions as near null space.

    P1 gets no boundary condition of its own. P leaves the fixed unknowns at zero, and A then
    charges for the mismatch, which works alike for every kind of condition.
    """
    topology = block.topology
    with event("CoarseAssemble"):
        matrix = block.on_linears()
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
    coordinates = matrix.createVecRight()
    coordinates.array[:] = ((points - topology.centre) / topology.diameter).ravel()
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    return Embedding(topology, block.scale, size**-0.5).as_matrix(), matrix
