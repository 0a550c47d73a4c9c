"""Order 2: six unknowns of u·n and six of û on each facet."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.backend.digests import digest
from mcsflow.backend.petsc import galerkin
from mcsflow.common.parallel import refuse
from mcsflow.common.quadrature import rule
from mcsflow.discretisation import interpolation, jumps, p1, penalties, reference
from mcsflow.discretisation.condensation import condense, without_inner_velocities
from mcsflow.discretisation.dofs import CellFields, FacetDofs, LowerOrder, Transport
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.matrices import divided, from_rows
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.operators.assembled import require_overlap
from mcsflow.discretisation.operators.element_matrices import ElementMatrices, slate_matrices
from mcsflow.discretisation.operators.form_action import FormAction
from mcsflow.discretisation.operators.quadratic_upwind import QuadraticCells, QuadraticUpwind
from mcsflow.discretisation.positive_fields import PositiveField, uniform_field
from mcsflow.discretisation.shear_rate import PointRate
from mcsflow.discretisation.spaces import to_corners
from mcsflow.meshes import quadratic
from mcsflow.meshes.topology import Topology

_CORNERS = np.eye(3)
SLOPES = np.eye(4)[1:] - 1 / 4  # the three linear pressures of mean zero, at a cell's corners


class SecondOrder(FacetDofs):
    """The inner velocities follow from the `method`, by `condensation.py`. Without one they are 0.

    The method's cell matrices for ν = 1 are kept, since they serve any ν that is constant on cells.
    The sum of the tensors in `resistance` has the energy that the inner velocities minimise.
    """

    order = 2
    size = 12
    inner_size = 6
    fields = (slice(0, 6), slice(6, 12))
    loaded = slice(0, 12)
    samples = 4
    memory_factor = 7
    is_condensed = True

    def __init__(
        self,
        topology: Topology,
        method: Method | None = None,
        grad_div: float = 0.0,
        penalty_weights: np.ndarray | None = None,
    ) -> None:
        super().__init__(topology)
        entries = self.spaces.velocity.cell_node_map().values
        self._inner = self.inner_entries.copy()
        self._normal = entries[:, :24].reshape(-1, 4, 6)[self.facets.holders]
        self.condensation = without_inner_velocities(len(entries))
        self.unit_operator: ElementMatrices | None = None
        self._made_for = b""
        self.resistance: list[fd.slate.TensorBase] = []
        if method is not None:
            self._condense(method, grad_div, penalty_weights)

    def _condense(
        self, method: Method, grad_div: float, penalty_weights: np.ndarray | None
    ) -> None:
        topology = self.topology
        require_overlap(topology, "order 2")
        nu = self._unit_viscosity()
        tensor = method.tensor(self.spaces, nu.expression, grad_div)
        matrices = resisting = slate_matrices(topology, tensor, f"{method.title} at order 2")
        self.resistance = [tensor]
        if penalty_weights is not None and method.needs_mean_penalty:
            # MCS alone would hardly resist a bubble.
            penalty = penalties.mean_penalty(self.spaces, penalty_weights, nu.mean)
            resisting = matrices + slate_matrices(topology, penalty, penalties.NAME)
            self.resistance.append(penalty)
        try:
            self.condensation = condense(resisting, self._selections())
            fault = None
        except np.linalg.LinAlgError:
            fault = "The method is singular inside a cell: check that it is stable at order 2."
        refuse(self.comm, fault)
        if method.is_built_in:
            self.unit_operator = ElementMatrices(self, matrices, [0, 1])
        self._made_for = self._digest(method)

    def _unit_viscosity(self) -> PositiveField:
        return uniform_field(self.spaces, len(self.topology.volumes))

    def _digest(self, method: Method) -> bytes:
        ingredients = method.ingredients(self.spaces, lambda: self._unit_viscosity().expression)
        return digest(self.comm, ingredients)

    @classmethod
    def for_method(
        cls, topology: Topology, method: Method, grad_div: float, penalty_weights: np.ndarray | None
    ) -> "SecondOrder":
        return cls(topology, method, grad_div, penalty_weights)

    def suits(self, method: Method) -> bool:
        return self._digest(method) == self._made_for

    def viscous_operator(
        self, method: Method, nu: PositiveField, grad_div: float, use_kernels: bool
    ) -> ElementMatrices | None:
        if self.unit_operator is None or nu.variation is not None:
            return None
        return self.unit_operator.times(nu.means)

    @cached_property
    def _cells(self) -> QuadraticCells:
        return QuadraticCells(self.topology, self.condensation.extension)

    def convection_operator(self, plain: FormAction, transport: Transport) -> QuadraticUpwind:
        return QuadraticUpwind(plain, self._cells, transport)

    def momentum(self, density: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._cells.momentum(density, x)

    def cell_fields(
        self,
        state: fd.Function,
        mean_pressure: np.ndarray,
        inner_residual: Callable[[], np.ndarray],
        bubble_load: np.ndarray | None,
        nu: np.ndarray,
    ) -> CellFields:
        condensation = self.condensation
        slopes = np.einsum("cik,ci->ck", condensation.tests, inner_residual())
        slopes *= np.sign(self.topology.determinants)[:, None]
        pressure = mean_pressure[:, None] + slopes @ SLOPES
        u = state.subfunctions[0]
        work = 0.0
        if bubble_load is not None:
            bubbles = condensation.response(bubble_load) / nu[:, None]
            u.dat.data[self._inner] += bubbles
            work = float(np.vdot(bubble_load, bubbles))
        vorticity = fd.Function(self.spaces.vorticity, name="vorticity").interpolate(fd.curl(u))
        return CellFields(self.spaces.at_corners(pressure, "pressure"), vorticity, work)

    def _fill_velocity(self, x: np.ndarray, entries: np.ndarray) -> None:
        around = self.facets.with_halo(x)[self.facets.of_cells].reshape(-1, 48, 1)
        entries[self._normal] = x[:, self.normal]
        entries[self._inner] = (self.condensation.extension @ around)[..., 0]

    def normal_unknowns(self, entries: np.ndarray) -> np.ndarray:
        return entries[self._normal]

    def _add_velocity_load(self, entries: np.ndarray, f: np.ndarray, inner: np.ndarray) -> None:
        f[:, self.normal] += self.normal_unknowns(entries)
        inner += entries[self._inner]
        f += self.topology.neighbours.summed(
            (inner[:, None] @ self.condensation.extension).reshape(-1, 12)
        )

    def extensions(self, cells: slice) -> list[np.ndarray]:
        inner = self.condensation.extension[cells]
        normal, hat = (np.broadcast_to(unit, (len(inner), 24, 48)) for unit in self._selections())
        return [np.concatenate([normal, inner], axis=1), hat]

    def restricted(self, form: ufl.Form) -> tuple[PETSc.Mat, slice]:
        factors = self.spaces.factors_of(form)
        facets = self.facets
        matrix = fd.assemble(form, mat_type="aij").petscmat
        if factors == [1]:
            matrix = galerkin(matrix, self._identity(6))
            return matrix, self.tangential
        own = 12 * facets.numbers[: facets.owned, None] + np.arange(12)
        count = self._normal.size + self._inner.size
        values = np.zeros((count, 48))
        columns = np.zeros((count, 48), own.dtype)
        values[self._normal, 0] = 1
        columns[self._normal] = own[:, self.normal, None]
        around = 12 * facets.numbers[facets.of_cells][..., None] + np.arange(12)
        values[self._inner] = self.condensation.extension
        columns[self._inner] = around.reshape(-1, 1, 48)
        if len(factors) == 2:
            hats = own[:, self.tangential].reshape(-1, 1).repeat(48, axis=1)
            values = np.vstack([values, np.tile(np.eye(48)[0], (len(hats), 1))])
            columns = np.vstack([columns, hats])
        P = from_rows(self.comm, values, columns, own.size, (1, 12))
        return galerkin(matrix, P), slice(0, 12)

    def _identity(self, size: int) -> PETSc.Mat:
        columns = size * self.facets.first + np.arange(size * self.facets.owned)[:, None]
        return from_rows(self.comm, np.ones(columns.shape), columns, len(columns), (1, size))

    @cached_property
    def projection(self) -> interpolation.Projection:
        return interpolation.second_order_projection(self.spaces)

    def facet_fields(self, facets: np.ndarray) -> "QuadraticFields":
        return QuadraticFields(self.topology, facets)

    def linear_matrices(self) -> np.ndarray:
        every = np.arange(self.facets.owned)
        points = rule(3, 6)[0]
        return _facet_matrices(self.topology, every, points).reshape(-1, 12, 9)

    def embedding(self, scale: np.ndarray, unit: float) -> PETSc.Mat:
        own = scale[: self.facets.owned]
        return p1.embedding_matrix(self, divided(np.full_like(own, unit), own))

    def lower_order(self) -> LowerOrder:
        """The paper's six unknowns of a facet are its rigid motions, which both orders hold."""
        lowest = LowestOrder(self.topology)
        every = np.arange(self.facets.owned)
        size = self.topology.all_areas[:, None, None] ** 0.5
        both = []
        for fields in (lowest.facet_fields(every), self.facet_fields(every)):
            arms = (fields.points - fields.points[:, :3].mean(axis=1, keepdims=True)) / size
            both.append(np.stack([*map(fields.unknowns, p1.rigid_motions(arms))], axis=2))
        return LowerOrder(lowest, both[1] @ np.linalg.inv(both[0]), [0, 0, 0, 6, 6, 6])

    def sample(self, scalar: Expr) -> np.ndarray:
        """The samples are the points of the rule of degree 2."""
        mesh = self.spaces.mesh
        element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), 2, quad_scheme="default")
        function = fd.Function(fd.FunctionSpace(mesh, element)).interpolate(scalar)
        return function.dat.data_ro_with_halos[function.cell_node_map().values]

    def from_samples(self, values: np.ndarray) -> fd.Function:
        return self.spaces.at_corners(to_corners(values))

    def shear_rate(self, method: Method, use_kernels: bool) -> PointRate:
        return self._shear_rate

    @cached_property
    def _shear_rate(self) -> PointRate:
        return PointRate(self)

    def boundary_means(self, pressure: fd.Function) -> np.ndarray:
        return interpolation.facet_means(self.topology, pressure, self.topology.exterior, 4)

    def jump_squares(
        self, velocity: fd.Function, viscosity: fd.Function, u_hat: fd.Function | None
    ) -> jumps.JumpSquares:
        return jumps.of_quadratic_velocity(self.topology, self.spaces, velocity, viscosity, u_hat)

    def sliding_speeds(self, x: np.ndarray, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        edges = self._edges(facets)
        mean = self._at_corners(x).mean(axis=1)[..., None]
        squares = mean * np.linalg.solve(edges @ edges.transpose(0, 2, 1), mean)
        return np.sqrt(abs(squares.sum(axis=(1, 2))))

    def free_of_frames(self, x: np.ndarray) -> np.ndarray:
        """The mean and the gradient of the vector that has û's components on the flat facet."""
        dual = np.linalg.pinv(self._edges()).transpose(0, 2, 1)
        vectors = self._at_corners(x) @ dual
        gradient = (vectors[:, 1:] - vectors[:, :1]).transpose(0, 2, 1) @ dual
        return np.hstack([vectors.mean(axis=1), gradient.reshape(-1, 9)])

    def in_frames(self, values: np.ndarray) -> np.ndarray:
        edges = self._edges()
        gradient = values[:, 3:].reshape(-1, 3, 3)
        arms = (_CORNERS[:, 1:] - 1 / 3) @ edges
        vectors = values[:, None, :3] + arms @ gradient.transpose(0, 2, 1)
        components = vectors @ edges.transpose(0, 2, 1)
        return (np.linalg.inv(reference.hat_shapes(_CORNERS)) @ components).reshape(-1, 6)

    def _at_corners(self, x: np.ndarray) -> np.ndarray:
        """û's two components at each facet's corners."""
        return reference.hat_shapes(_CORNERS) @ x[:, self.tangential].reshape(-1, 3, 2)


class QuadraticFields:
    """The `FacetFields` of order 2, for fields that are given at the six nodes of each facet."""

    def __init__(self, topology: Topology, facets: np.ndarray) -> None:
        self.points = topology.facet_points(facets)
        self.matrices = _facet_matrices(topology, facets, quadratic.shapes(rule(3, 6)[0]))

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("fiad,fad->fi", self.matrices, values)

    def corner_forces(self, residual: np.ndarray) -> np.ndarray:
        return np.einsum("fiad,fi->fad", self.matrices, residual)

    def of_quadratic(self, values: np.ndarray) -> np.ndarray:
        return self.unknowns(values)


def _facet_matrices(topology: Topology, facets: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Each facet's unknowns for each axis times each function, with `shapes` at `rule(3, 6)`."""
    edges = topology.facet_edges(facets, rule(3, 6)[0])
    (normal, hat) = reference.projections()
    across = np.einsum("ip,pa,fpd->fiad", normal, shapes, np.cross(*edges), optimize=True)
    along = np.einsum("ip,pa,kfpd->fikad", hat, shapes, edges, optimize=True)
    return np.concatenate([across, along.reshape(across.shape)], axis=1)
