"""Flows with inertia and closed forms, on which the error estimate is checked. All are collective.

Each function returns a flow and its true relative error, that of `cases.energy_error`.
"""

from collections.abc import Callable

import cases
import firedrake as fd
import fluids
import numpy as np
from scipy.special import erfc, jv
from ufl.core.expr import Expr

import mcsflow as mf

Checked = tuple[mf.Flow, float]


def poiseuille(size: float, reynolds: float, method: str, order: int, fed: bool = False) -> Checked:
    """Solve for the mean speed 1 in a pipe, between two pressures or `fed` with the profile."""
    mesh = cases.pipe_mesh(size, curved=order == 2)
    _, y, z = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([2 * (1 - 4 * (y * y + z * z)), 0, 0])
    inlet = mf.Velocity(u) if fed else mf.Pressure(64 / reynolds)
    ends = {"inlet": inlet, "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    flow = mf.solve(mf.NavierStokesProblem(mesh, 1 / reynolds, None, ends), method, order=order)
    return flow, cases.energy_error(flow, u)


def ethier_steinman(cells: int, viscosity: float, method: str, order: int) -> Checked:
    """Follow Ethier and Steinman's flow to the time 0.4."""
    t = fd.Constant(0)
    problem, u = fluids.ethier_steinman(cells, viscosity, t)
    *_, flow = mf.evolve(problem, method, dt=0.05, until=0.4, time=t, initial=u, order=order)
    return flow, cases.energy_error(flow, u)


def started_channel(cells: int, thickness: float, method: str, order: int) -> Checked:
    """Start the fluid between plates 1 apart, until its wall layers have the `thickness` √(ν t).

    Under a unit pressure gradient u = t (1 − f(z) − f(1 − z) + f(1 + z) + f(2 − z) − ...), where
    f = 4 i²erfc(z / 2√(ν t)). These terms serve up to a thickness of 0.3.
    """
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    problem = mf.StokesProblem(mesh, thickness**2, None, sides)
    *_, flow = mf.evolve(problem, method, dt=0.1, until=1, order=order)

    def speed(x: np.ndarray) -> np.ndarray:
        s = (np.array([[0], [1], [1], [2]]) + np.outer([1, -1, 1, -1], x[:, 2])) / (2 * thickness)
        f = (1 + 2 * s * s) * erfc(s) - 2 * s * np.exp(-s * s) / np.sqrt(np.pi)
        return 1 - np.array([1, 1, -1, -1]) @ f

    return flow, cases.energy_error(flow, _along_x(mesh, speed))


def womersley(size: float, alpha: float, method: str, order: int) -> Checked:
    """Follow Womersley's flow in a pipe from the exact one, for 3/8 of a period.

    Under the pressure gradient cos t, u = Re(e^(it) (1 − J₀(s r/R) / J₀(s)) / i),
    where s = i^(3/2) α.
    """
    mesh = cases.pipe_mesh(size, 0.5, curved=order == 2)
    t = fd.Constant(0)
    ends = {"inlet": mf.Pressure(fd.cos(t) / 2), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, (0.5 / alpha) ** 2, None, ends)
    s = 1j**1.5 * alpha

    def exact(time: float) -> Expr:
        def speed(x: np.ndarray) -> np.ndarray:
            profile = 1 - jv(0, 2 * s * np.hypot(x[:, 1], x[:, 2])) / jv(0, s)
            return (np.exp(1j * time) * profile / 1j).real

        return _along_x(mesh, speed)

    steps = {"dt": np.pi / 20, "until": 0.75 * np.pi}
    *_, flow = mf.evolve(problem, method, **steps, time=t, initial=exact(0), order=order)
    return flow, cases.energy_error(flow, exact(flow.time))


def _along_x(mesh: fd.MeshGeometry, speed: Callable[[np.ndarray], np.ndarray]) -> Expr:
    """Return the velocity along x that interpolates `speed(points)`, by quartic polynomials."""
    points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 4))
    points.interpolate(fd.SpatialCoordinate(mesh))
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 4))
    u.dat.data_wo[:] = speed(points.dat.data_ro)
    return fd.as_vector([u, 0, 0])
