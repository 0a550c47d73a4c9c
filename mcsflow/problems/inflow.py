"""The fully developed flow through a nearly plane inlet of any shape."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.common.errors import InputError
from mcsflow.common.internals import closures
from mcsflow.common.parallel import on_root
from mcsflow.meshes.labels import FACET_LABEL
from mcsflow.meshes.surfaces import Surface
from mcsflow.methods import kernels
from mcsflow.problems.conditions import Slip, Traction
from mcsflow.problems.materials import Materials
from mcsflow.problems.model import Model, Part

PLANE = 0.1  # how far an inlet may leave its plane, over its radius
EDGES = [[1, 2], [0, 2], [0, 1]]


class InflowProfile:
    """The speed w with −div(viscosity ∇w) + drag w = constant on the inlet, for a rate of one.

    w is zero on the rim, except next to Slip and Traction, where it meets their friction, if any.
    The inlet is small beside the mesh, so rank 0 solves for w, in quadratic elements.
    """

    def __init__(self, model: Model, part: Part) -> None:
        self.topology, self.facets = model.topology, part.facets
        topology, comm = self.topology, self.topology.comm
        sliding = [p.facets for p in model.parts if isinstance(p.condition, Slip | Traction)]
        self.sliding = np.concatenate([np.empty(0, int), *sliding])
        numbers = topology.vertices.numbers
        self.counts = comm.allgather(len(part.facets))
        pieces = [
            self._gather(array)
            for array in (
                numbers[topology.facet_vertices[part.facets]],
                topology.points[topology.facet_corners[part.facets]],
                topology.area_vectors(part.facets),
                numbers[topology.facet_vertices[self.sliding]],
            )
        ]
        self.section = on_root(comm, lambda: _CrossSection(part.label, *pieces))
        self.data: np.ndarray | None = None
        self.unknowns = np.empty((0, 3))

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.topology.comm.gather(values) or [values[:0]])

    def for_materials(self, materials: Materials) -> np.ndarray:
        """The BDM unknowns on the inlet's owned facets."""
        topology, comm = self.topology, self.topology.comm
        cells = topology.facet_cell[self.facets]
        viscosity = materials.viscosity[cells]
        drag = 0 * viscosity if materials.drag is None else materials.drag[cells]
        lengths = materials.slip_length[np.searchsorted(topology.exterior, self.sliding)]
        friction = materials.viscosity[topology.facet_cell[self.sliding]] / lengths
        level = comm.allreduce(viscosity.max(initial=0), MPI.MAX)
        data = [values / level for values in (viscosity, drag, friction)]
        same = self.data is not None and np.allclose(np.concatenate(data), self.data, 1e-13, 0)
        if comm.allreduce(not same):
            everywhere = [self._gather(values) for values in data]
            speeds = on_root(comm, lambda: self.section.speeds(*everywhere))  # type: ignore[union-attr]
            split = None if speeds is None else np.split(speeds, np.cumsum(self.counts)[:-1])
            areas = np.linalg.norm(self.topology.area_vectors(self.facets), axis=1)
            traces = comm.scatter(split) * (-2 * areas * self.topology.sense(self.facets))[:, None]
            self.unknowns = traces @ np.linalg.inv(kernels.normal_traces()[0]).T
            self.data = np.concatenate(data)
        return self.unknowns


class _CrossSection:
    """The inlet as a two-dimensional mesh of area one, on one rank."""

    def __init__(
        self,
        label: str,
        triangles: np.ndarray,
        corners: np.ndarray,
        area_vectors: np.ndarray,
        sliding: np.ndarray,
    ) -> None:
        surface = Surface(corners, area_vectors)
        self.areas, flat = surface.areas, _flattened(label, surface)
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

    def speeds(self, viscosity: np.ndarray, drag: np.ndarray, friction: np.ndarray) -> np.ndarray:
        """At each triangle's corners, the linear projection of w. `friction` is of `sliding`."""
        space = fd.FunctionSpace(self.mesh, "CG", 2)
        area, constants = self.areas.sum(), fd.FunctionSpace(self.mesh, "DG", 0)
        mu = fd.Function(constants, val=viscosity[self.order])
        # The slight drag turns a rim without any wall into plug flow, not into a singular matrix.
        brake = fd.Function(constants, val=(area * drag + 1e-9 * viscosity)[self.order])
        rub = fd.Function(fd.FunctionSpace(self.mesh, "HDiv Trace", 0))
        on_edges = np.append(area**0.5 * friction, 0)[self.beside]
        rub.dat.data_wo[rub.cell_node_map().values] = on_edges[self.order[:, None], self.corner]
        w, v = fd.TrialFunction(space), fd.TestFunction(space)
        speed = fd.Function(space)
        inside = mu * ufl.dot(ufl.grad(w), ufl.grad(v)) + brake * w * v
        fd.solve(
            inside * fd.dx + rub * w * v * fd.ds == v * fd.dx,
            speed,
            bcs=[fd.DirichletBC(space, 0, 1)] if self.walls.any() else [],
            solver_parameters={"ksp_type": "preonly", "pc_type": "lu"},
        )
        linears = fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced")
        moments = fd.assemble(speed * fd.TestFunction(linears) * fd.dx).dat.data_ro
        moments = moments[linears.cell_node_map().values] / moments.sum()
        values = np.empty_like(moments)
        values[self.order[:, None], self.corner] = 12 * moments - 3 * moments.sum(axis=1)[:, None]
        return values / self.areas[:, None]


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
