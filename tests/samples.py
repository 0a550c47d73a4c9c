"""Small meshes and problems for the solver's tests."""

import firedrake as fd
import numpy as np
import pytest
from distorted import distorted_cube as distorted_cube

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.tags import Names

SIDES = (1, 2, 3, 4, 5, 6)
both_methods = pytest.mark.parametrize("method", ["mcs", "hdg"])
both_solvers = pytest.mark.parametrize("solver", ["multigrid", "direct"])


def loose_cells(corners):
    """A mesh of tetrahedra that do not touch."""
    corners = np.reshape(corners, (-1, 3)).astype(float)
    return build_mesh(MeshData(corners, np.arange(len(corners)).reshape(-1, 4)))


def random_cells(count=25):
    rng = np.random.default_rng(2026)
    corners = rng.normal(size=(8 * count, 4, 3))
    volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    return loose_cells(corners[volumes > 1][:count])


def bent_cube(n=2, bend=0.1, **options):
    """A cube whose cells are all curved."""
    mesh = fd.UnitCubeMesh(n, n, n, **options)
    x, y, z = point = fd.SpatialCoordinate(mesh)
    moved = point + fd.Constant(bend) * fd.as_vector([fd.sin(3 * y), x * z, fd.cos(2 * x + y)])
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(moved)
    # Their last bit follows the partition, and a stored flow's cells are matched exactly.
    nodes.dat.data[:] = nodes.dat.data_ro.round(10)
    return fd.Mesh(nodes)


def quadratic_flow(mesh, viscosity):
    """A divergence-free quadratic velocity, a linear pressure, and the viscous stress."""
    x, y, z = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([x * x + y * z - y, z * z - x * y + 0.3, x * y - x * z + y * y / 2])
    return u, 1 + x - 2 * y + z, 2 * fd.Constant(viscosity) * fd.sym(fd.grad(u))


def layered_cube(n=4, comm=fd.COMM_WORLD):
    """A unit cube with the volumes oil (z < 1/2) and water, and a tagged surface between them."""
    cube = fd.UnitCubeMesh(n, n, n, comm=fd.COMM_SELF)
    points, cells = cube.coordinates.dat.data_ro, cube.coordinates.cell_node_map().values
    facets = np.unique(np.sort(cells[:, OPPOSITE].reshape(-1, 3)), axis=0)
    planes = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1), (2, 0.5)]
    surfaces = {
        tag: facets[np.isclose(points[facets, axis], value).all(axis=1)]
        for tag, (axis, value) in enumerate(planes, 1)
    }
    low = points[cells, 2].mean(axis=1) < 0.5
    volumes = {1: np.flatnonzero(low), 2: np.flatnonzero(~low)}
    names = Names({"inlet": 1, "outlet": 2, "interface": 7}, {"oil": 1, "water": 2})
    return build_mesh(MeshData(points, cells, surfaces, volumes, names), comm)


def periodic_channel(n, layers):
    """A slab between z = 0 and z = 1 that repeats in x and y after n cells. On one rank."""
    box = fd.BoxMesh(n, n, layers, n, n, layers)
    corners = box.coordinates.dat.data_ro[box.coordinates.cell_node_map().values].round()
    points, cells = np.unique(corners.reshape(-1, 3) % [n, n, np.inf], axis=0, return_inverse=True)
    glued = build_mesh(MeshData(points, cells.reshape(-1, 4)))
    x = fd.Function(fd.VectorFunctionSpace(glued, "DG", 1, variant="equispaced"))
    nodes = x.cell_node_map().values
    wrapped = x.interpolate(glued.coordinates).dat.data_ro[nodes]
    wrapped[..., :2] += n * (wrapped.max(axis=1, keepdims=True) - wrapped > 1.5)[..., :2]
    x.dat.data[nodes] = wrapped / layers
    return fd.Mesh(x)


def every_condition(mesh, viscosity=1.0, rate=1.0, size=1.0):
    """A flow in a cube of side `size`, with each kind of condition on one side, and a force.

    All data are scaled so that the flow is similar for any size and viscosity.
    """
    x, y, z = fd.SpatialCoordinate(mesh) / fd.Constant(size)
    speed = fd.Constant(size) ** -2
    stress = fd.Constant(viscosity) * speed / fd.Constant(size)
    boundaries = {
        1: mf.Inflow(rate),
        2: mf.Pressure(stress * (2 + y)),
        3: mf.Slip(),
        4: mf.NoSlip(),
        5: mf.Velocity((speed * x * (1 - y), 0, 0)),
        6: mf.Traction((stress * x, 0, -stress)),
    }
    force = stress / fd.Constant(size) * fd.as_vector([z, x * y, 1])
    return mf.StokesProblem(mesh, fd.Constant(viscosity) * (1 + x), force, boundaries)


def norm(expression, degree=4):
    return fd.assemble(fd.inner(expression, expression) * fd.dx(degree=degree)) ** 0.5


def assert_same_flow(flow, expected, tolerance):
    for name in ("velocity", "pressure", "vorticity"):
        ours, theirs = (getattr(f, name).dat.data_ro.ravel() for f in (flow, expected))
        size = flow.mesh.comm.allreduce(theirs @ theirs)
        gap = flow.mesh.comm.allreduce((ours - theirs) @ (ours - theirs))
        assert gap <= tolerance**2 * size, name


def fingerprint(flow):
    """Numbers that depend on the whole flow, and not on how the mesh is numbered or split."""
    parts = [[flow.flux(b), *flow.force(b), *flow.torque(b)] for b in flow.boundaries]
    fields = (flow.velocity, flow.pressure, flow.vorticity, flow.stress)
    norms = [norm(field, 8 * flow.report.order - 4) for field in fields]
    return np.concatenate([*parts, [flow.dissipation], norms])
