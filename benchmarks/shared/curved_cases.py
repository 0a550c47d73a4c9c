"""Flows on curved meshes with closed forms, for the benchmarks and the tests of order 2."""

import cases
import firedrake as fd
import fluids
import numpy as np

import mcsflow as mf


def poiseuille(size: float, method: str) -> dict[str, float]:
    """Return the relative errors of a pipe's flow rate and wall shear, in the mean and in L²."""
    mesh = cases.pipe_mesh(size, 1, curved=True)
    ends = {"inlet": mf.Pressure(1), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=ends), method, order=2)
    gap = 4 * flow.wall_shear[0] - 1
    on_wall = fd.conditional(flow.wall_shear**2 > 0, 1, 0) / fd.Constant(flow.area("wall"))
    return {
        "cells": flow.report.cells,
        "steps": flow.report.iterations,
        "rate": flow.flux("outlet") / (np.pi / 128) - 1,
        "shear": fd.assemble(gap * on_wall * fd.ds(degree=4)),
        "facet_shear": fd.assemble(gap**2 * on_wall * fd.ds(degree=4)) ** 0.5,
    }


def spheres(size: float, method: str, a: float = 0.5) -> dict[str, float]:
    """Return the relative errors of drag and torque on a ball of radius a in the unit sphere."""
    mesh = cases.shell_mesh(a, size, 2 * size, curved=True)
    x, y, _ = fd.SpatialCoordinate(mesh)
    boundaries = {"ball": mf.Velocity((1 - y, x, 0)), "sphere": mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=boundaries), method, order=2)
    wall_factor = (1 - a**5) / (1 - 9 / 4 * a + 5 / 2 * a**3 - 9 / 4 * a**5 + a**6)
    return {
        "cells": flow.report.cells,
        "steps": flow.report.iterations,
        "drag": -flow.force("ball")[0] / (6 * np.pi * a * wall_factor) - 1,
        "torque": -flow.torque("ball")[2] / (8 * np.pi * a**3 / (1 - a**3)) - 1,
    }


def slip(size: float, method: str) -> dict[str, float]:
    """Return the error of the rigid rotation between a turning cylinder and a slip wall."""
    mesh = cases.annulus_mesh(size, curved=True)
    x, y, _ = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([-y, x, 0])
    boundaries = {"inner": mf.Velocity(u), ("outer", "ends"): mf.Slip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=boundaries), method, order=2)
    error = fluids.relative_error(flow.velocity, u)
    return {"cells": flow.report.cells, "steps": flow.report.iterations, "error": error}


def varying_viscosity(level: int, method: str) -> dict[str, float]:
    """Return the errors of the paper's velocity and pressure if the viscosity varies 20-fold."""
    mesh = mf.paper.mesh(level)
    u, p = mf.paper.exact(mesh)
    x, y, z = fd.SpatialCoordinate(mesh)
    viscosity = fd.exp(2 * x + y * z)
    stress = 2 * viscosity * fd.sym(fd.grad(u)) - p * fd.Identity(3)
    problem = mf.StokesProblem(
        mesh, viscosity, -fd.div(stress), {(1, 2, *cases.WALLS): mf.NoSlip()}
    )
    flow = mf.solve(problem, method, order=2)
    return {"cells": flow.report.cells, "steps": flow.report.iterations, **mf.paper.errors(flow)}
