"""The user's choices for a solve, checked, and the discrete problem and solver that they give."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

from pyadjoint import no_annotations

from mcsflow.adjoint.inputs import Inputs
from mcsflow.common.coefficients import Data, functions_in
from mcsflow.common.parallel import warn
from mcsflow.discretisation import penalties
from mcsflow.discretisation.method import Definition, Method
from mcsflow.discretisation.orders import order_on
from mcsflow.discretisation.positive_fields import uniform_field
from mcsflow.meshes.topology import Topology
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.term import TermOptions
from mcsflow.problems.conditions import Inflow, Opening
from mcsflow.problems.model import Model
from mcsflow.problems.problem import StokesProblem
from mcsflow.solvers.capacity import Capacity
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.linear import SaddlePointSolver
from mcsflow.solvers.options import PATCHES, Options
from mcsflow.solvers.task import Task
from mcsflow.transport.system import ScalarSystem


@dataclass(frozen=True, eq=False)
class Workspace:
    """What is kept from one solve or time step to the next."""

    problem: DiscreteProblem
    solver: LaggedSolver
    scalars: ScalarSystem | None

    def suits(self, model: Model, method: Method) -> bool:
        """False if the mesh has moved, or the method has changed the condensation. Collective."""
        return self.problem.model is model and self.problem.dofs.suits(method)


def _of_method(problem: DiscreteProblem, method: Method) -> list[Any]:
    """The user's Functions and Constants in a method that the user has written."""
    if method.is_built_in:
        return []
    spaces = problem.dofs.spaces
    nu = uniform_field(spaces, len(problem.topology.volumes)).expression
    tensor = method.tensor(spaces, nu)
    own = functions_in([nu])
    return [*(f for f in tensor.coefficients() if f not in own), *tensor.constants()]


class Settings:
    """The arguments are those of `FlowSolver`. A solve that cannot fit is refused. Collective."""

    def __init__(
        self,
        topology: Topology,
        method: str | Definition,
        order: int,
        solver: str,
        rtol: float,
        alpha: Data,
        stabilise: bool | str,
        solver_parameters: Mapping[str, Any] | None,
    ) -> None:
        self.solver = solver
        self.dofs = order_on(topology, order)
        self._method = method
        self._alpha = alpha
        self._stabilise = stabilise
        self.method()
        weights = penalties.weights(stabilise, topology)
        penalised = None if weights is None else int(weights.any(axis=1).sum())
        self.options = Options(solver, rtol, solver_parameters)
        capacity = Capacity(topology.comm, len(topology.volumes), self.dofs, penalised)
        capacity.check(self.options.factorises)
        if _lacks_room_for_vertex_patches(topology, self.options, capacity):
            self.options = Options(solver, rtol, solver_parameters, {PATCHES: "edge"})
            warn(
                topology.comm,
                "The vertex patches that suit stretched cells do not fit in memory, so edge "
                "patches are used, which take many more iterations: use more machines.",
            )

    def method(self) -> Method:
        """The method with the present value of alpha."""
        return Method.chosen(self._method, self._alpha, self.dofs.order)

    @no_annotations
    def inputs(
        self,
        problem: StokesProblem,
        workspace: Workspace,
        time: float = 0.0,
        clock: Any = None,
        initial: Any = None,
    ) -> Inputs:
        """All that a solve or the step to `time` depends on, or else the start from `initial`."""
        model = workspace.problem.model
        conditions = [region.condition for region in model.regions]
        data = [problem, *model.data(), *_of_method(workspace.problem, self.method())]
        data += [c.datum_at(time) for c in conditions if isinstance(c, Inflow)]
        data += [scalar.data() for scalar in model.scalars]
        backflows = [c.backflow for c in conditions if isinstance(c, Opening)]
        fixed = {"alpha": [self._alpha], "an opening's backflow": backflows}
        return Inputs(problem.mesh, data, fixed, [clock, model.shear_rate], initial)

    def workspace(self, model: Model, method: Method, task: Task) -> Workspace:
        options = self.options
        weights = penalties.weights(self._stabilise, model.topology)
        with task.phase("set-up") if self.dofs.is_condensed else nullcontext():
            dofs = self.dofs.for_method(model.topology, method, options.grad_div, weights)
        # PETSc's own preconditioners get the matrices of the forms, and so check the kernels.
        use_kernels = options.is_ours("pc_type")
        problem = DiscreteProblem(model, dofs, TermOptions(weights, options.grad_div, use_kernels))
        scalars = None
        if model.scalars:
            of_flow = functions_in([*model.data(), *_of_method(problem, method)])
            scalars = ScalarSystem(dofs, model.scalars, of_flow, options)
        return Workspace(problem, LaggedSolver(SaddlePointSolver(problem, options)), scalars)


def _lacks_room_for_vertex_patches(
    topology: Topology, options: Options, capacity: Capacity
) -> bool:
    is_default = options.is_ours("pc_type") and PATCHES not in options.given
    if not (is_default and topology.is_stretched):
        return False
    return not capacity.has_room_for_vertex_patches(int(topology.stretched.sum()))
