"""A problem on the unknowns of one order, with all that lasts from one solve to the next."""

import numpy as np

from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.physics.loads import Loads
from mcsflow.physics.operator_cache import OperatorCache
from mcsflow.physics.outlets import Outlets
from mcsflow.physics.state import State
from mcsflow.physics.term import TermOptions
from mcsflow.problems.model import Model


class DiscreteProblem:
    """It holds no values of the data. `FlowEquations` reads those. Collective.

    Attributes:
        dirichlet_mask: which of the unknowns of each owned facet a boundary condition fixes.
    """

    def __init__(self, model: Model, dofs: FacetDofs, options: TermOptions) -> None:
        self.model = model
        self.dofs = dofs
        self.options = options
        self.topology = model.topology
        self.comm = model.topology.comm
        self.dirichlet_mask = _dirichlet_mask(model, dofs)
        self.outlets = Outlets(model)
        self.operators = OperatorCache(dofs)
        self.loads = Loads(model, dofs)

    def zeros(self) -> State:
        shapes = {
            "kinematic": self.dirichlet_mask.shape,
            "pressure": self.topology.volumes.shape,
            "outlets": (len(self.outlets),),
        }
        return State(shapes)

    def state(self, x: np.ndarray, pressure: np.ndarray | float, outlets: np.ndarray) -> State:
        """The state of the facets' unknowns x, whose boundary values are dropped."""
        free = x * ~self.dirichlet_mask
        return self.zeros().like(kinematic=free, pressure=pressure, outlets=outlets)


def _dirichlet_mask(model: Model, dofs: FacetDofs) -> np.ndarray:
    mask = np.zeros((dofs.facets.owned, dofs.size), bool)
    for region in model.regions:
        mask[region.facets] = region.condition.fixes_tangential
        mask[region.facets, dofs.normal] = region.condition.fixes_normal
    return mask
