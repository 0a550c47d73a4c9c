"""Problems away from the paper's cube, for the benchmarks and the tests. All are collective."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
from ufl.core.expr import Expr

import mcsflow as mf

WALLS = (3, 4, 5, 6)  # of a BoxMesh, round its x axis


def gmsh_mesh(
    draw: Callable[[], None], name_of: Callable[[np.ndarray], str], size: Callable[..., float]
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
            gmsh.write(str(path))
            gmsh.finalize()
        return mf.load_mesh(path)


def _pipe_ends(box: np.ndarray) -> str:
    low, high = box
    if not (low == high).any():
        return "wall"
    return "inlet" if high[0] == 0 else "outlet"


def pipe_mesh(size: float, length: float = 2.0) -> fd.MeshGeometry:
    """A pipe of radius 1/2 along x, with inlet, outlet and wall."""
    return gmsh_mesh(
        lambda: gmsh.model.occ.addCylinder(0, 0, 0, length, 0, 0, 0.5), _pipe_ends, lambda *_: size
    )


def shell_mesh(radius: float, inner_size: float, outer_size: float) -> fd.MeshGeometry:
    """The space between a ball and the unit sphere, with ball and sphere."""

    def draw() -> None:
        occ = gmsh.model.occ
        occ.cut([(3, occ.addSphere(0, 0, 0, 1))], [(3, occ.addSphere(0, 0, 0, radius))])

    return gmsh_mesh(
        draw,
        lambda box: "sphere" if box.max() > (1 + radius) / 2 else "ball",
        lambda *x: np.interp(np.linalg.norm(x), [radius, 1], [inner_size, outer_size]),
    )


def annulus_mesh(size: float, height: float = 0.25) -> fd.MeshGeometry:
    """The gap between cylinders of radii 1/2 and 1 about z, with inner, outer and ends."""

    def draw() -> None:
        outer, inner = (gmsh.model.occ.addCylinder(0, 0, 0, 0, 0, height, r) for r in (1, 0.5))
        gmsh.model.occ.cut([(3, outer)], [(3, inner)])

    def name_of(box: np.ndarray) -> str:
        return "ends" if box[0, 2] == box[1, 2] else "outer" if box.max() > 0.75 else "inner"

    return gmsh_mesh(draw, name_of, lambda *_: size)


def _driven_through(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    boundaries = {"inlet": mf.Inflow(1.0), "outlet": mf.Pressure(0.0), "wall": mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def pipe(size: float) -> mf.StokesProblem:
    return _driven_through(pipe_mesh(size))


def junction(size: float) -> mf.StokesProblem:
    """A pipe with a narrower branch. The cells are four times smaller where the two meet."""

    def draw() -> None:
        occ = gmsh.model.occ
        main = occ.addCylinder(0, 0, 0, 4, 0, 0, 0.5)
        occ.fuse([(3, main)], [(3, occ.addCylinder(2, 0, 0, 0, 0, 2, 0.3))])

    def graded(x: float, y: float, z: float) -> float:
        return size * np.interp(np.linalg.norm([x - 2, y, z - 0.5]), [0.3, 1.3], [0.25, 1])

    return _driven_through(gmsh_mesh(draw, _pipe_ends, graded))


def particle(size: float) -> mf.StokesProblem:
    """A ball of radius 0.1 that moves in the unit sphere. The cells are 10 times smaller on it."""
    boundaries = {"ball": mf.Velocity((1, 0, 0)), "sphere": mf.NoSlip()}
    return mf.StokesProblem(shell_mesh(0.1, size / 10, size), 1.0, None, boundaries)


def duct(across: int, length: int, stretch: int = 1) -> mf.StokesProblem:
    """A duct of side 1 under a unit pressure gradient. Its cells are `stretch` times too long."""
    mesh = fd.BoxMesh(across * length // stretch, across, across, length, 1, 1)
    boundaries = {1: mf.Pressure(length), 2: mf.Pressure(0.0), WALLS: mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def fed_duct(across: int, length: int) -> mf.StokesProblem:
    """The same duct with a given inflow, so that the solver must find the pressure drop."""
    mesh = fd.BoxMesh(across * length, across, across, length, 1, 1)
    boundaries = {1: mf.Inflow(1.0), 2: mf.Pressure(0.0), WALLS: mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def cavity(mesh: fd.MeshGeometry) -> mf.StokesProblem:
    """A box whose lid slides."""
    boundaries = {6: mf.Velocity((1, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    return mf.StokesProblem(mesh, 1.0, None, boundaries)


def inclusions(cells: int, contrast: float) -> mf.StokesProblem:
    """Four heavy balls, `contrast` times as viscous as the fluid, that sink in a closed box."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    x = fd.SpatialCoordinate(mesh)
    centres = [(0.3, 0.3, 0.7), (0.7, 0.35, 0.3), (0.35, 0.7, 0.35), (0.7, 0.7, 0.72)]
    balls = sum(fd.conditional((x - fd.Constant(c)) ** 2 < 0.15**2, 1, 0) for c in centres)
    inside = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(balls)
    viscosity = 1 + fd.Constant(contrast - 1) * inside
    return mf.StokesProblem(mesh, viscosity, (0, 0, -inside), {(1, 2, *WALLS): mf.NoSlip()})


def brinkman_channel(cells: int, drag: float) -> tuple[mf.StokesProblem, Expr, float]:
    """A unit pressure gradient between walls 1 apart: the problem, its velocity and its flux."""
    mesh = fd.BoxMesh(cells // 2, cells // 2, cells, 0.5, 0.5, 1)
    z, k = fd.SpatialCoordinate(mesh)[2], fd.Constant(drag**0.5)
    speed = (1 - (fd.exp(-k * z) + fd.exp(k * (z - 1))) / (1 + fd.exp(-k))) / k**2
    flux = 0.5 * (1 - np.tanh(drag**0.5 / 2) * 2 / drag**0.5) / drag
    sides = {1: mf.Pressure(0.5), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(mesh, 1, None, sides, drag=drag), fd.as_vector([speed, 0, 0]), flux


def ekman_layer(cells: int, depth: float = 0.25) -> tuple[mf.StokesProblem, Expr]:
    """A unit current over a wall in a rotating frame, with viscosity / spin = depth²."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    s, spin = fd.SpatialCoordinate(mesh)[2] / fd.Constant(depth), fd.Constant((0, 0, depth**-2))
    u = fd.as_vector([1 - fd.exp(-s) * fd.cos(s), fd.exp(-s) * fd.sin(s), 0])
    problem = mf.StokesProblem(
        mesh,
        force=fd.cross(2 * spin, fd.Constant((1, 0, 0))),
        boundaries={5: mf.NoSlip(), (1, 2, 3, 4, 6): mf.Velocity(u)},
        extra=lambda u, v: fd.dot(fd.cross(2 * spin, u), v) * fd.dx,
    )
    return problem, u


def own_hdg(spaces: mf.parts.Spaces, nu: fd.Function) -> fd.slate.TensorBase:
    """The paper's HDG method, as a user would write it."""
    u, u_hat, omega = fd.TrialFunctions(spaces.kinematic)
    v, v_hat, eta = fd.TestFunctions(spaces.kinematic)
    mesh, T = spaces.mesh, spaces.tangents
    n, h = fd.FacetNormal(mesh), 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
    j, k = T * (u_hat - T.T * u), T * (v_hat - T.T * v)
    eps_u, eps_v = fd.sym(fd.grad(u)), fd.sym(fd.grad(v))
    twist = fd.dot(fd.curl(u) - omega, n) * fd.dot(fd.curl(v) - eta, n)
    edge = nu * (fd.dot(eps_u * n, k) + fd.dot(j, eps_v * n) + 6 / h * fd.dot(j, k) + h * twist)
    inside = nu * fd.inner(eps_u, eps_v) * fd.dx(degree=0)
    return fd.Tensor(inside + edge("+") * fd.dS(degree=1) + edge * fd.ds(degree=1))
