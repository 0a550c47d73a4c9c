"""Parallel flow through the cross-section of a duct of any shape, on one rank.

The speed w solves

    ρ ∂w/∂t − div(μ ∇w) + drag w = G,

where the pressure gradient G is the number that gives the flow rate. w is zero on the rim, except
next to Slip and Traction, where it meets their friction, if any.
"""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.backend.internals import closures
from mcsflow.common.errors import InputError
from mcsflow.meshes.labels import FACET_LABEL
from mcsflow.meshes.surfaces import Surface

PLANE = 0.1  # how far an inlet may leave its plane, over its radius
# This drag turns a rim without any wall into plug flow, not into a singular matrix.
SLIGHT_DRAG = 1e-9
EDGES = [[1, 2], [0, 2], [0, 1]]
_DIRECT = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}


@dataclass(frozen=True, eq=False)
class SectionData:
    """The coefficients, with a row for each triangle.

    Attributes:
        friction: one over the slip length, for the triangles `sliding` instead.
        inertia, momentum: ρ ∂w/∂t ≈ inertia · w − momentum, with the momentum at the six nodes.
            In steady flow it is None.
    """

    viscosity: np.ndarray
    drag: np.ndarray
    friction: np.ndarray
    inertia: float = 0.0
    momentum: np.ndarray | None = None


class CrossSection:
    """The inlet as a two-dimensional mesh of area one, with w in quadratic elements.

    Args:
        degree: that of u·n on a facet of the three-dimensional flow.
        triangles, sliding: the vertices of the inlet's facets, and of those of Slip and Traction.
        nodes: the positions of each triangle's six nodes.
        flux_weights: the flow rate of a unit speed at each of those nodes.
    """

    def __init__(
        self,
        label: str,
        is_curved: bool,
        degree: int,
        triangles: np.ndarray,
        nodes: np.ndarray,
        area_vectors: np.ndarray,
        flux_weights: np.ndarray,
        sliding: np.ndarray,
    ) -> None:
        self.degree = degree
        self.flux_weights = flux_weights
        self.surface = surface = Surface(nodes[:, :3], area_vectors)
        self.areas = surface.areas
        flat = _flattened(label, surface)
        # Vertices at the two ends of a period stay apart, with a free rim between them.
        keys = np.column_stack([triangles.ravel(), flat.reshape(-1, 2).round(9)])
        _, first, cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        cells = cells.reshape(-1, 3)
        plex = PETSc.DMPlex().createFromCellList(
            2, cells.astype(PETSc.IntType), flat.reshape(-1, 2)[first], comm=MPI.COMM_SELF
        )
        vertex_start = plex.getDepthStratum(0)[0]
        plex.createLabel(FACET_LABEL)
        self.walls, self.beside = _rim(triangles, sliding)
        for ends in cells[:, EDGES][self.walls] + vertex_start:
            plex.setLabelValue(FACET_LABEL, plex.getJoin(ends.tolist())[0], 1)
        self.mesh = fd.Mesh(plex, reorder=False, comm=MPI.COMM_SELF)
        closure = closures(self.mesh)
        self.order = closure[:, -1]
        self.corner = np.argmax(
            cells[self.order][:, None, :] == closure[:, :3, None] - vertex_start, axis=2
        )
        self.nodes = np.hstack([self.corner, 3 + self.corner])
        if is_curved:
            in_edges = (nodes - nodes[:, :1]) @ np.linalg.pinv(nodes[:, 1:3] - nodes[:, :1])
            positions = flat[:, :1] + in_edges @ (flat[:, 1:] - flat[:, :1])
            x = fd.Function(fd.VectorFunctionSpace(self.mesh, "CG", 2, variant="equispaced"))
            x.dat.data_wo[x.cell_node_map().values] = positions[self.order[:, None], self.nodes]
            self.mesh = fd.Mesh(x)
        self.space = fd.FunctionSpace(self.mesh, "CG", 2, variant="equispaced")
        constants = fd.FunctionSpace(self.mesh, "DG", 0)
        self.mu = fd.Function(constants)
        self.brake = fd.Function(constants)
        self.rub = fd.Function(fd.FunctionSpace(self.mesh, "HDiv Trace", 0))
        self.inertia = fd.Constant(0.0)
        self.load = fd.Function(fd.FunctionSpace(self.mesh, "DG", 2, variant="equispaced"))
        self.speed = fd.Function(self.space)
        self.squares = ufl.grad(self.speed) ** 2 * fd.TestFunction(constants) * fd.dx
        self.sizes = self.read(fd.assemble(fd.TestFunction(constants) * fd.dx))[:, 0]

    def flow(self, flow_rate: float, data: SectionData) -> np.ndarray:
        """For each triangle, w at its six nodes, and the root mean square of ∇w."""
        speeds, _ = self.speeds(flow_rate, data)
        return np.column_stack([speeds, self.shear(speeds)])

    def shear(self, speeds: np.ndarray) -> np.ndarray:
        self.write(self.speed, speeds)
        return np.sqrt(self.read(fd.assemble(self.squares))[:, 0] / self.sizes / self.areas.sum())

    def speeds(self, flow_rate: float, data: SectionData) -> tuple[np.ndarray, np.ndarray]:
        """w, and its whole load: G with the momentum. The data stay in place for `response`."""
        area = self.areas.sum()
        self.mu.dat.data_wo[:] = data.viscosity[self.order]
        self.brake.dat.data_wo[:] = (area * data.drag + SLIGHT_DRAG * data.viscosity)[self.order]
        self.write(self.rub, np.append(area**0.5 * data.friction, 0)[self.beside])
        self.inertia.assign(area * data.inertia)
        self._solver_in_use = self._steady if data.momentum is None else self._unsteady
        self._solver_in_use[0].invalidate_jacobian()

        # w is linear in G: it is the flow that coasts with G = 0, plus G times that of a unit G.
        driven = self.response(np.ones_like(self.flux_weights))
        load = 0 * driven if data.momentum is None else area * data.momentum
        coasting = load if data.momentum is None else self.response(load)
        missing = flow_rate - np.vdot(self.flux_weights, coasting)
        gradient = missing / np.vdot(self.flux_weights, driven)
        return coasting + gradient * driven, load + gradient

    def response(self, load: np.ndarray) -> np.ndarray:
        """The speeds under a load at the nodes, for the last data."""
        solver, solution = self._solver_in_use
        self.write(self.load, load)
        solver.solve()
        return self.read(solution)

    @cached_property
    def _steady(self) -> tuple[fd.LinearVariationalSolver, fd.Function]:
        w = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return self._solver(self.friction(w, v), v, self.space)

    @cached_property
    def _unsteady(self) -> tuple[fd.LinearVariationalSolver, fd.Function]:
        """The inertia is that of Πw, the L² projection onto the polynomials of u·n on each facet.

        So a step needs only Πw of the earlier ones, which their three-dimensional flows hold.
        """
        broken = fd.FunctionSpace(self.mesh, "DG", self.degree, variant="equispaced")
        space = self.space * broken
        w, projected = fd.TrialFunctions(space)
        v, q = fd.TestFunctions(space)
        mass = (self.inertia * projected * v + (projected - w) * q) * fd.dx
        return self._solver(self.friction(w, v) + mass, v, space)

    def friction(self, w: Expr, v: Expr) -> ufl.Form:
        inside = self.mu * ufl.dot(ufl.grad(w), ufl.grad(v)) + self.brake * w * v
        return inside * fd.dx + self.mu * self.rub * w * v * fd.ds

    def _solver(
        self, form: ufl.Form, v: Expr, space: fd.functionspaceimpl.WithGeometry
    ) -> tuple[fd.LinearVariationalSolver, fd.Function]:
        """The solver for the `load`, and the Function that gets w."""
        solution = fd.Function(space)
        bcs = [fd.DirichletBC(space.subspaces[0], 0, 1)] if self.walls.any() else []
        problem = fd.LinearVariationalProblem(
            form, self.load * v * fd.dx, solution, bcs=bcs, constant_jacobian=True
        )
        solver = fd.LinearVariationalSolver(problem, solver_parameters=_DIRECT)
        return solver, solution.subfunctions[0]

    def write(self, function: fd.Function, values: np.ndarray) -> None:
        """The inverse of `read`."""
        function.dat.data_wo[function.cell_node_map().values] = values[self._places(values)]

    def read(self, function: fd.Function | fd.Cofunction) -> np.ndarray:
        """Each triangle's one entry, or those at its corners, on its edges, or at both."""
        entries = function.dat.data_ro[function.cell_node_map().values]
        values = np.empty_like(entries)
        values[self._places(values)] = entries
        return values

    def _places(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
        count = values.shape[1]
        return self.order[:, None], self.nodes[:, :count] if count > 1 else 0


def _flattened(label: str, surface: Surface) -> np.ndarray:
    """The corners in the plane that fits best, in units that give the inlet the area one."""
    cure = "give each plane part its own Inflow, or use Velocity."
    if surface.deviation > PLANE:
        raise InputError(
            f"Inflow needs a plane inlet, and {label} is not plane. It leaves its plane by "
            f"{surface.deviation:.1%} of its radius, and {PLANE:.0%} is allowed: {cure}"
        )
    if (surface.vectors @ surface.normal <= 0).any():
        raise InputError(
            f"Inflow needs a plane inlet, and {label} is not plane. Its facets face different "
            f"ways: {cure}"
        )
    return surface.in_plane[..., 1:] / np.sqrt(np.pi)


def _rim(triangles: np.ndarray, sliding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which edges of the triangles lie on a wall, and the sliding triangle beside each, or −1."""
    edges = np.sort(np.vstack([triangles, sliding])[:, EDGES].reshape(-1, 2), axis=1)
    _, edge, count = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
    own, others = np.split(edge.reshape(-1, 3), [len(triangles)])
    beside = np.full(len(count), -1)
    beside[others] = np.arange(len(sliding))[:, None]
    return count[own] == 1, beside[own]
