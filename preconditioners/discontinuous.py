"""Multigrid for discontinuous elements, from pure diffusion to pure advection.

A correction in a continuous space is followed by block ILU(0) on each rank, in the order that
discards the least fill. Diffusion needs the former. The latter nearly solves advection.
"""

from pathlib import Path

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.compiled import Library
from mcsflow.backend.petsc import galerkin
from mcsflow.common.tuning import TUNING

from . import multigrid

ORDERING = "discarded_fill"


def set_up(ksp: PETSc.KSP, embedding: PETSc.Mat) -> None:
    """Make that the preconditioner of a flexible `ksp`, whose matrix is BAIJ. Collective.

    When the matrix gets new values, PETSc factorises it again in the same order, and the coarse
    level stays. The options are those of PCMG with two levels.
    """
    comm = ksp.comm.tompi4py()
    name = np.frombuffer(ORDERING.encode() + b"\0", np.uint8)
    Library([Path(__file__).with_name(f"{ORDERING}.c")], {}, comm).call("register_ordering", name)
    pc = ksp.pc
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, embedding)
    coarse = upwinded(galerkin(ksp.getOperators()[1].convert("aij", PETSc.Mat()), embedding))
    pc.getMGCoarseSolve().setOperators(coarse)
    on_coarse_level = multigrid.gamg_options(TUNING.gamg_threshold) | {
        "ksp_type": "gmres",
        "ksp_pc_side": "right",
        "ksp_rtol": TUNING.scalar_coarse_rtol,
        "ksp_max_it": TUNING.scalar_coarse_iterations,
        "pc_gamg_agg_nsmooths": 0,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "bjacobi",
    }
    defaults = {
        "pc_mg_type": "kaskade",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": TUNING.scalar_sweeps,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_factor_mat_ordering_type": ORDERING,
    }
    defaults |= {f"mg_coarse_{name}": value for name, value in on_coarse_level.items()}
    multigrid.set_up(ksp, defaults)


def upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix with a share of the diffusion that would upwind its skew part on each edge.

    Continuous elements give advection central differences, on which multigrid fails. With
    A = S + K for a symmetric S, upwinding gives the edge (i, j) max(|K_ij| − max(−S_ij, 0), 0).
    Entries between different components of a block are left alone.
    """
    starts, columns, values = matrix.getValuesCSR()
    mirrored = matrix.transpose(PETSc.Mat()).getValuesCSR()[2]
    local_rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    rows = matrix.owner_range[0] + local_rows
    added = np.maximum(abs(values - mirrored) - np.maximum(-values - mirrored, 0), 0) / 2
    added *= TUNING.scalar_coarse_upwinding * ((rows - columns) % matrix.block_size == 0)
    values = values - added
    values[rows == columns] += np.bincount(local_rows, added, len(starts) - 1)
    matrix.setValuesCSR(starts, columns, values)
    matrix.assemble()
    return matrix
