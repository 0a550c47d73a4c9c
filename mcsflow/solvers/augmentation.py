"""The augmented Lagrangian: A gains γ (div u, div v), which changes no solution.

It brings the Schur complement B A⁻¹ Bᵀ nearer to the pressure mass over ν + γ. A large γ needs
vertex patches, and locks P1.
"""

import numpy as np

from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.a_block import ABlock, Role, Summand
from mcsflow.discretisation.operators.grad_div import GradDiv
from mcsflow.discretisation.speeds import greatest_speed
from mcsflow.meshes.topology import Topology
from mcsflow.physics.term import Wind
from mcsflow.solvers.patches import stretched_stars


def for_stretched_cells(topology: Topology, nu: np.ndarray, k: np.ndarray) -> np.ndarray:
    """γ = c₁ a² ν + c₂ ℓ²/k, on each cell of aspect a, length ℓ and permeability k.

    The Schur complement falls short of the pressure mass by the square of the aspect for some
    pressures, and in a gap by the square of the cells' length over its width.
    Only cells with vertex patches at all four corners get the first term. All need the second,
    since the Darcy operator in P1 misses the pressures that vary from cell to cell.
    """
    x = topology.points[topology.corners]
    length = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
    aspects = topology.worst_aspects * stretched_stars(topology)[topology.vertices.of_cells].all(1)
    return TUNING.gamma_aspect * aspects**2 * nu + TUNING.gamma_gap * length**2 / k


def for_convection(dofs: FacetDofs, wind: Wind | None) -> float:
    """γ = c ρ U ℓ, for the greatest speed U. ℓ is the domain's width, or a few steps' travel.

    The Darcy operator follows the wind through the permeability. This γ serves the pressures that
    vary faster than that.
    """
    if wind is None or not (speed := greatest_speed(dofs, wind.unknowns)):
        return 0.0
    reach = 1 / (1 / dofs.topology.width + wind.shift / (TUNING.gamma_reach * speed))
    return TUNING.gamma_convection * wind.density * speed * reach


def augmented(block: ABlock, gamma: np.ndarray | float) -> ABlock:
    """A + Bᵀ (γ / |T|) B."""
    operator = GradDiv(block.dofs, gamma)
    return block.with_summands([*block.summands, Summand(Role.AUGMENTATION, operator)])
