"""An a posteriori estimate of a flow's relative error in the energy norm, from its jumps alone.

It is √(Σ η_F² / dissipation), with the η_F of `discretisation/jumps.py`. Neither the pressure nor
the force enters, so a gradient in the force leaves the estimate alone, as it does the velocity.
"""

import firedrake as fd
import numpy as np

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.spaces import filled
from mcsflow.meshes.cellwise import cell_values

# Below these shares, the strain of a moving fluid and the stress of one at rest are round-off.
RIGID = 1e-4  # of speed / diameter
AT_REST = 1e-11  # of the pressure


def error_indicator(
    dofs: FacetDofs,
    velocity: fd.Function,
    pressure: fd.Function,
    viscosity: fd.Function,
    dissipation: float,
    u_hat: fd.Function | None = None,
) -> tuple[fd.Function, float]:
    """Each cell's share, and the estimate: the root of the sum of their squares. Collective.

    Without `u_hat`, the boundary is left out.
    """
    facets = dofs.facets
    nu = 2 * cell_values(viscosity).mean(axis=1)
    shares = dofs.jump_squares(velocity, viscosity, u_hat)
    squares = facets.with_halo(shares / facets.cell_counts)[facets.of_cells].sum(axis=1)
    energy = abs(dissipation) + _noise(dofs, velocity, pressure, nu)
    squares /= energy or 1
    indicator = filled(dofs.spaces.constants, np.sqrt(squares), "error_indicator")
    return indicator, dofs.comm.allreduce(float(squares.sum())) ** 0.5


def _noise(dofs: FacetDofs, velocity: fd.Function, pressure: fd.Function, nu: np.ndarray) -> float:
    """The energy below which a flow counts as a rigid motion, or as rest under its pressure."""
    topology = dofs.topology
    own = dofs.normal_unknowns(velocity.dat.data_ro)[:, 0]
    fluxes = dofs.facets.with_halo(own)[dofs.facets.of_cells]
    speeds = np.einsum("ci,ci->c", fluxes, fluxes) / topology.volumes ** (1 / 3)  # about |T| |u|²
    rigid = RIGID**2 * (nu @ speeds) / topology.diameter**2
    rest = AT_REST**2 * (topology.volumes @ ((cell_values(pressure) ** 2).mean(axis=1) / nu))
    return topology.comm.allreduce(float(rigid + rest))
