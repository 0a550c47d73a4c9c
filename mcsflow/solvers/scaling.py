"""The scales of the unknowns, with which tolerances and steps depend on no units.

A gets a unit diagonal. The pressure mass matrix, over the stiffness of each cell, becomes the
identity.
"""

import numpy as np
from mpi4py import MPI

from mcsflow.common.parallel import largest, refuse, smallest
from mcsflow.discretisation.operators.a_block import ABlock

MILD_CONTRAST = 10  # of the stiffness, up to which it is treated like a constant one


def with_unit_diagonal(block: ABlock, fixed: np.ndarray) -> ABlock:
    diagonal = np.where(fixed, np.inf, abs(block.diagonal()))
    refuse(
        block.topology.comm,
        None if diagonal.all() else "A has a zero on its diagonal: a method must hold u, û and ω.",
    )
    return block.scaled(1 / np.sqrt(diagonal))


def stiffness(block: ABlock, nu: np.ndarray) -> np.ndarray:
    """How hard each cell resists a flux, as a ν: its own, raised by the terms after the first."""
    if len(block.summands) == 1:
        return nu
    gain = block.diagonal()[:, 0] / block.summands[0].diagonal()[:, 0]
    return nu * np.maximum(block.facets.with_halo(gain)[block.facets.of_cells].min(axis=1), 1)


def common_level(comm: MPI.Comm, values: np.ndarray) -> float | None:
    """The middle of positive values on all ranks, if their contrast is mild."""
    low = smallest(comm, values)
    high = largest(comm, values)
    return low * (high / low) ** 0.5 if high <= MILD_CONTRAST * low else None


def threshold(mild: bool) -> float:
    """GAMG's measure of a weak coupling. Above zero it costs time, and copes with contrast."""
    return 0.0 if mild else 0.04
