"""What the preconditioner needs where the fluid convects.

Its Darcy operator already follows the wind, through the permeability. Pressures that vary faster
than that get an added (div u, div v), which makes the pressure mass stand for them.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from mcsflow.common.parallel import largest
from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.a_block import ABlock, Operator, divided
from mcsflow.discretisation.speeds import greatest_speed
from mcsflow.physics.terms.convection import Convection

CYCLE = {"velocity_coarse_mg_levels_ksp_max_it": 1}  # More SOR saves no steps.


def bulk_viscosity(inertia: Convection) -> float:
    """0.06 ρ U ℓ for the greatest speed U, where ℓ is the domain's width or five steps' travel.

    Ten times as much would lock P1.
    """
    speed = greatest_speed(inertia.dofs, inertia.unknowns)
    width = inertia.dofs.topology.width
    reach = speed and 1 / (1 / width + inertia.shift / (5 * speed))
    return 0.06 * inertia.density * speed * reach


def polish(block: ABlock, others: Sequence[Operator]) -> tuple[PETSc.Mat, PETSc.Vec] | None:
    """A Jacobi step on û, if the stand-in convects it more than the `others` hold it.

    The true equations do not convect û, so the sweeps alone would hardly move it.
    """
    comm = block.topology.comm
    true = ABlock(block.dofs, others, scale=block.scale)
    scale = block.scale[: block.facets.owned]
    shares = (true.diagonal() * scale**2)[:, block.dofs.tangential]  # of the unit diagonal
    excess = np.zeros_like(scale)
    excess[:, block.dofs.tangential] = divided(1 - shares, shares)
    if largest(comm, excess) < 1:
        return None
    return true.as_matrix(), as_vector(comm, 0.9 * excess, block.size)
