"""The equations at a solution, and one pass of differentiation through them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from mcsflow.adjoint.lagrangian import Key, Lagrangian
from mcsflow.adjoint.motion import Motion, Motions
from mcsflow.adjoint.weights import Kind, Result, Weights
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.flows.flow import Flow
from mcsflow.physics.linearisation import Linearisation
from mcsflow.physics.state import State
from mcsflow.solvers.bdf import Extrapolation
from mcsflow.transport.system import ScalarSolve


@dataclass(frozen=True, eq=False)
class Solved:
    """A flow, with the data as they were for it.

    Attributes:
        x: the facets' unknowns, with their boundary values.
        linearisation: the terms there, or None if the flow was given.
        scalars: their solve, with the flow's values, or None.
        inputs: the user's Functions in the data.
        past: the earlier levels, or None for a steady flow.
    """

    flow: Flow
    dofs: FacetDofs
    x: np.ndarray
    linearisation: Linearisation | None
    scalars: ScalarSolve | None
    inputs: Collection[fd.Function]
    past: Extrapolation | None = None


@dataclass(eq=False)
class Multipliers:
    """The adjoint unknowns: λ for the flow, and μ for each scalar. Those left out are zero."""

    flow: State | None = None
    scalars: dict[str, np.ndarray] = field(default_factory=dict)


class Pass:
    """The derivatives of L = Σ weights · results − λ · R − Σ μ · S, for fixed multipliers.

    R and S are the residuals of the flow and of the scalars. The modules of this folder add their
    parts of L, from the results back to the data.

    Attributes:
        lagrangian: it has the derivatives by the `wanted` Functions and by the mesh.
        flow: it has the one by the facets' unknowns, if they are followed.
        pressure, outlets: those by the cells' mean pressures and by the outlets' pressures.
        earlier: those by the run before this step, or None if they are not wanted.
    """

    def __init__(
        self,
        solved: Solved,
        weights: Mapping[Result, np.ndarray],
        multipliers: Multipliers,
        wanted: Collection[Key],
        follows_flow: bool = False,
        follows_past: bool = False,
    ) -> None:
        self.solved = solved
        self.weights = Weights(weights)
        self.multipliers = multipliers
        self.dofs = solved.dofs
        self.lagrangian = Lagrangian(solved.dofs, wanted)
        self.motions = Motions(self.lagrangian)
        self.flow = Motion(self.motions, solved.x, follows_flow)
        self.pressure = np.zeros_like(solved.dofs.topology.volumes)
        self.outlets: np.ndarray = np.zeros(0)
        self.earlier = Weights() if follows_past else None

    @property
    def linearisation(self) -> Linearisation:
        assert self.solved.linearisation is not None
        return self.solved.linearisation

    def add_to_history(self, kind: Kind, name: str, weight: np.ndarray | float) -> None:
        """Pass a derivative by a step's history on to the levels that make it up."""
        if (past := self.solved.past) is not None:
            self._spread(past.history_weights, Result(kind, name), weight)

    def add_to_wind(self, weight: np.ndarray) -> None:
        """The same for the extrapolated wind."""
        if (past := self.solved.past) is not None:
            self._spread(past.wind_weights, Result(Kind.UNKNOWNS), weight)

    def _spread(self, factors: np.ndarray, result: Result, weight: np.ndarray | float) -> None:
        assert self.solved.past is not None
        if self.earlier is not None:
            for age, factor in zip(self.solved.past.ages, factors, strict=False):
                self.earlier.add(result._replace(age=age), factor * weight)
