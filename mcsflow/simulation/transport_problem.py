"""Scalars in a flow that is already known."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import firedrake as fd

from mcsflow.common.errors import InputError
from mcsflow.flows.flow import Flow, mesh_as_solved
from mcsflow.meshes.topology import Topology
from mcsflow.problems.scalar_model import ScalarModel, scalar_models
from mcsflow.problems.scalars import Scalar


@dataclass(frozen=True, eq=False)
class TransportProblem:
    """Scalars in a computed or loaded flow, which stays as it is. Collective.

    `solve` and `evolve` take it like any problem, and give that flow with these scalars. They use
    the flow's own order.

    Args:
        flow: a Flow. One of a run is held at its time.
        scalars: Scalars on `flow.mesh`.
    """

    flow: Flow
    scalars: Sequence[Scalar]

    _topology: Topology = field(init=False, repr=False)
    _models: tuple[ScalarModel, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.flow, Flow):
            raise InputError(
                f"flow is a {type(self.flow).__name__}: give a Flow, from solve or load_flow."
            )
        if not self.flow.report.converged:
            raise InputError("The flow has not converged, and is no solution: give one that has.")
        _check_at_rest(self.flow)
        object.__setattr__(self, "_topology", Topology(self.mesh))
        object.__setattr__(self, "_models", scalar_models(self._topology, self.scalars))
        if not self._models:
            raise InputError("scalars is empty: give at least one Scalar.")

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.flow.mesh


def checked(problem: TransportProblem) -> tuple[Topology, tuple[ScalarModel, ...]]:
    """The problem's mesh and its checked scalars. Collective."""
    _check_at_rest(problem.flow)
    return problem._topology, problem._models


def _check_at_rest(flow: Flow) -> None:
    if mesh_as_solved(flow) is not flow.mesh:
        raise InputError("The mesh has moved since the flow was computed: solve for it again.")
