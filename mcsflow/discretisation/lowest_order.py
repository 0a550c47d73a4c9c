"""Order 1, the paper's: three unknowns of u·n, two of û and one of ω·n on each facet."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.discretisation import interpolation, jumps, p1
from mcsflow.discretisation.dofs import CellFields, FacetDofs, Transport
from mcsflow.discretisation.matrices import by_facet
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.operators.element_matrices import ElementMatrices
from mcsflow.discretisation.operators.form_action import FormAction
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.discretisation.operators.slope_jumps import SlopeOperator
from mcsflow.discretisation.operators.upwind import Upwind, transport_kernel
from mcsflow.discretisation.positive_fields import PositiveField, uniform_field
from mcsflow.discretisation.shear_rate import EnergyRate
from mcsflow.discretisation.spaces import FIELDS, filled
from mcsflow.meshes.facets import frames
from mcsflow.meshes.topology import Topology


class LowestOrder(FacetDofs):
    """The facets hold all of the velocity, so nothing is condensed but MCS's stress."""

    order = 1
    size = 6
    inner_size = 0
    fields = FIELDS
    loaded = slice(0, 3)
    samples = 1
    memory_factor = 1
    is_condensed = False

    @classmethod
    def for_method(
        cls, topology: Topology, method: Method, grad_div: float, penalty_weights: np.ndarray | None
    ) -> "LowestOrder":
        return cls(topology)

    def suits(self, method: Method) -> bool:
        return True

    def viscous_operator(
        self, method: Method, nu: PositiveField, grad_div: float, use_kernels: bool
    ) -> MatrixFreeKernel | None:
        if not (use_kernels and method.is_built_in):
            return None
        files = [method.name, "viscous"]
        return MatrixFreeKernel(self.topology, files, nu.means, (method.alpha, grad_div))

    def mass_operator(self, coefficients: np.ndarray) -> MatrixFreeKernel:
        return MatrixFreeKernel(self.topology, ["mass"], coefficients)

    def mean_penalty_operator(self, coefficients: np.ndarray) -> MatrixFreeKernel:
        return MatrixFreeKernel(self.topology, ["mean_penalty"], coefficients)

    def slope_penalty_operator(self, coefficients: Callable[[], np.ndarray]) -> SlopeOperator:
        return SlopeOperator(self, coefficients())

    def convection_operator(self, plain: FormAction, transport: Transport) -> Upwind:
        flow = transport.wind if transport.follows_flow else None
        return Upwind(plain, transport_kernel(self, transport), flow)

    def hybrid_convection_operator(self, transport: Transport) -> MatrixFreeKernel:
        return transport_kernel(self, transport)

    def momentum(self, density: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = len(self.topology.volumes)
        mass = self.mass_operator(np.full(cells, float(density)))
        f = self.zeros()
        mass.add_product(np.ones((self.facets.total, self.size)), x, f)
        return f, np.zeros((cells, 0))

    def cell_fields(
        self,
        state: fd.Function,
        mean_pressure: np.ndarray,
        inner_residual: Callable[[], np.ndarray],
        bubble_load: np.ndarray | None,
        nu: np.ndarray,
    ) -> CellFields:
        return CellFields(
            filled(self.spaces.pressure, mean_pressure, "pressure"),
            filled(self.spaces.vorticity, state.dat[2].data_ro, "vorticity"),
        )

    def _fill_velocity(self, x: np.ndarray, entries: np.ndarray) -> None:
        entries[:] = x[:, self.normal].ravel()

    def normal_unknowns(self, entries: np.ndarray) -> np.ndarray:
        return entries.reshape(-1, 3)

    @cached_property
    def projection(self) -> interpolation.Projection:
        return interpolation.lowest_order_projection(self.spaces)

    def interpolant(
        self, g: Expr, facets: np.ndarray, degree: int, interior: bool = False
    ) -> np.ndarray:
        return interpolation.lowest_order_interpolant(self, g, facets, degree, interior)

    def sliding_speeds(self, x: np.ndarray, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.linalg.norm(x[:, self.tangential], axis=1)

    def free_of_frames(self, x: np.ndarray) -> np.ndarray:
        """û as a vector."""
        return np.einsum("fkd,fk->fd", self._frames(), x[:, self.tangential])

    def in_frames(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("fkd,fd->fk", self._frames(), values)

    def _frames(self) -> np.ndarray:
        """The transpose of `spaces.tangents` on each owned facet."""
        return frames(self._edges())

    def _add_velocity_load(self, entries: np.ndarray, f: np.ndarray, inner: np.ndarray) -> None:
        f[:, self.normal] += self.normal_unknowns(entries)

    def restricted(self, form: ufl.Form) -> tuple[PETSc.Mat, slice]:
        matrix = fd.assemble(form, mat_type="aij").petscmat
        if len(self.spaces.factors_of(form)) > 1:
            matrix = by_facet(self.facets, matrix, self.fields)
        return matrix, self.spaces.unknowns_of(form)

    def extensions(self, cells: slice) -> list[np.ndarray]:
        return self._selections()

    def sample(self, scalar: Expr) -> np.ndarray:
        return fd.Function(self.spaces.constants).interpolate(scalar).dat.data_ro[:, None]

    def from_samples(self, values: np.ndarray) -> fd.Function:
        return self.spaces.on_cells(values[:, 0])

    def shear_rate(self, method: Method, use_kernels: bool) -> EnergyRate:
        nu = uniform_field(self.spaces, len(self.topology.volumes))

        def tensor() -> fd.slate.TensorBase:
            return method.tensor(self.spaces, nu.expression)

        fast = self.viscous_operator(method, nu, 0.0, use_kernels)
        unit = fast or ElementMatrices.of_tensor(self, tensor(), method.title)
        return EnergyRate(self, unit, tensor, use_kernels)

    def boundary_means(self, pressure: fd.Function) -> np.ndarray:
        return pressure.dat.data_ro[self.topology.facet_cell[self.topology.exterior]]

    def jump_squares(
        self, velocity: fd.Function, viscosity: fd.Function, u_hat: fd.Function | None
    ) -> jumps.JumpSquares:
        return jumps.of_linear_velocity(self.topology, velocity, viscosity, u_hat)

    def facet_fields(self, facets: np.ndarray) -> p1.LinearFields:
        return p1.LinearFields(self.topology, facets)

    def linear_matrices(self) -> np.ndarray:
        fields = self.facet_fields(np.arange(self.facets.owned))
        units = (np.tile(unit, self.facets.owned) for unit in np.eye(9))
        return np.stack([fields.unknowns(values) for values in units], axis=2)

    def embedding(self, scale: np.ndarray, unit: float) -> PETSc.Mat:
        return p1.Embedding(self.topology, scale, unit).as_matrix()

    def lower_order(self) -> None:
        return None
