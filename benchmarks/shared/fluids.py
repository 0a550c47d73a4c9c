"""Flows with inertia or a law, and their reference values, for the benchmarks and the tests."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import gmsh
import numpy as np
from cases import gmsh_mesh, pipe_mesh
from scipy.special import jv
from ufl.core.expr import Expr

import mcsflow as mf

HEIGHT = 0.41  # of Schäfer and Turek's channel
DIAMETER = 0.1  # of their cylinder
STEADY_CYLINDER = {"drag": 6.18533, "lift": 0.009401}  # 3D-1Z, from FeatFlow's benchmark pages
PULSED_CYLINDER = {"drag": 3.2978, "lift": -0.010999}  # 3D-3Z: the greatest and the least
NOZZLE_RATE = 5.20624e-6  # m³/s, for the Reynolds number 500 in the throat of the FDA's nozzle
NOZZLE_PRESSURE = 281.0  # Pa at its inlet, from an axisymmetric Taylor-Hood solution
WHOLE_NOZZLE_INLET = 3  # the tag that the mesher gives it


def draw_channel() -> None:
    """Draw Schäfer and Turek's channel in Gmsh's model."""
    occ = gmsh.model.occ
    cylinder = occ.addCylinder(0.5, 0.2, 0, 0, 0, HEIGHT, DIAMETER / 2)
    occ.cut([(3, occ.addBox(0, 0, 0, 2.5, HEIGHT, HEIGHT))], [(3, cylinder)])


def cylinder_mesh(size: float, curved: bool = False) -> fd.MeshGeometry:
    """Return Schäfer and Turek's channel, with cells from `size` on the cylinder to 9 `size`."""

    def name_of(box: np.ndarray) -> str:
        low, high = box[:, 0]
        ends = "inlet" if high == 0 else "outlet" if low == 2.5 else "wall"
        return "cylinder" if 0.4 < low < high < 0.6 else ends

    def graded(x: float, y: float, _: float) -> float:
        distance = np.hypot(x - 0.5, y - 0.2) - DIAMETER / 2
        return size * min(1 + 25 * distance, np.interp(x, [1, 1.6], [6, 9]))

    return gmsh_mesh(draw_channel, name_of, graded, curved)


def cylinder(
    mesh: fd.MeshGeometry, peak: Expr | float, tags: dict | None = None
) -> mf.NavierStokesProblem:
    """Return Schäfer and Turek's problem, with the speed `peak` in the middle of the inlet.

    `tags` has those of the boundaries' names, if the mesh lacks the names.
    """
    _, y, z = fd.SpatialCoordinate(mesh)
    speed = 16 * peak * y * z * (HEIGHT - y) * (HEIGHT - z) / HEIGHT**4
    boundaries = {
        "inlet": mf.Velocity((speed, 0, 0)),
        "outlet": mf.Pressure(0),
        "wall": mf.NoSlip(),
        "cylinder": mf.NoSlip(),
    }
    if tags:
        boundaries = {tags[name]: condition for name, condition in boundaries.items()}
    return mf.NavierStokesProblem(mesh, 1e-3, None, boundaries)


def coefficients(force: np.ndarray, speed: float) -> np.ndarray:
    """Return the coefficients 2 F / (U² D H) of drag, lift and the force along the cylinder."""
    return 2 * force / (speed**2 * DIAMETER * HEIGHT)


def draw_nozzle(angle: float) -> None:
    """Draw a sector of the FDA's nozzle in Gmsh's model, in millimetres.

    A pipe of radius 6 mm narrows in a cone to a throat of radius 2 mm, which opens suddenly at
    z = 0. The eddy behind that step reaches about as far as the outlet, at z = 200 mm.
    """
    occ = gmsh.model.occ
    first, *others = (
        occ.addCylinder(0, 0, -100, 0, 0, 37.315, 6, angle=angle),
        occ.addCone(0, 0, -62.685, 0, 0, 22.685, 6, 2, angle=angle),
        occ.addCylinder(0, 0, -40, 0, 0, 40, 2, angle=angle),
        occ.addCylinder(0, 0, 0, 0, 0, 200, 6, angle=angle),
    )
    occ.fuse([(3, first)], [(3, part) for part in others])


def write_nozzle(path: Path, angle: float) -> None:
    """Write a sector of the nozzle to a STEP file."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    draw_nozzle(angle)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path))
    gmsh.finalize()


def whole_nozzle(size: float, curved: bool = False) -> mf.NavierStokesProblem:
    """Return the whole nozzle at Re 500, meshed as in the manual with `size` mm along the jet."""
    jet = mf.Box((-2.5, -2.5, 0), (2.5, 2.5, 140))
    throat = mf.Box((-3.5, -3.5, -48), (3.5, 3.5, 0))
    with tempfile.TemporaryDirectory() as folder:
        path = fd.COMM_WORLD.bcast(Path(folder, "nozzle.step"))
        if fd.COMM_WORLD.rank == 0:
            write_nozzle(path, 2 * np.pi)
        fd.COMM_WORLD.barrier()
        mesh = mf.mesh_geometry(
            path, 4, scale=1e-3, curved=curved, refine={jet: size, throat: 0.9}, per_circle=10
        )
    boundaries = {
        WHOLE_NOZZLE_INLET: mf.Inflow(NOZZLE_RATE),
        7: mf.Pressure(0),
        (1, 2, 4, 5, 6): mf.NoSlip(),
    }
    return mf.NavierStokesProblem(mesh, 0.0035, None, boundaries, density=1056)


def nozzle_mesh(size: float, curved: bool = False) -> fd.MeshGeometry:
    """Return a quarter of the nozzle, in metres, with cells of `size` mm in throat and jet."""

    def name_of(box: np.ndarray) -> str:
        low, high = box
        if min(high[:2]) == 0:
            return "planes"
        return "inlet" if high[2] == -100 else "outlet" if low[2] == 200 else "wall"

    def graded(x: float, y: float, z: float) -> float:
        along = np.interp(z, [-62.685, -40, 10, 90, 200], [2.5, 1, 1, 1.6, 3.2])
        return min(4.0, size * max(along, 1 + 0.6 * (np.hypot(x, y) - 2.5)))

    return gmsh_mesh(lambda: draw_nozzle(np.pi / 2), name_of, graded, curved, scale=1e-3)


def nozzle(mesh: fd.MeshGeometry, reynolds: float = 500) -> mf.NavierStokesProblem:
    """Return the flow through a quarter of the nozzle, at this Reynolds number in the throat."""
    boundaries = {
        "inlet": mf.Inflow(NOZZLE_RATE / 4 * reynolds / 500),
        "outlet": mf.Pressure(0),
        "wall": mf.NoSlip(),
        "planes": mf.Slip(),
    }
    return mf.NavierStokesProblem(mesh, 0.0035, None, boundaries, density=1056)


def sphere(size: float, reynolds: float) -> mf.NavierStokesProblem:
    """Return a quarter of a unit stream past a sphere of diameter 1, with cells of `size` on it."""

    def graded(distance: float, from_wake: float) -> float:
        return size * min(1 + 6 * distance, 2.5 + 6 * from_wake)

    return _stream(graded, reynolds, side=0, curved=False)


def sphere_in_box(size: float, reynolds: float) -> mf.NavierStokesProblem:
    """Return the whole of that flow, on curved cells that suit order 2."""

    def graded(distance: float, from_wake: float) -> float:
        return min(size * min(1 + 2.2 * distance, 1.7 + 2.2 * from_wake), 4)

    return _stream(graded, reynolds, side=-6, curved=True)


def _stream(
    graded: Callable[[float, float], float], reynolds: float, side: float, curved: bool
) -> mf.NavierStokesProblem:
    """The box reaches from y = z = `side` to 6. `graded` gives the size of the cells."""

    def draw() -> None:
        occ = gmsh.model.occ
        box = occ.addBox(-6, side, side, 20, 6 - side, 6 - side)
        occ.cut([(3, box)], [(3, occ.addSphere(0, 0, 0, 0.5))])

    def name_of(box: np.ndarray) -> str:
        low, high = box[:, 0]
        ends = "inlet" if high == -6 else "outlet" if low == 14 else "sides"
        return "sphere" if -1 < low < high < 1 else ends

    def size(x: float, y: float, z: float) -> float:
        distance = np.linalg.norm([x, y, z]) - 0.5
        from_wake = np.linalg.norm([x - np.clip(x, 0, 2), y, z]) - 0.5
        return graded(distance, max(from_wake, 0))

    boundaries = {
        "inlet": mf.Velocity((1, 0, 0)),
        "outlet": mf.Pressure(0),
        "sides": mf.Slip(),
        "sphere": mf.NoSlip(),
    }
    mesh = gmsh_mesh(draw, name_of, size, curved)
    return mf.NavierStokesProblem(mesh, 1 / reynolds, None, boundaries)


def sphere_drag(reynolds: float) -> float:
    """Return a sphere's drag coefficient for Re from 20 to 260, by Clift, Grace and Weber's fit."""
    return 24 / reynolds * (1 + 0.1935 * reynolds**0.6305)


def cavity(cells: int, reynolds: float, grading: float = 0.0) -> mf.NavierStokesProblem:
    """Return the lid-driven cube. At the walls its boxes are 1 − `grading` times as thick."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    x = mesh.coordinates.dat.data
    x -= grading * np.sin(2 * np.pi * x) / (2 * np.pi)
    boundaries = {6: mf.Velocity((1, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    return mf.NavierStokesProblem(mesh, 1 / reynolds, None, boundaries)


def cavity_extrema(flow: mf.Flow) -> dict[str, float]:
    """Return the extrema of u on the vertical centre line, and of w on the one along x."""
    line = np.linspace(0.001, 0.999, 500)
    u = flow.at([(0.5, 0.5, z) for z in line])[:, 0]
    w = flow.at([(x, 0.5, 0.5) for x in line])[:, 2]
    return {"u_min": u.min(), "w_min": w.min(), "w_max": w.max()}


def ethier_steinman(
    cells: int, viscosity: float, time: fd.Constant
) -> tuple[mf.NavierStokesProblem, Expr]:
    """Return the decaying Beltrami flow on [−1, 1]³, and its velocity."""
    mesh = fd.CubeMesh(cells, cells, cells, 2)
    mesh.coordinates.dat.data[:] -= 1
    a = np.pi / 4
    d = np.pi / 2
    nu = fd.Constant(viscosity)
    point = fd.SpatialCoordinate(mesh)
    parts = [
        fd.exp(a * x) * fd.sin(a * y + d * z) + fd.exp(a * z) * fd.cos(a * x + d * y)
        for x, y, z in ([point[(i + k) % 3] for k in range(3)] for i in range(3))
    ]
    u = -a * fd.exp(-nu * d**2 * time) * fd.as_vector(parts)
    return mf.NavierStokesProblem(mesh, nu, None, {(1, 2, 3, 4, 5, 6): mf.Velocity(u)}), u


def pressed_pipe(size: float, length: float, gradient: Expr | float) -> tuple:
    """Return the mesh, the conditions and the radius of a pipe under a pressure gradient.

    The radius is that of a round pipe with the mesh's volume, and so a little under 1/2.
    """
    mesh = pipe_mesh(size, length)
    ends = {"inlet": mf.Pressure(gradient * length), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    return mesh, ends, (fd.assemble(1 * fd.dx(mesh)) / length / np.pi) ** 0.5


def womersley(radius: float, alpha: float, gradient: float) -> tuple[complex, complex]:
    """Return the complex amplitudes of Womersley's flow rate and wall shear stress.

    The density and the angular frequency are 1. With s = i^(3/2) α and F = 2 J₁(s) / (s J₀(s)),
    they are π R² G (1 − F) / i and G R F / 2.
    """
    s = 1j**1.5 * alpha
    share = 2 * jv(1, s) / (s * jv(0, s))
    return np.pi * radius**2 * gradient / 1j * (1 - share), gradient * radius / 2 * share


def power_law_rate(radius: float, gradient: float, consistency: float, index: float) -> float:
    """Return a power law's flow rate in a pipe, π n / (3n + 1) · (G / 2K)^(1/n) R^(3 + 1/n)."""
    shear = (gradient / (2 * consistency)) ** (1 / index)
    return np.pi * index / (3 * index + 1) * shear * radius ** (3 + 1 / index)


def relative_error(velocity: Expr, exact: Expr) -> float:
    """Return the relative L² error ‖u_h − u‖ / ‖u‖."""
    error, size = (fd.assemble(u**2 * fd.dx(degree=5)) for u in (velocity - exact, exact))
    return (error / size) ** 0.5
