"""The fast operators of convection at order 1. `physics/terms/convection.py` has their forms."""

import numpy as np

from mcsflow.backend.compiled import Record
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs, Transport
from mcsflow.discretisation.operators.form_action import FormAction
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel


def transport_kernel(dofs: FacetDofs, transport: Transport) -> MatrixFreeKernel:
    """The operator of the preconditioning form, which upwinds through û."""
    facets = dofs.facets
    own = np.column_stack(
        [transport.wind[:, dofs.normal], facets.cell_counts - 1, transport.theta, transport.tau]
    )
    data = facets.with_halo(own)[facets.of_cells]
    data = np.hstack([data[..., :3].reshape(-1, 12), data[..., 3], data[..., 4], data[..., 5]])
    densities = np.full(len(data), transport.density)
    return MatrixFreeKernel(dofs.topology, ["transport"], densities, [transport.shift], data, False)


class Upwind(FormAction):
    """The action of `plain`, in two passes over the cells and with no overlap between the ranks.

    The passes read the wind from `transport`. If the unknowns of the `flow` are given, the wind
    follows the flow, and this is the Jacobian there.
    """

    def __init__(
        self, plain: FormAction, transport: MatrixFreeKernel, flow: np.ndarray | None = None
    ) -> None:
        super().__init__(plain.dofs, plain.form, plain.name)
        self.transport = transport
        self.flow = flow
        self.library = kernels.library(self.dofs.comm, "transport", "loops", "upwind")
        self.wind_jumps = None
        if flow is not None:
            ones = np.ones((self.dofs.facets.total, 6))
            with transport.with_halo(flow, np.empty_like(flow)) as (w, _):
                self.wind_jumps = self._on_facets("add_jumps", ones, w)

    def _on_facets(self, function: str, scale: np.ndarray, x: Record) -> np.ndarray:
        """The first pass: what the two cells of each facet add up there, on any rank."""
        facets = self.dofs.facets
        sums = np.zeros((facets.total, 6))
        self.library.call(function, self.transport.cells, scale, x, sums)
        facets.complete(sums)
        return sums

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        transport = self.transport
        first = "add_jumps"
        second = "convect"
        if transport.transpose:
            first = "add_downwind"
            second = "convect_transposed"
        with transport.with_halo(x, y) as (source, target):
            sums = self._on_facets(first, scale, source)
            self.library.call(second, transport.cells, scale, source, sums, self.wind_jumps, target)

    def _transposed(self) -> "Upwind":
        return Upwind(super()._transposed(), self.transport.transposed(), self.flow)
