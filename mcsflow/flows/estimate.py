"""An a posteriori estimate of a flow's relative error in the energy norm, from its jumps alone.

With the η_F of `discretisation/jumps.py`, its square is

    Σ η_F² / dissipation                          in steady Stokes flow, and
    e² / (P + e²),   where e² = Σ η_F² + θ U,     with inertia.

Steady Stokes flow minimises the dissipation, so the jumps hold little of that. With inertia they
may hold all of it, as when a plug slides along a wall whose layer is thinner than the cells. So P
is the dissipation without the jumps, and P + e² stands for that of the exact flow.

U is the weighted power of upwinding, and θ = 1 in steady flow. By the time t of a run, upwinding
has taken about t U from a flow that holds the kinetic energy K and has dissipated about t D, where
D = P + Σ η_F². So θ U / D = t U / (K + t D).

Neither the pressure nor the force enters, so a gradient in the force leaves the estimate alone, as
it does the velocity.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from mcsflow.common.parallel import smallest
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.jumps import JumpSquares
from mcsflow.discretisation.spaces import filled
from mcsflow.meshes.cellwise import cell_values
from mcsflow.meshes.topology import Topology

# Below these shares, the strain of a moving fluid and the stress of one at rest are round-off.
RIGID = 1.5e-4  # of speed / diameter
AT_REST = 1e-11  # of the pressure
# A time step is solved only roughly, which leaves some strain in a fluid that moves as a plug. So a
# run is measured against at least this share of speed / diameter, with the least viscosity.
RIGID_IN_TIME = 0.1


@dataclass(frozen=True)
class Inertia:
    """What the estimate must know of a flow that convects or changes in time.

    Attributes:
        time: how long the run has lasted, or zero for steady flow.
        friction: the power of the drag, the slip law and the user's term, on all ranks together.
    """

    density: float
    convects: bool
    time: float
    friction: float


def error_indicator(
    dofs: FacetDofs,
    velocity: fd.Function,
    pressure: fd.Function,
    viscosity: fd.Function,
    vorticity: fd.Function,
    dissipation: float,
    u_hat: fd.Function | None = None,
    inertia: Inertia | None = None,
) -> tuple[fd.Function, float]:
    """Each cell's share, and the estimate: the root of the sum of their squares. Collective.

    Without `u_hat`, the boundary is left out.
    """
    facets = dofs.facets
    topology = dofs.topology
    nu = 2 * cell_values(viscosity).mean(axis=1)
    jumps = dofs.jump_squares(velocity, viscosity, u_hat)
    if inertia is None:
        errors = jumps.viscous
        energy = abs(dissipation)
    else:
        errors, energy = _with_inertia(topology, jumps, inertia, nu)
    if topology.is_curved:
        energy = max(energy, _rotation(topology, vorticity, nu))
    energy += _noise(topology, jumps, pressure, nu)
    squares = facets.with_halo(errors / facets.cell_counts)[facets.of_cells].sum(axis=1)
    squares /= energy or 1
    indicator = filled(dofs.spaces.constants, np.sqrt(squares), "error_indicator")
    return indicator, dofs.comm.allreduce(float(squares.sum())) ** 0.5


def _with_inertia(
    topology: Topology, jumps: JumpSquares, inertia: Inertia, nu: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each owned facet's share of e², and P + e²."""
    parts = (jumps.viscous, jumps.upwind, jumps.strain, jumps.speed)
    viscous, upwind, strain, speed = topology.comm.allreduce(np.array([p.sum() for p in parts]))
    dissipation = strain + abs(inertia.friction) + viscous
    weight = inertia.density if inertia.convects else 0.0
    if inertia.time and speed:
        dissipation += RIGID_IN_TIME**2 * smallest(topology.comm, nu) * speed / topology.diameter**2
        dissipated = inertia.time * dissipation
        weight *= dissipated / (inertia.density * speed / 2 + dissipated)
    return jumps.viscous + weight * jumps.upwind, float(dissipation + weight * upwind)


def _rotation(topology: Topology, vorticity: fd.Function, nu: np.ndarray) -> float:
    """ν ‖∇r‖² for the flow's mean rigid rotation r, with the least ν.

    Curved cells do not hold a rotation exactly, so all its strain is error. A flow that rotates
    faster than it strains is therefore measured against its rotation.
    """
    volumes = topology.volumes
    volume = topology.comm.allreduce(volumes.sum())
    mean = topology.comm.allreduce(volumes @ cell_values(vorticity).mean(axis=1)) / volume
    return float(smallest(topology.comm, nu) * volume * (mean @ mean) / 2)


def _noise(topology: Topology, jumps: JumpSquares, pressure: fd.Function, nu: np.ndarray) -> float:
    """The energy below which a flow counts as a rigid motion, or as rest under its pressure."""
    rigid = RIGID**2 * (nu @ jumps.speed) / topology.diameter**2
    rest = AT_REST**2 * (topology.volumes @ ((cell_values(pressure) ** 2).mean(axis=1) / nu))
    return topology.comm.allreduce(float(rigid + rest))
