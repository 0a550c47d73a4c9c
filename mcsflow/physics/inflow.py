"""The fully developed flow through a nearly plane inlet of any shape."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.internals import closures
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, on_root
from mcsflow.discretisation import kernels
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.meshes.labels import FACET_LABEL
from mcsflow.meshes.surfaces import Surface
from mcsflow.physics.shear_thinning import RATE_FLOOR
from mcsflow.problems.conditions import Slip, Traction
from mcsflow.problems.materials import Materials, exponents, viscosities
from mcsflow.problems.model import BoundaryRegion, Model

PLANE = 0.1  # how far an inlet may leave its plane, over its radius
PICARD_ITERATIONS = 8  # for the profile of a fluid with a law
DAMPED_EXPONENTS = (-0.5, 20)  # Beyond these, the damping of that iteration would be extreme.
EDGES = [[1, 2], [0, 2], [0, 1]]


class InflowProfile:
    """The speed w with −div(viscosity ∇w) + drag w = constant on the inlet.

    w is zero on the rim, except next to Slip and Traction, where it meets their friction, if any.
    The inlet is small beside the mesh, so rank 0 solves for w, in quadratic elements.
    """

    def __init__(self, model: Model, dofs: FacetDofs, region: BoundaryRegion) -> None:
        self.model = model
        self.dofs = dofs
        self.topology = model.topology
        self.facets = region.facets
        topology = self.topology
        self.comm = self.topology.comm
        comm = self.comm
        sliding = [p.facets for p in model.regions if isinstance(p.condition, Slip | Traction)]
        self.sliding = np.concatenate([np.empty(0, int), *sliding])
        numbers = topology.vertices.numbers
        self.counts = comm.allgather(len(region.facets))
        pieces = [
            self._gather(array)
            for array in (
                numbers[topology.facet_vertices[region.facets]],
                topology.facet_points(region.facets),
                topology.area_vectors(region.facets),
                numbers[topology.facet_vertices[self.sliding]],
            )
        ]
        self.section = on_root(
            comm, lambda: _CrossSection(region.label, topology.is_curved, *pieces)
        )
        self.data: np.ndarray | None = None
        self.unknowns = np.empty((0, 3))
        self.shear = np.empty(0)

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.topology.comm.gather(values) or [values[:0]])

    def carrying(self, flow_rate: float, materials: Materials) -> np.ndarray:
        """The unknowns of u·n on the inlet's owned facets."""
        cells = self.topology.facet_cell[self.facets]
        viscosity = positive_field(self.dofs.spaces, materials.viscosity).means[cells]
        if self.model.has_law and flow_rate:
            viscosity = self._follow_law(abs(flow_rate), viscosity, materials)
        self._solve(viscosity, materials)
        return flow_rate * self.unknowns

    def _follow_law(
        self, flow_rate: float, viscosity: np.ndarray, materials: Materials
    ) -> np.ndarray:
        """The viscosity of the developed flow, one number a triangle, by Picard's iteration.

        A fixed count of iterations makes the profile depend on nothing but the flow rate.
        """
        cells = self.topology.facet_cell[self.facets]
        dofs = LowestOrder(self.topology)
        for iteration in range(PICARD_ITERATIONS):
            self._solve(viscosity, materials)
            greatest = flow_rate * largest(self.comm, self.shear)
            shear_rates = np.full((len(self.topology.volumes), 1), greatest)
            shear_rates[cells, 0] = np.maximum(flow_rate * self.shear, RATE_FLOOR * greatest)
            target = viscosities(self.model, dofs, shear_rates)
            # With the exponent n, the error is multiplied by 0 to −n. This damping centres that.
            n = exponents(self.model, dofs, shear_rates, target)[cells, 0]
            damping = 2 / (2 + np.clip(n, *DAMPED_EXPONENTS)) if iteration else 1
            viscosity = viscosity * (target[cells, 0] / viscosity) ** damping
        return viscosity

    def _solve(self, viscosity: np.ndarray, materials: Materials) -> None:
        """Set the unknowns and the shear rates for a unit flow rate, unless the data are old."""
        topology = self.topology
        comm = self.comm
        cells = topology.facet_cell[self.facets]
        drag = 0 * viscosity if materials.drag is None else materials.drag[cells]
        lengths = materials.slip_length[np.searchsorted(topology.exterior, self.sliding)]
        level = largest(comm, viscosity)
        data = [viscosity / level, drag / level, 1 / lengths]
        same = self.data is not None and np.allclose(np.concatenate(data), self.data, 1e-13, 0)
        if comm.allreduce(not same):
            everywhere = [self._gather(values) for values in data]
            speeds = on_root(comm, lambda: self.section.speeds(*everywhere))  # type: ignore[union-attr]
            split = None if speeds is None else np.split(speeds, np.cumsum(self.counts)[:-1])
            speeds = comm.scatter(split)
            normals = topology.area_vectors(self.facets)
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            fields = self.dofs.facet_fields(self.facets)
            unknowns = fields.of_quadratic(speeds[:, :6, None] * normals[:, None])
            flux = comm.allreduce(
                kernels.flux_weight() * topology.sense(self.facets) @ unknowns[:, 0]
            )
            self.unknowns = unknowns[:, self.dofs.normal] / -flux
            self.data = np.concatenate(data)
            self.shear = speeds[:, 6] / flux


class _CrossSection:
    """The inlet as a two-dimensional mesh of area one, on one rank."""

    def __init__(
        self,
        label: str,
        is_curved: bool,
        triangles: np.ndarray,
        nodes: np.ndarray,
        area_vectors: np.ndarray,
        sliding: np.ndarray,
    ) -> None:
        surface = Surface(nodes[:, :3], area_vectors)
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
        self._pose()

    def _pose(self) -> None:
        space = fd.FunctionSpace(self.mesh, "CG", 2, variant="equispaced")
        constants = fd.FunctionSpace(self.mesh, "DG", 0)
        self.mu = fd.Function(constants)
        self.brake = fd.Function(constants)
        self.rub = fd.Function(fd.FunctionSpace(self.mesh, "HDiv Trace", 0))
        w = fd.TrialFunction(space)
        v = fd.TestFunction(space)
        speed = fd.Function(space)
        inside = self.mu * ufl.dot(ufl.grad(w), ufl.grad(v)) + self.brake * w * v
        problem = fd.LinearVariationalProblem(
            inside * fd.dx + self.mu * self.rub * w * v * fd.ds,
            v * fd.dx,
            speed,
            bcs=[fd.DirichletBC(space, 0, 1)] if self.walls.any() else [],
        )
        direct = {"ksp_type": "preonly", "pc_type": "lu"}
        self.solver = fd.LinearVariationalSolver(problem, solver_parameters=direct)
        self.speed = speed
        self.squares = ufl.grad(speed) ** 2 * fd.TestFunction(constants) * fd.dx

    def speeds(self, viscosity: np.ndarray, drag: np.ndarray, friction: np.ndarray) -> np.ndarray:
        """For each triangle, w at its six nodes, and the root mean square of ∇w.

        `friction` is one over the slip length, for the triangles `sliding`.
        """
        area = self.areas.sum()
        self.mu.dat.data_wo[:] = viscosity[self.order]
        # The slight drag turns a rim without any wall into plug flow, not into a singular matrix.
        self.brake.dat.data_wo[:] = (area * drag + 1e-9 * viscosity)[self.order]
        on_edges = np.append(area**0.5 * friction, 0)[self.beside][self.order[:, None], self.corner]
        self.rub.dat.data_wo[self.rub.cell_node_map().values] = on_edges
        self.solver.solve()
        values = np.empty((len(self.order), 7))
        entries = self.speed.dat.data_ro[self.speed.cell_node_map().values]
        values[self.order[:, None], self.nodes] = entries
        values[self.order, 6] = np.sqrt(
            fd.assemble(self.squares).dat.data_ro / self.areas[self.order]
        )
        return values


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
