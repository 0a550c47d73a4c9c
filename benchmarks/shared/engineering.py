"""Jobs on the meshes that engineers use: with wall layers, thin gaps and curved cells."""

import time
import warnings
from typing import Any

import cases
import firedrake as fd
import fluids
import layered_pipe
import numpy as np
from layered_pipe import LENGTH, NU, OMEGA, TIMES, G

import mcsflow as mf
from mcsflow.meshes.topology import Topology
from mcsflow.paper.rows import peak_bytes

Row = dict[str, Any]
VESSEL_REYNOLDS = 500  # on the inlet's diameter
VESSEL_STEPS = 12  # of which the first two are not timed

warnings.filterwarnings("ignore", ".*prisms are split")


def pulsed_pipe(path: str, dt: float, order: int = 1) -> Row:
    """Return the seconds of all time steps of layered_pipe.py's flow, and its errors."""
    mesh = mf.load_mesh(path)
    t = fd.Constant(0)
    drive = mf.Pressure(G * LENGTH * fd.sin(OMEGA * t))
    sides = {"inlet": drive, "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    middle = fd.conditional(abs(fd.SpatialCoordinate(mesh)[2] / LENGTH - 0.5) < 0.25, 1, 0)
    ds = fd.ds(3, domain=mesh, degree=1)
    seconds = 0.0
    iterations, rates, misses = [], [], []
    start = time.perf_counter()
    problem = mf.NavierStokesProblem(mesh, NU, boundaries=sides)
    for flow in mf.evolve(problem, dt=dt, until=TIMES[-1], time=t, order=order):
        seconds += time.perf_counter() - start
        iterations.append(flow.report.iterations)
        if np.isclose(flow.time, TIMES).any():
            miss = flow.wall_shear - fd.Constant((0, 0, layered_pipe.exact(flow.time)[1]))
            rates.append(flow.flux("outlet"))
            misses.append(fd.assemble(middle * miss**2 * ds) / fd.assemble(middle * ds))
        start = time.perf_counter()
    costs = {"seconds": seconds, "time_steps": len(iterations), "iterations": sum(iterations)}
    return {"cells": flow.report.cells} | costs | layered_pipe.errors(rates, misses)


def _vessel(path: str, split: float | None, inlet: int, wall: int) -> tuple[Any, dict, float]:
    """Return a vessel's mesh, its conditions but the inlet's, and the inlet's area."""
    mesh = mf.load_mesh(path, split=split)
    topology = Topology(mesh)
    sides = {tag: mf.NoSlip() if tag == wall else mf.Pressure(0) for tag in topology.boundaries}
    return mesh, sides, mesh.comm.allreduce(topology.areas(topology.boundaries[inlet]).sum())


def steady_vessel(path: str, split: float | None = None, inlet: int = 1, wall: int = 3) -> Row:
    """Return the cost of Stokes flow through a vessel. The memory is what the solve adds."""
    mesh, sides, _ = _vessel(path, split, inlet, wall)
    return _stokes(mf.StokesProblem(mesh, 1, None, sides | {inlet: mf.Inflow(1)}))


def _stokes(problem: mf.StokesProblem) -> Row:
    mf.solve(cases.cavity(fd.UnitCubeMesh(2, 2, 2)))  # loads the libraries and the kernels
    before = peak_bytes()
    start = time.perf_counter()
    report = mf.solve(problem).report
    seconds = time.perf_counter() - start
    added = problem.mesh.comm.allreduce(peak_bytes() - before)
    costs = {"seconds": seconds, "kb_a_cell": added / report.cells / 1e3}
    return {"cells": report.cells, "iterations": report.iterations} | costs


def pulsing_vessel(path: str, split: float | None = None, inlet: int = 1, wall: int = 3) -> Row:
    """Return the mean cost of a time step, in which the mean flow travels 0.05 diameters."""
    mesh, sides, area = _vessel(path, split, inlet, wall)
    diameter = (4 * area / np.pi) ** 0.5
    inflow = mf.Inflow(lambda t: area * np.sin(t / diameter))
    viscosity = diameter / VESSEL_REYNOLDS
    problem = mf.NavierStokesProblem(mesh, viscosity, None, sides | {inlet: inflow})
    dt = 0.05 * diameter
    reports = [flow.report for flow in mf.evolve(problem, dt=dt, until=VESSEL_STEPS * dt)][2:]
    return {
        "cells": reports[0].cells,
        "iterations": np.mean([report.iterations for report in reports]),
        "seconds": np.mean([report.seconds for report in reports]),
    }


def thin(case: str, aspect: float) -> Row:
    """Return the cost of Stokes flow in a case of cases.py with stretched cells."""
    return _stokes(getattr(cases, case)(aspect)[0])


def sphere(size: float) -> Row:
    """Return the iterations of the flow past a whole sphere at Re 100, at order 2."""
    flow = mf.solve(fluids.sphere_in_box(size, 100), order=2)
    report = flow.report
    drag = flow.force("sphere")[0] / (np.pi / 8)
    counts = {"iterations": report.iterations, "newton_steps": report.newton_steps}
    return {"cells": report.cells, "seconds": report.seconds, "drag": drag} | counts


def heartbeat(path: str, dt: float, tolerance: float | None = None) -> Row:
    """Return the cost of a beat of one second, and samples of the wall shear every 50 ms."""

    def rate(t: float) -> float:
        """Systole of 0.3 s, a dip as the valve shuts, and a little flow in diastole, in ml/s."""
        systole = 12 * np.sin(np.pi * min(t, 0.3) / 0.3) ** 2
        return 0.6 + systole - 2 * np.exp(-(((t - 0.33) / 0.025) ** 2))

    outlet = mf.Windkessel(100, 1e-4, 1500, start=3000)
    sides = {"inlet": mf.Inflow(rate), "outlet": outlet, "wall": mf.NoSlip()}
    problem = mf.NavierStokesProblem(mf.load_mesh(path), NU, None, sides)
    # The partition differs from run to run, so the samples are sorted by their places.
    topology = Topology(problem.mesh)
    wall = topology.exterior
    centres = topology.points[topology.facet_corners[wall]].mean(axis=1).round(9)
    reports, shears = [], []
    for flow in mf.evolve(problem, dt=dt, until=1, tolerance=tolerance):
        reports.append(flow.report)
        if np.isclose(20 * flow.time, round(20 * flow.time), rtol=0, atol=1e-7):
            rows = np.column_stack([centres, flow.wall_shear.dat.data_ro[wall, 2]])
            rows = np.concatenate(problem.mesh.comm.allgather(rows))
            shears += rows[np.lexsort(rows[:, :3].T)][::10, 3].tolist()
    seconds = sum(report.seconds for report in reports)
    return {"time_steps": len(reports), "seconds": seconds, "shears": shears}
