"""The measurements that jobs.py starts: worker.py FUNCTION JSON-ARGUMENTS prints one JSON line.

A function of another module is named as MODULE.FUNCTION.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import _paths  # noqa: F401
import firedrake as fd
import numpy as np
from mpi4py import MPI

import mcsflow as mf

IMPORTED = time.perf_counter()
COMM = fd.COMM_WORLD
Row = dict[str, Any]


def make_mesh(level: int, refinements: int = 0, box: int = 0) -> fd.MeshGeometry:
    """Return a paper mesh, or a cube of `box`³ boxes, refined after it is distributed."""
    mesh = fd.UnitCubeMesh(box, box, box) if box else mf.paper.mesh(level)
    return fd.MeshHierarchy(mesh, refinements)[-1] if refinements else mesh


def solve(
    level: int = 0,
    method: str = "mcs",
    viscosity: float = 1e-4,
    parameters: dict[str, Any] | None = None,
    errors: bool = True,
    order: int = 1,
    folder: str | None = None,
    **mesh_options: int,
) -> Row:
    """Solve the paper's example, timed from the loaded mesh to the solution.

    The method "own" is HDG, given as a user's function. With a `folder`, the flow is also saved,
    written and loaded there.
    """
    if method == "own":
        from cases import own_hdg as method
    mesh = make_mesh(level, **mesh_options)
    COMM.barrier()
    start = time.perf_counter()
    flow = mf.solve(
        mf.paper.problem(mesh, viscosity), method, order=order, solver_parameters=parameters
    )
    seconds = COMM.allreduce(time.perf_counter() - start, MPI.MAX)
    report = flow.report
    row = {name: getattr(report, name) for name in ("method", "cells", "unknowns", "iterations")}
    row |= {"seconds": seconds, "phases": {"problem": seconds - report.seconds, **report.phases}}
    row |= _peaks()
    if folder:
        row |= _files(flow, Path(folder))
    if errors:
        row["errors"] = mf.paper.errors(flow)
    return row


def _peaks() -> Row:
    from mcsflow.paper.rows import peak_bytes

    peaks = np.array(COMM.allgather(peak_bytes())) / 2**20
    return {"peak_mb": peaks.sum(), "largest_rank_mb": peaks.max()}


def outlet(level: int, resistance: float | None) -> Row:
    """Solve a flow through the paper's cube twice, into a Resistance or else into a Pressure."""
    rate = fd.Constant(1)
    end = mf.Pressure(0) if resistance is None else mf.Resistance(resistance)
    sides = {"x0": mf.Inflow(rate), "x1": end, ("y0", "y1", "z0", "z1"): mf.NoSlip()}
    solver = mf.StokesSolver(mf.StokesProblem(make_mesh(level), 1, None, sides))
    first = solver.solve().report
    row = {"seconds": first.seconds, "iterations": first.iterations, **_peaks()}
    rate.assign(2)
    return row | {"set_up_again": "set-up" in solver.solve().report.phases}


def regime(name: str) -> Row:
    """Time a case of regimes.py, after a first run that loads its kernels."""
    from regimes import REGIMES

    iterations = REGIMES[name]().krylov
    return {"seconds": _best(REGIMES[name], 3), "iterations": iterations, **_peaks()}


def _files(flow: mf.Flow, folder: Path) -> Row:
    """Time save, write and load, and record each rank's memory before and at each one's peak."""
    import psutil

    def most() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10

    row = {}
    loaded = []
    calls = {
        "save": lambda: flow.save(folder / "flow.h5"),
        "write": lambda: flow.write(folder / "flow.pvd"),
        "load": lambda: loaded.append(mf.load_flow(folder / "flow.h5")),
    }
    for name, call in calls.items():
        Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far.
        before = psutil.Process().memory_info().rss / 2**20
        seconds = _best(call, 1)
        row[name] = {"seconds": seconds, "mb": COMM.allgather((before, most()))}
    sizes = [fd.norm(each.velocity) for each in (flow, *loaded)]
    return row | {"loaded_gap": abs(sizes[1] / sizes[0] - 1)}


def many_ranks(size: int) -> Row:
    import traffic

    return traffic.measure(size)


def best_velocity(level: int) -> Row:
    """Return the least error of any piecewise quadratic velocity on the paper's example."""
    mesh = make_mesh(level)
    u = mf.paper.exact(mesh)[0]
    space = fd.VectorFunctionSpace(mesh, "DG", 2)
    best = fd.project(u, space, form_compiler_parameters={"quadrature_degree": 8})
    return {"error": fd.assemble((u - best) ** 2 * fd.dx(degree=8)) ** 0.5}


def varying_viscosity(level: int, method: str) -> Row:
    import curved_cases

    return curved_cases.varying_viscosity(level, method)


def taylor_hood(level: int, viscosity: float) -> Row:
    import taylor_hood

    solution = taylor_hood.solve(make_mesh(level), viscosity)
    return {
        "method": "taylor-hood",
        "iterations": solution.iterations,
        "seconds": solution.seconds,
        "errors": taylor_hood.errors(solution),
    }


def small_job() -> Row:
    """Time level 1 in a new process, and then a second solve with another viscosity and load."""
    viscosity = fd.Constant(1e-4)
    solver = mf.StokesSolver(mf.paper.problem(mf.paper.mesh(1), viscosity))
    solver.solve()
    seconds = time.perf_counter() - IMPORTED
    viscosity.assign(0.123)
    again = solver.solve().report
    return {"seconds": seconds, "again": again.seconds, "set_up_again": "set-up" in again.phases}


def refill(level: int) -> Row:
    """Time a first set-up, a second one for a new viscosity field, and the error estimate."""
    from mcsflow.discretisation.lowest_order import LowestOrder
    from mcsflow.flows.estimate import error_indicator
    from mcsflow.problems.problem import model_of

    for mesh in (make_mesh(0), make_mesh(level)):  # The first loads the kernels.
        example = mf.paper.problem(mesh)
        x = fd.SpatialCoordinate(mesh)
        viscosity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[0])
        problem = mf.StokesProblem(mesh, viscosity, example.force, example.boundaries)
        solver = mf.StokesSolver(problem)
        first = solver.solve().report
        viscosity.interpolate(1 + 3 * x[1] * x[2])
        flow = solver.solve()
    fields = flow.velocity, flow.pressure, flow.viscosity, flow.vorticity
    dofs = LowestOrder(model_of(problem).topology)
    return {
        "first": first.phases["set-up"],
        "again": flow.report.phases["set-up"],
        "steps": [first.iterations, flow.report.iterations],
        "seconds": first.seconds,
        "estimate": _best(lambda: error_indicator(dofs, *fields, flow.dissipation), 1),
    }


def write_mesh(level: int, path: str) -> Row:
    """Write a paper mesh as Gmsh 2.2 text, for NGSolve."""
    from mcsflow.paper.meshes import mesh_data

    data = mesh_data(level)
    groups = [(2, tag, facets) for tag, facets in data.surfaces.items()] + [(4, 7, data.cells)]
    elements = [[kind, 2, tag, tag, *v] for kind, tag, rows in groups for v in (rows + 1).tolist()]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in (("Nodes", data.points.tolist()), ("Elements", elements)):
        numbered = (" ".join(map(repr, [i, *row])) for i, row in enumerate(rows, 1))
        lines += [f"${name}", str(len(rows)), *numbered, f"$End{name}"]
    Path(path).write_text("\n".join(lines) + "\n")
    return {}


def cavity(boxes: int, reynolds: float = 1000) -> Row:
    """Solve the steady cavity from rest, on boxes that are 0.6 times as thick at the walls."""
    import fluids

    problem = fluids.cavity(boxes, reynolds, grading=0.4)
    flow = mf.solve(problem)
    report = flow.report
    sizes = {"cells": report.cells, "newton_steps": report.newton_steps, "steps": report.iterations}
    costs = {"seconds": report.seconds, "iterations": report.iterations, **_peaks()}
    return sizes | costs | fluids.cavity_extrema(flow)


def time_steps(flow: str, cells: int, steps: int = 30) -> Row:
    """Time the time steps of a flow at Re 1000, relative to Stokes solves on the same mesh.

    The mesh has `cells` across. The Stokes solves come both before and after the run.
    """
    import cases
    import fluids

    t = fd.Constant(0)
    if flow == "cavity":
        problem = fluids.cavity(cells, 1000)
    else:
        ends = {"inlet": mf.Inflow(np.pi / 8 * fd.cos(t)), "outlet": mf.Windkessel(10, 0.01, 100)}
        mesh = cases.pipe_mesh(1 / cells, 2)
        problem = mf.NavierStokesProblem(mesh, 5e-4, None, {**ends, "wall": mf.NoSlip()})
    plain = {k: mf.Pressure() if k == "outlet" else c for k, c in problem.boundaries.items()}
    stokes = mf.StokesProblem(problem.mesh, problem.viscosity, None, plain)
    next(mf.evolve(problem, dt=1, until=1))  # warms the kernels
    solves = [mf.solve(stokes).report for _ in range(3)][1:]
    reports = [f.report for f in mf.evolve(problem, dt=1 / cells, until=steps / cells, time=t)]
    solves += [mf.solve(stokes).report for _ in range(2)]
    whole = np.median([report.seconds for report in solves])
    ratios = [report.seconds / whole for report in reports]
    return {
        "cells": reports[0].cells,
        "stokes_seconds": whole,
        "mean_ratio": np.mean(ratios),
        "median_ratio": np.median(ratios),
        "most_steps": max(report.iterations for report in reports),
        "set_ups": sum("set-up" in report.phases for report in reports),
        "ratios": ratios,
    }


def long_run(steps: int) -> Row:
    """Record the resident memory while a flow pulses through a duct into a Windkessel."""
    import psutil

    t = fd.Constant(0)
    mesh = fd.BoxMesh(8, 4, 4, 2, 1, 1)
    ends = {1: mf.Inflow(0.2 + fd.sin(t) / 2), 2: mf.Windkessel(1, 0.1, 10)}
    problem = mf.NavierStokesProblem(mesh, 1e-3, None, {**ends, (3, 4, 5, 6): mf.NoSlip()})
    sizes = [
        (step, COMM.allreduce(psutil.Process().memory_info().rss) / 2**20)
        for step, _ in enumerate(mf.evolve(problem, dt=0.2, until=0.2 * steps, time=t), 1)
        if step % 10 == 0
    ]
    early, late = (max(mb for _, mb in part) for part in (sizes[: len(sizes) // 4 + 1], sizes))
    return {"first_quarter_mb": early, "whole_run_mb": late, "mb": sizes}


def kernels(level: int) -> Row:
    """Return the seconds and the bytes, over all ranks, of a Krylov iteration's main kernels."""
    solver = mf.StokesSolver(mf.paper.problem(make_mesh(level)), rtol=0.5)
    solver.solve()
    set_up = solver._steady.workspace.solver.linear.set_up
    block = set_up.system.block
    smoother = set_up.cycle.context.patches
    sweep, patches = smoother.sweep, range(len(smoother.layout.patches))
    free = block.as_matrix()
    assembled = block.assemble().convert("baij")
    x, y = free.createVecs()
    x.setRandom()
    vector, cells = 8 * x.local_size, len(block.topology.volumes)
    stream, swept = np.ones((2, 2**26)), sweep.bytes + 3 * sweep.b.nbytes
    timed = {
        "reading two vectors": (lambda: stream[0] @ stream[1], stream.nbytes),
        "forward sweep": (lambda: sweep.relax(patches), swept),
        "backward sweep": (lambda: sweep.relax(patches[::-1]), swept),
        "product, matrix-free": (lambda: free.mult(x, y), 48 * cells + 5 * vector),
        "product, PETSc BAIJ": (
            lambda: assembled.mult(x, y),
            292 * assembled.getInfo(assembled.InfoType.LOCAL)["nz_used"] / 36 + 2 * vector,
        ),
    }
    return {"kernels": {k: (_best(run), COMM.allreduce(size)) for k, (run, size) in timed.items()}}


def _best(run: Callable[[], object], repeats: int = 15) -> float:
    """Return the shortest of `repeats` timings of `run`, each on the slowest rank."""
    times = []
    for _ in range(repeats):
        COMM.barrier()
        start = time.perf_counter()
        run()
        times.append(COMM.allreduce(time.perf_counter() - start, MPI.MAX))
    return min(times)


if __name__ == "__main__":
    module, _, name = sys.argv[1].rpartition(".")
    functions = vars(importlib.import_module(module)) if module else globals()
    result = functions[name](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(result))
