"""The user's choices for a solve, checked, and whether they fit in memory."""

import warnings
from collections.abc import Mapping
from typing import Any

from mcsflow.common.coefficients import Data
from mcsflow.meshes.topology import Topology
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.stabilisation import is_wanted
from mcsflow.physics.terms.viscous import Definition, Method, condensed_dofs, order_on
from mcsflow.problems.model import Model
from mcsflow.solvers.capacity import check_size, vertex_patches_fit
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.options import PATCHES, Options
from mcsflow.solvers.patches import stretched_cells


class Settings:
    """The arguments are those of `StokesSolver`. Collective."""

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
        self._method = (method, alpha)
        self.stabilise = stabilise
        self.order = order_on(topology, order)
        Method.chosen(method, alpha, self.order)
        self._models: tuple[Model, Model] | None = None
        stabilised = is_wanted(stabilise, topology)
        self.options = Options(solver, rtol, solver_parameters)
        _fit_to_memory(self.options, topology, stabilised, self.order)

    @property
    def method(self) -> Method:
        """With the present value of alpha."""
        return Method.chosen(*self._method, self.order)

    def discrete(self, model: Model) -> Model:
        """A problem's model in the basis of the order. That of order 2 takes Slate's work."""
        if self.is_new(model):
            stabilised = is_wanted(self.stabilise, model.topology)
            dofs = condensed_dofs(model.topology, self.method, self.options.grad_div, stabilised)
            self._models = model, model.in_basis(dofs)
        return self._models[1] if self._models else model

    def is_new(self, model: Model) -> bool:
        """Whether `discrete` has that work to do."""
        return self.order == 2 and (self._models is None or self._models[0] is not model)

    def corrector(self, model: Model) -> LaggedSolver:
        stabilised = is_wanted(self.stabilise, model.topology)
        return LaggedSolver(FlowEquations(model, stabilised, self.options.grad_div), self.options)


def _fit_to_memory(options: Options, topology: Topology, stabilised: bool, order: int) -> None:
    comm = topology.comm
    cells = len(topology.volumes)
    check_size(comm, cells, options.values.get("pc_type") in ("lu", "cholesky"), stabilised, order)
    is_default = options.is_ours("pc_type") and PATCHES not in options.given
    if not is_default or not topology.is_stretched:
        return
    if not vertex_patches_fit(comm, cells, stretched_cells(topology), stabilised, order):
        options.values[PATCHES] = "edge"
        if comm.rank == 0:
            warnings.warn(
                "The vertex patches that suit stretched cells do not fit in memory, so edge "
                "patches are used, which take many more steps: use more machines.",
                stacklevel=4,
            )
