"""The fully developed flow through a plane inlet of any shape."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.common.errors import InputError
from mcsflow.common.internals import closures
from mcsflow.common.parallel import on_root
from mcsflow.meshes.labels import FACET_LABEL
from mcsflow.methods import kernels
from mcsflow.problems.conditions import Slip, Traction
from mcsflow.problems.problem import Part, StokesProblem

PLANE = 1e-4  # how far an inlet may leave its plane, over its width
EDGES = [[1, 2], [0, 2], [0, 1]]


class InflowProfile:
    """The speed w with −div(viscosity ∇w) = constant on the inlet, for a rate of one.

    w is zero on the rim, except next to Slip and Traction, where it is free. The inlet is small
    beside the mesh, so rank 0 solves for w, in quadratic elements.
    """

    def __init__(self, problem: StokesProblem, part: Part) -> None:
        self.topology, self.facets = problem._topology, part.facets
        topology, comm = self.topology, self.topology.comm
        sliding = [p.facets for p in problem._parts if isinstance(p.condition, Slip | Traction)]
        sliding_facets = np.concatenate([np.empty(0, int), *sliding])
        numbers = topology.vertices.numbers
        self.counts = comm.allgather(len(part.facets))
        pieces = [
            self._gather(array)
            for array in (
                numbers[topology.facet_vertices[part.facets]],
                topology.points[topology.facet_corners[part.facets]],
                topology.area_vectors(part.facets),
                numbers[topology.facet_vertices[sliding_facets]],
            )
        ]
        self.section = on_root(comm, lambda: _CrossSection(part.label, *pieces))
        self.viscosity, self.unknowns = np.full(len(part.facets), np.nan), np.empty((0, 3))

    def _gather(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.topology.comm.gather(values) or [values[:0]])

    def for_viscosity(self, cell_viscosity: np.ndarray) -> np.ndarray:
        """The BDM unknowns on the inlet's owned facets."""
        comm = self.topology.comm
        viscosity = cell_viscosity[self.topology.facet_cell[self.facets]]
        viscosity = viscosity / comm.allreduce(viscosity.max(initial=0), MPI.MAX)
        if comm.allreduce(not np.allclose(viscosity, self.viscosity, rtol=1e-13, atol=0)):
            everywhere = self._gather(viscosity)
            speeds = on_root(comm, lambda: self.section.speeds(everywhere))  # type: ignore[union-attr]
            split = None if speeds is None else np.split(speeds, np.cumsum(self.counts)[:-1])
            areas = np.linalg.norm(self.topology.area_vectors(self.facets), axis=1)
            traces = comm.scatter(split) * (-2 * areas * self.topology.sense(self.facets))[:, None]
            self.unknowns = traces @ np.linalg.inv(kernels.normal_traces()[0]).T
            self.viscosity = viscosity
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
        self.areas = np.linalg.norm(area_vectors, axis=1)
        offsets = (corners - corners.mean(axis=(0, 1))) / np.sqrt(self.areas.sum())
        frame = np.linalg.eigh(np.einsum("fad,fae->de", offsets, offsets))[1]
        height, flat = offsets @ frame[:, 0], offsets @ frame[:, 1:]
        sides = np.sign(area_vectors @ frame[:, 0])
        if abs(height).max() > PLANE * abs(flat).max() or sides.min() != sides.max():
            raise InputError(
                f"Inflow needs a plane inlet, and {label} is not plane: give each plane part its "
                "own Inflow, or use Velocity."
            )
        # Vertices at the two ends of a period stay apart, with a free rim between them.
        keys = np.column_stack([triangles.ravel(), flat.reshape(-1, 2).round(9)])
        _, first, cells = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        cells = cells.reshape(-1, 3)
        plex = PETSc.DMPlex().createFromCellList(
            2, cells.astype(PETSc.IntType), flat.reshape(-1, 2)[first], comm=MPI.COMM_SELF
        )
        vertex_start = plex.getDepthStratum(0)[0]
        plex.createLabel(FACET_LABEL)
        self.walls = _rim(triangles, sliding)
        for ends in cells[:, EDGES][self.walls] + vertex_start:
            plex.setLabelValue(FACET_LABEL, plex.getJoin(ends.tolist())[0], 1)
        self.mesh = fd.Mesh(plex, reorder=False, comm=MPI.COMM_SELF)
        closure = closures(self.mesh)
        self.order = closure[:, -1]
        self.corner = np.argmax(
            cells[self.order][:, None, :] == closure[:, :3, None] - vertex_start, axis=2
        )

    def speeds(self, viscosity: np.ndarray) -> np.ndarray:
        """At each triangle's corners, the linear projection of w."""
        space = fd.FunctionSpace(self.mesh, "CG", 2)
        mu = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0), val=viscosity[self.order])
        w, v = fd.TrialFunction(space), fd.TestFunction(space)
        speed = fd.Function(space)
        # The slight drag turns a rim without any wall into plug flow, not into a singular matrix.
        fd.solve(
            mu * (ufl.dot(ufl.grad(w), ufl.grad(v)) + 1e-9 * w * v) * fd.dx == v * fd.dx,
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


def _rim(triangles: np.ndarray, sliding: np.ndarray) -> np.ndarray:
    """Which edges of the triangles lie on a wall: on no second triangle, and on no sliding one."""
    edges = np.sort(np.vstack([triangles, sliding])[:, EDGES].reshape(-1, 2), axis=1)
    _, edge, count = np.unique(edges, axis=0, return_inverse=True, return_counts=True)
    return (count[edge.ravel()] == 1).reshape(-1, 3)[: len(triangles)]
