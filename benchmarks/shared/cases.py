"""Problems away from the paper's cube, for the benchmarks and the tests. All are collective."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import gmsh
import numpy as np
from scipy.optimize import brentq
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation
from ufl.core.expr import Expr

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE

WALLS = (3, 4, 5, 6)  # the sides of a BoxMesh round its x axis


def gmsh_mesh(
    draw: Callable[[], None],
    name_of: Callable[[np.ndarray], str],
    size: Callable[..., float],
    curved: bool = False,
    scale: float = 1.0,
) -> fd.MeshGeometry:
    """Mesh what `draw` makes, with cells of `size(x, y, z)` and surfaces named by their boxes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.msh")
        if fd.COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
            draw()
            gmsh.model.occ.synchronize()
            groups: dict[str, list[int]] = {}
            for _, surface in gmsh.model.getEntities(2):
                box = np.reshape(gmsh.model.getBoundingBox(2, surface), (2, 3)).round(4)
                groups.setdefault(name_of(box), []).append(surface)
            for name, surfaces in groups.items():
                gmsh.model.addPhysicalGroup(2, surfaces, name=name)
            gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)])
            gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, z, _size: size(x, y, z))
            gmsh.model.mesh.generate(3)
            gmsh.model.mesh.setOrder(2 if curved else 1)
            gmsh.write(str(path))
            gmsh.finalize()
        return mf.load_mesh(path, curved=curved, scale=scale)


def _pipe_ends(box: np.ndarray) -> str:
    low, high = box
    if not (low == high).any():
        return "wall"
    return "inlet" if high[0] == 0 else "outlet"


def pipe_mesh(size: float, length: float = 2.0, curved: bool = False) -> fd.MeshGeometry:
    """Return a pipe of radius 1/2 along x, with the boundaries inlet, outlet and wall."""
    return gmsh_mesh(
        lambda: gmsh.model.occ.addCylinder(0, 0, 0, length, 0, 0, 0.5),
        _pipe_ends,
        lambda *_: size,
        curved,
    )


def shell_mesh(
    radius: float, inner_size: float, outer_size: float, curved: bool = False
) -> fd.MeshGeometry:
    """Return the space between a ball and the unit sphere, with the boundaries ball, sphere."""

    def draw() -> None:
        occ = gmsh.model.occ
        occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, 0, radius))])

    return gmsh_mesh(
        draw,
        lambda box: "sphere" if box.max() > (1 + radius) / 2 else "ball",
        lambda *x: np.interp(np.linalg.norm(x), [radius, 1], [inner_size, outer_size]),
        curved,
    )


def annulus_mesh(size: float, height: float = 0.25, curved: bool = False) -> fd.MeshGeometry:
    """Return the gap between cylinders of radii 1/2 and 1 about z.

    Its boundaries are inner, outer and ends.
    """

    def draw() -> None:
        outer, inner = (gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, height, r) for r in (1, 0.5))
        gmsh.model.occ.cut([(3, outer)], [(3, inner)])

    def name_of(box: np.ndarray) -> str:
        return "ends" if box[0, 2] == box[1, 2] else "outer" if box.max() > 0.75 else "inner"

    return gmsh_mesh(draw, name_of, lambda *_: size, curved)


def _driven_through(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    boundaries = {"inlet": mf.Inflow(1.0), "outlet": mf.Pressure(0.0), "wall": mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def pipe(size: float) -> mf.StokesProblem:
    """Return the flow at a unit rate through `pipe_mesh`."""
    return _driven_through(pipe_mesh(size))


def junction(size: float) -> mf.StokesProblem:
    """Return the flow in a pipe with a narrower branch, with cells 4 times finer at the joint."""

    def draw() -> None:
        occ = gmsh.model.occ
        main = occ.addCylinder(0, 0, 0, 4, 0, 0, 0.5)
        occ.fuse([(3, main)], [(3, occ.addCylinder(2, 0, 0, 0, 0, 2, 0.3))])

    def graded(x: float, y: float, z: float) -> float:
        return size * np.interp(np.linalg.norm([x - 2, y, z - 0.5]), [0.3, 1.3], [0.25, 1])

    return _driven_through(gmsh_mesh(draw, _pipe_ends, graded))


def particle(size: float) -> mf.StokesProblem:
    """Return a ball of radius 0.1 moving in the unit sphere. Cells are 10 times finer on it."""
    boundaries = {"ball": mf.Velocity((1, 0, 0)), "sphere": mf.NoSlip()}
    return mf.StokesProblem(shell_mesh(0.1, size / 10, size), 1.0, None, boundaries)


def duct(across: int, length: float, stretch: float = 1) -> mf.StokesProblem:
    """Return a duct of side 1 under a unit pressure gradient.

    Its cells are `stretch` times as long as wide.
    """
    mesh = fd.BoxMesh(round(across * length / stretch), across, across, length, 1, 1)
    boundaries = {1: mf.Pressure(length), 2: mf.Pressure(0.0), WALLS: mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def fed_duct(across: int, length: int) -> mf.StokesProblem:
    """Return a duct of side 1 with a unit inflow, whose pressure drop the solver must find."""
    mesh = fd.BoxMesh(across * length, across, across, length, 1, 1)
    boundaries = {1: mf.Inflow(1.0), 2: mf.Pressure(0.0), WALLS: mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def cavity(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    """Return Stokes flow in the lid-driven cavity."""
    boundaries = {6: mf.Velocity((1, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def inclusions(cells: int, contrast: float) -> mf.StokesProblem:
    """Return four heavy balls, `contrast` times as viscous as the fluid, sinking in a box."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    x = fd.SpatialCoordinate(mesh)
    centres = [(0.3, 0.3, 0.7), (0.7, 0.35, 0.3), (0.35, 0.7, 0.35), (0.7, 0.7, 0.72)]
    balls = sum(fd.conditional((x - fd.Constant(c)) ** 2 < 0.15**2, 1, 0) for c in centres)
    inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(balls)
    viscosity = 1 + fd.Constant(contrast - 1) * inside
    return mf.StokesProblem(mesh, viscosity, (0, 0, -inside), {(1, 2, *WALLS): mf.NoSlip()})


def brinkman_channel(cells: int, drag: float) -> tuple[mf.StokesProblem, Expr, float]:
    """Return Brinkman flow between walls 1 apart: the problem, its velocity and its flux.

    Under the unit pressure gradient, u = (1 − cosh(k (z − 1/2)) / cosh(k / 2)) / k², with k² =
    drag.
    """
    mesh = fd.BoxMesh(cells // 2, cells // 2, cells, 0.5, 0.5, 1)
    z = fd.SpatialCoordinate(mesh)[2]
    k = fd.Constant(drag**0.5)
    speed = (1 - (fd.exp(-k * z) + fd.exp(k * (z - 1))) / (1 + fd.exp(-k))) / k**2
    flux = 0.5 * (1 - np.tanh(drag**0.5 / 2) * 2 / drag**0.5) / drag
    sides = {1: mf.Pressure(0.5), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(mesh, 1, None, sides, drag=drag), fd.as_vector([speed, 0, 0]), flux


def ekman_layer(cells: int, depth: float = 0.25) -> tuple[mf.StokesProblem, Expr]:
    """Return Ekman's layer under a unit current: the problem and its velocity.

    The frame rotates at Ω = viscosity / depth², and u + i v = 1 − exp(−(1 + i) z / depth).
    """
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    s = fd.SpatialCoordinate(mesh)[2] / fd.Constant(depth)
    spin = fd.Constant((0, 0, depth**-2))
    u = fd.as_vector([1 - fd.exp(-s) * fd.cos(s), fd.exp(-s) * fd.sin(s), 0])
    problem = mf.StokesProblem(
        mesh,
        force=fd.cross(2 * spin, fd.Constant((1, 0, 0))),
        boundaries={5: mf.NoSlip(), (1, 2, 3, 4, 6): mf.Velocity(u)},
        extra=lambda u, v: fd.dot(fd.cross(2 * spin, u), v) * fd.dx,
    )
    return problem, u


def own_hdg(spaces: mf.parts.Spaces, nu: fd.Function) -> fd.slate.TensorBase:
    """Return the A-block of the paper's HDG method, as a user would write it."""
    u, u_hat, omega = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, eta = fd.TestFunctions(spaces.kinematic)
    mesh = spaces.mesh
    T = spaces.tangents
    n = fd.FacetNormal(mesh)
    h = 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
    j = T * (u_hat - T.T * u)
    k = T * (v_hat - T.T * v)
    eps_u = fd.sym(fd.grad(u))
    eps_v = fd.sym(fd.grad(v))
    twist = fd.dot(fd.curl(u) - omega, n) * fd.dot(fd.curl(v) - eta, n)
    edge = nu * (fd.dot(eps_u * n, k) + fd.dot(j, eps_v * n) + 6 / h * fd.dot(j, k) + h * twist)
    inside = nu * fd.inner(eps_u, eps_v) * fd.dx(degree=0)
    return fd.Tensor(inside + edge("+") * fd.dS(degree=1) + edge * fd.ds(degree=1))


SQUARE_DUCT = 0.0351442537  # Q μ / (G a⁴), for the side a and the pressure gradient G
FLAT_DUCT = 0.1143408386  # the same for the sides 2a and a


def slit(aspect: float, layers: int = 6) -> tuple[mf.StokesProblem, float]:
    """Return the flow between plates, and its exact flux gap³ / 12.

    The boxes are `aspect` times as long as high.
    """
    gap = layers / 6 / aspect
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(fd.BoxMesh(6, 6, layers, 1, 1, gap), boundaries=sides), gap**3 / 12


def long_duct(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return a square duct and its flux. Its 6³ boxes are `aspect` times as long as wide."""
    return duct(6, aspect, aspect), SQUARE_DUCT


def wall_layers(aspect: float, cells: int = 10) -> tuple[mf.StokesProblem, float]:
    """Return a duct and its flux. At the walls its boxes are `aspect` times as long as thick."""

    def graded(s: np.ndarray, rate: float) -> np.ndarray:
        return (1 + np.tanh(rate * (2 * s - 1)) / np.tanh(rate)) / 2

    rate = (
        brentq(lambda rate: graded(1 / cells, rate) - 1 / cells / aspect, 1e-9, 20)
        if aspect > 1
        else 1e-9
    )
    mesh = fd.BoxMesh(4, cells, cells, 4 / cells, 1, 1)
    mesh.coordinates.dat.data[:, 1:] = graded(mesh.coordinates.dat.data_ro[:, 1:], rate)
    sides = {1: mf.Pressure(4 / cells), 2: mf.Pressure(0), WALLS: mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides), SQUARE_DUCT


def layered_channel(thicknesses: list[float], **data: Any) -> mf.StokesProblem:
    """Return a channel under a unit pressure gradient, whose boxes have the length 1.

    Their `thicknesses` are given from one wall to the middle.
    """
    levels = np.cumsum([0, *thicknesses, *thicknesses[::-1]])
    mesh = fd.BoxMesh(6, 6, len(levels) - 1, 6, 6, len(levels) - 1)
    z = mesh.coordinates.dat.data[:, 2]
    z[:] = levels[np.rint(z).astype(int)]
    sides = {1: mf.Pressure(6), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides, **data)


def narrow_channel(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return what is neither a thin gap nor a wide channel with wall layers, and its flux.

    Each wall has three layers of that aspect. The core between them is one box's length wide.
    """
    thicknesses = [1 / aspect] * 3 + [1 / 6] * 3
    return layered_channel(thicknesses), (2 * sum(thicknesses)) ** 3 / 2


def wide_channel(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return that with a core of regular cells, four boxes' lengths wide."""
    thicknesses = [1 / aspect] * 3 + [1 / 2] * 4
    return layered_channel(thicknesses), (2 * sum(thicknesses)) ** 3 / 2


def brinkman_layer(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return a wide porous channel, whose boundary layer is three thin cells deep, and its flux."""
    thicknesses = [1 / aspect] * 6 + [2 / aspect] * 2 + [1 / 2] * 3
    depth = 3 / aspect
    half = sum(thicknesses)
    flux = 12 * depth**2 * (half - depth * np.tanh(half / depth))
    return layered_channel(thicknesses, drag=depth**-2), flux


def extruded(points: np.ndarray, heights: np.ndarray) -> fd.MeshGeometry:
    """Return a mesh of prisms over the Delaunay triangles of some points, each cut in three.

    The tags are 5 for the bottom, 6 for the top, 1 to 4 for the sides of the bounding box, and 7
    for any others.
    """
    triangles = np.sort(Delaunay(points).simplices, axis=1)
    count = len(points)
    prisms = np.hstack([triangles, triangles + count])[
        :, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]
    ]
    cells = np.vstack([prisms.reshape(-1, 4) + count * i for i in range(len(heights) - 1)])
    x = np.column_stack([np.tile(points, (len(heights), 1)), np.repeat(heights, count)])
    facets, counts = np.unique(
        np.sort(cells[:, OPPOSITE].reshape(-1, 3)), axis=0, return_counts=True
    )
    facets = facets[counts == 1]
    tags = np.full(len(facets), 7)
    for tag, end in enumerate(np.column_stack([x.min(axis=0), x.max(axis=0)]).ravel(), 1):
        tags[(x[facets, (tag - 1) // 2] == end).all(axis=1)] = tag
    return build_mesh(MeshData(x, cells, {int(t): facets[tags == t] for t in np.unique(tags)}))


def irregular_square(cells: int) -> np.ndarray:
    """Return the points of a randomly perturbed grid on the unit square."""
    grid = np.mgrid[: cells + 1, : cells + 1].reshape(2, -1).T
    shift = np.random.default_rng(7).uniform(-0.3, 0.3, grid.shape)
    return (grid + np.where(grid % cells > 0, shift, 0)) / cells


def irregular_slit(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return a tilted `slit`, extruded across its gap from irregular triangles, and its flux."""
    mesh = tilted(extruded(irregular_square(5), np.linspace(0, 1.2 / aspect, 7)))
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides), (1.2 / aspect) ** 3 / 12


def irregular_duct(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return a tilted duct of sides 2 and 1, extruded from irregular triangles, and its flux."""
    mesh = tilted(extruded(irregular_square(7) * [2, 1], np.arange(4) * aspect / 7))
    sides = {5: mf.Pressure(3 * aspect / 7), 6: mf.Pressure(0), (1, 2, 3, 4): mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides), FLAT_DUCT


def capillary(length: float) -> tuple[mf.StokesProblem, float]:
    """Return a tilted duct of sides 2 and 1 and its flux. It has 7 × 14 × 8 shaken boxes."""
    boxes = np.array([7, 14, 8])
    sizes = [length, 2, 1] / boxes
    mesh = fd.BoxMesh(*boxes.tolist(), length, 2, 1)
    x = mesh.coordinates.dat.data
    places = np.rint(x / sizes).astype(int)
    shifts = np.random.default_rng(0).uniform(-0.2, 0.2, (*boxes + 1, 3))[tuple(places.T)]
    x += np.where(places % boxes > 0, shifts, 0) * sizes
    sides = {1: mf.Pressure(length), 2: mf.Pressure(0), WALLS: mf.NoSlip()}
    return mf.StokesProblem(tilted(mesh), boundaries=sides), FLAT_DUCT


def rings(radii: np.ndarray) -> np.ndarray:
    """Return the centre, and 6, 12, 18 and from then on 24 points on circles of these radii."""
    points = [0j]
    for k, radius in enumerate(radii, 1):
        count = min(6 * k, 24)
        points += list(radius * np.exp(2j * np.pi * (np.arange(count) / count + 0.05)))
    return np.column_stack([np.real(points), np.imag(points)])


def round_pipe(aspect: float) -> tuple[mf.StokesProblem, float]:
    """Return a pipe of radius 1 with 8 cells across, and the flux of a circle of equal area."""
    mesh = extruded(rings(np.arange(1, 5) / 4), np.arange(4) * aspect / 4)
    sides = {5: mf.Pressure(3 * aspect / 4), 6: mf.Pressure(0), 7: mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides), (12 * np.sin(np.pi / 12)) ** 2 / (8 * np.pi)


def layered_pipe(slices: int) -> mf.StokesProblem:
    """Return a pipe of radius 1 with 12 wall layers, the thinnest 1/500 of a slice's length."""
    layers = 1 - np.append(0, np.cumsum(1e-3 * 1.3 ** np.arange(12)))[::-1]
    radii = np.append(layers[0] * np.arange(1, 4) / 4, layers)
    mesh = extruded(rings(radii), np.arange(slices + 1) / 2)
    return mf.StokesProblem(mesh, boundaries={5: mf.Inflow(1), 6: mf.Pressure(0), 7: mf.NoSlip()})


def tilted(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """Rotate the mesh in place, so that its sides are oblique to the axes, and return it."""
    mesh.coordinates.dat.data[:] = Rotation.from_rotvec((0.3, -0.7, 0.5)).apply(
        mesh.coordinates.dat.data
    )
    return mesh


def paper_flow(level: int) -> tuple[mf.StokesProblem, Expr]:
    """Return the paper's example on a level, and its exact velocity."""
    mesh = mf.paper.mesh(level)
    return mf.paper.problem(mesh), mf.paper.exact(mesh)[0]


def pipe_flow(size: float) -> tuple[mf.StokesProblem, Expr]:
    """Return the problem `pipe`, and Poiseuille's velocity."""
    problem = pipe(size)
    _, y, z = fd.SpatialCoordinate(problem.mesh)
    return problem, fd.as_vector([8 / np.pi * (1 - 4 * (y * y + z * z)), 0, 0])


def ball_flow(size: float, k: float = 0.5) -> tuple[mf.StokesProblem, Expr]:
    """Return a ball of radius k that moves along x in the unit sphere, and the exact velocity."""
    mesh = shell_mesh(k, size, 1.5 * size)
    powers = np.array([-3, -1, 0, 2])  # u = curl(g(r) e × x) / 2, with g a sum of these
    conditions = [k**powers, powers * k ** (1.0 * powers), np.ones(4), powers]
    x = fd.SpatialCoordinate(mesh)
    weights = np.linalg.solve(conditions, [1, 0, 0, 0])
    g = sum(fd.Constant(w) * fd.sqrt(x**2) ** int(p) for w, p in zip(weights, powers, strict=True))
    boundaries = {"ball": mf.Velocity((1, 0, 0)), "sphere": mf.NoSlip()}
    velocity = fd.curl(g * fd.as_vector([0, -x[2], x[1]])) / 2
    return mf.StokesProblem(mesh, boundaries=boundaries), velocity


def energy_error(flow: mf.Flow, velocity: Expr) -> float:
    """Return the relative error of the strain rate, ‖√μ ε(u − u_h)‖ / ‖√μ ε(u)‖."""
    strains = [fd.sym(fd.grad(u)) for u in (velocity - flow.velocity, velocity)]
    error, size = (fd.assemble(flow.viscosity * e**2 * fd.dx(degree=4)) for e in strains)
    return (error / size) ** 0.5
