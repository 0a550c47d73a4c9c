"""The user's choices for a solve, checked, and whether they fit in memory."""

import warnings
from collections.abc import Mapping
from typing import Any

from mcsflow.common.coefficients import Data
from mcsflow.common.limits import check_size, vertex_patches_fit
from mcsflow.meshes.topology import Topology
from mcsflow.methods.choice import Definition, Method
from mcsflow.problems.model import Model
from mcsflow.problems.momentum import Momentum
from mcsflow.problems.stabilisation import is_wanted
from mcsflow.solvers.corrector import Corrector
from mcsflow.solvers.options import PATCHES, Options
from mcsflow.solvers.stars import stretched_cells


class Settings:
    """The arguments are those of `StokesSolver`. Collective."""

    def __init__(
        self,
        topology: Topology,
        method: str | Definition,
        solver: str,
        rtol: float,
        alpha: Data,
        stabilise: bool | str,
        solver_parameters: Mapping[str, Any] | None,
    ) -> None:
        self.solver, self._method, self.stabilise = solver, (method, alpha), stabilise
        Method.chosen(method, alpha)
        stabilised = is_wanted(stabilise, topology)
        self.options = Options(solver, rtol, solver_parameters)
        _fit_to_memory(self.options, topology, stabilised)

    @property
    def method(self) -> Method:
        """With the present value of alpha."""
        return Method.chosen(*self._method)

    def corrector(self, model: Model) -> Corrector:
        stabilised = is_wanted(self.stabilise, model.topology)
        return Corrector(Momentum(model, stabilised, self.options.grad_div), self.options)


def _fit_to_memory(options: Options, topology: Topology, stabilised: bool) -> None:
    comm, cells = topology.comm, len(topology.volumes)
    check_size(comm, cells, options.values.get("pc_type") in ("lu", "cholesky"), stabilised)
    is_default = options.is_ours("pc_type") and PATCHES not in options.given
    if not is_default or not topology.is_stretched:
        return
    if not vertex_patches_fit(comm, cells, stretched_cells(topology), stabilised):
        options.values[PATCHES] = "edge"
        if comm.rank == 0:
            warnings.warn(
                "The vertex patches that suit stretched cells do not fit in memory, so edge "
                "patches are used, which take many more steps: use more machines.",
                stacklevel=4,
            )
