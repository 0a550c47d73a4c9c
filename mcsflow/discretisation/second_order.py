"""The unknowns of a facet at order 2. What lies inside a cell follows from them.

A cell has six inner velocities and three slopes of the pressure. The slopes' equations fix three of
those velocities, and the others, its bubbles, minimise the viscous energy. That is the static
condensation of Stokes flow. The fields that it leaves hold every divergence-free quadratic one, so
all other terms are taken in the same space, and stay of third order.
"""

import firedrake as fd
import numpy as np
import scipy.linalg
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.common.quadrature import rule
from mcsflow.discretisation import interpolation, p1, reference
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import from_rows, galerkin
from mcsflow.discretisation.operators.a_block import divided
from mcsflow.discretisation.reference import INNER
from mcsflow.meshes import quadratic
from mcsflow.meshes.topology import Topology
from mcsflow.preconditioners.rows import chunks

_CORNERS = np.eye(3)


class SecondOrder(FacetDofs):
    """Six unknowns of u·n and six of û. Until `condense`, the inner velocities are zero.

    Attributes:
        extension: each owned cell's inner velocities, from the 48 unknowns of its facets.
    """

    order = 2
    size = 12
    inner_size = 6
    fields = (slice(0, 6), slice(6, 12))
    loaded = slice(0, 12)

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology)
        entries = self.spaces.velocity.cell_node_map().values
        self._inner = entries[:, INNER]
        self._normal = entries[:, :24].reshape(-1, 4, 6)[self.facets.holders]
        self.extension = np.zeros((len(entries), 6, 48))

    def condense(self, matrices: np.ndarray) -> None:
        """Eliminate by Slate's matrices of the viscous term on `spaces.kinematic`, for ν = 1."""
        D = reference.slope_divergences()
        count = len(matrices)
        self._bubbles = scipy.linalg.null_space(D[:, INNER])
        lifts = np.linalg.pinv(D[:, INNER])
        self.extension[:] = -lifts @ D[:, :24] @ super().extensions(slice(None))[0]
        self._compliance = np.empty((count, 3, 3))
        self._tests = np.empty((count, 6, 3))
        for cells in chunks(count):
            rows = self._bubbles.T @ matrices[cells, INNER]
            self._compliance[cells] = np.linalg.inv(rows[..., INNER] @ self._bubbles)
            relief = self._bubbles @ self._compliance[cells] @ rows
            self.extension[cells] -= relief @ np.concatenate(self.extensions(cells), axis=1)
            self._tests[cells] = lifts - relief[..., INNER] @ lifts

    def pressure(self, means: np.ndarray, inner_residual: np.ndarray) -> np.ndarray:
        """At each cell's corners, with the slopes that balance the forces on its inside."""
        slopes = np.einsum("cik,ci->ck", self._tests, inner_residual)
        slopes *= np.sign(self.topology.determinants)[:, None]
        return means[:, None] + slopes @ (np.eye(4)[1:] - 0.25)

    def add_bubbles(self, u: fd.Function, inner_load: np.ndarray, nu: np.ndarray) -> float:
        """Add the viscous response to the load inside each cell. Returns the rank's work on it."""
        loads = inner_load @ self._bubbles
        sizes = np.einsum("cij,cj->ci", self._compliance, loads) / nu[:, None]
        u.dat.data[self._inner] += sizes @ self._bubbles.T
        return float(np.vdot(loads, sizes))

    def _fill_velocity(self, x: np.ndarray, entries: np.ndarray) -> None:
        around = self.facets.with_halo(x)[self.facets.of_cells].reshape(-1, 48, 1)
        entries[self._normal] = x[:, self.normal]
        entries[self._inner] = (self.extension @ around)[..., 0]

    def unpack(self, x: np.ndarray) -> fd.Function:
        state = fd.Function(self.spaces.kinematic)
        self._fill_velocity(x, state.dat[0].data_wo)
        state.dat[1].data_wo[:] = x[:, self.tangential].reshape(-1, 2)
        return state

    def pack(self, state: fd.Function | fd.Cofunction) -> np.ndarray:
        u, u_hat = (part.data_ro for part in state.dat)
        return np.hstack([self.normal_unknowns(u), u_hat.reshape(-1, 6)])

    def normal_unknowns(self, entries: np.ndarray) -> np.ndarray:
        return entries[self._normal]

    def _add_velocity_load(self, entries: np.ndarray, f: np.ndarray, inner: np.ndarray) -> None:
        super()._add_velocity_load(entries, f, inner)
        inner += entries[self._inner]
        f += self.topology.neighbours.summed((inner[:, None] @ self.extension).reshape(-1, 12))

    def extensions(self, cells: slice) -> list[np.ndarray]:
        inner = self.extension[cells]
        normal, hat = (
            np.broadcast_to(unit, (len(inner), 24, 48)) for unit in super().extensions(cells)
        )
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
        values[self._inner] = self.extension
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

    def interpolant(
        self, g: Expr, facets: np.ndarray, degree: int, interior: bool = False
    ) -> np.ndarray:
        return interpolation.second_order_interpolant(self, g, facets, degree, interior)

    def facet_fields(self, facets: np.ndarray) -> "QuadraticFields":
        return QuadraticFields(self.topology, facets)

    def linear_matrices(self) -> np.ndarray:
        every = np.arange(self.facets.owned)
        points = rule(3, 6)[0]
        return _facet_matrices(self.topology, every, points).reshape(-1, 12, 9)

    def embedding(self, scale: np.ndarray, unit: float) -> PETSc.Mat:
        own = scale[: self.facets.owned]
        return p1.embedding_matrix(self, divided(np.full_like(own, unit), own))

    def p_prolongation(self) -> np.ndarray:
        """For each owned facet, its unknowns for the paper's six, which are its rigid motions."""
        every = np.arange(self.facets.owned)
        size = self.topology.all_areas[:, None, None] ** 0.5
        both = []
        for fields in (p1.FacetFields(self.topology, every), self.facet_fields(every)):
            arms = (fields.points - fields.points[:, :3].mean(axis=1, keepdims=True)) / size
            both.append(np.stack([*map(fields.unknowns, p1.rigid_motions(arms))], axis=2))
        return both[1] @ np.linalg.inv(both[0])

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
        """û's two components there."""
        return reference.hat_shapes(_CORNERS) @ x[:, self.tangential].reshape(-1, 3, 2)


class QuadraticFields:
    """As `p1.FacetFields`, for fields that are given at the six `points` of each facet."""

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


def dofs_for(topology: Topology, order: int) -> FacetDofs:
    return (FacetDofs if order == 1 else SecondOrder)(topology)
