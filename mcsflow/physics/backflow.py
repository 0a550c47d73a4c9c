"""How much of the backflow term each opening gets.

In full, the term turns an opening's pressure into the total pressure wherever fluid enters. That
would throttle a pipe between two pressures, so it acts only as far as stability calls for it.
"""

import numpy as np

from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels
from mcsflow.problems.model import Model


def backflow_shares(model: Model, wind: np.ndarray, allowance: float) -> np.ndarray:
    """θ on each owned facet. Collective.

    An opening that also lets fluid out gets the ratio of the kinetic energies that leave and enter
    it, up to 1. And all get enough to keep the energy that enters, per density, within `allowance`
    of that which leaves through the whole boundary.
    """
    topology = model.topology
    outer = model.topology.exterior
    shares = np.zeros(topology.facets.owned)
    if model.is_closed:
        return shares
    areas = topology.areas(outer)
    # At order 2 too, the first three unknowns are the linear part of u·n.
    traces = wind[outer, :3] @ (rule(3, 3)[0] @ kernels.normal_traces()[0]).T
    energies = areas[:, None] * (traces * (topology.sense(outer) / 2 / areas)[:, None]) ** 3 / 2
    energies = np.column_stack([np.maximum(s * energies, 0).mean(axis=1) for s in (1, -1)])

    def through(facets: np.ndarray) -> np.ndarray:
        return topology.comm.allreduce(energies[np.searchsorted(outer, facets)].sum(axis=0))

    open_parts = [part for part in model.regions if not part.condition.fixes_normal]
    budget = through(outer)[0] + allowance
    entering = through(np.concatenate([part.facets for part in open_parts]))[1]
    least = 1 - budget / entering if entering > budget else 0.0
    for facets in (topology.boundaries[tag] for part in open_parts for tag in part.tags):
        out, back = through(facets)
        shares[facets] = np.maximum(shares[facets], max(least, out / back) if back > out else 1)
    return shares
