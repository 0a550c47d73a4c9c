"""What a gradient costs, over one forward solve or run, and the memory of replays and of runs.

The forward time is that of a new solver, from rest and off the tape, with compiled kernels. The
gradient is the first of its tape, so no earlier one gives it a guess. Run it under mpiexec.
"""

import argparse
import gc
import time
from collections.abc import Callable, Iterator
from typing import Any

import _paths  # noqa: F401
import firedrake as fd
import numpy as np
import psutil
import study
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, ReducedFunctional, get_working_tape
from gradient_cases import annotating
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

COMM = fd.COMM_WORLD
Case = tuple[fd.Function, Callable[[], Any]]
"""A control, and what computes the functional."""


def _duct(n: int, rate: Any = 1.0) -> tuple[fd.MeshGeometry, dict, fd.Function]:
    """A duct with a porous ball in it."""
    mesh = fd.BoxMesh(2 * n, n, n, 2, 1, 1)
    arm = fd.SpatialCoordinate(mesh) - fd.as_vector([0.7, 0.45, 0.4])
    drag = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(20 * fd.exp(-30 * arm**2))
    return mesh, {1: mf.Inflow(rate), 2: mf.Pressure(), (3, 4, 5, 6): mf.NoSlip()}, drag


def _cross_flow(flow: mf.Flow) -> Any:
    return fd.assemble((flow.velocity[1] ** 2 + flow.velocity[2] ** 2) * fd.dx)


def stokes(n: int) -> Case:
    mesh, sides, drag = _duct(n)
    problem = mf.StokesProblem(mesh, 0.01, None, sides, drag=drag)
    return drag, lambda: _cross_flow(mf.solve(problem))


def dissipation(n: int) -> Case:
    mesh, sides, drag = _duct(n)
    problem = mf.StokesProblem(mesh, 0.01, None, sides, drag=drag)
    return drag, lambda: mf.solve(problem).dissipation


def shape(n: int) -> Case:
    mesh, sides, drag = _duct(n)
    displacement = fd.Function(mesh.coordinates.function_space())
    problem = mf.StokesProblem(mesh, 0.01, None, sides, drag=drag)

    def functional() -> Any:
        mesh.coordinates.assign(mesh.coordinates + displacement)
        return _cross_flow(mf.solve(problem))

    return displacement, functional


def newton(n: int) -> Case:
    """At Re 200."""
    mesh, sides, drag = _duct(3 * n // 4)
    problem = mf.NavierStokesProblem(mesh, 0.005, None, sides, drag=drag)
    return drag, lambda: _cross_flow(mf.solve(problem))


def run(n: int, steps: int = 20, after_step: Callable[[], Any] = lambda: None) -> Case:
    mesh, sides, drag = _duct(3 * n // 4, lambda t: np.sin(3 * t) ** 2)
    problem = mf.NavierStokesProblem(mesh, 0.005, None, sides, drag=drag)
    velocity = fd.Function(fd.FunctionSpace(mesh, "BDM", 1))

    def functional() -> Any:
        total = 0.0
        for flow in mf.evolve(problem, dt=0.02, until=0.02 * steps):
            velocity.assign(flow.velocity)  # A form would keep each step's own Function alive.
            total += fd.assemble(velocity[1] ** 2 * fd.dx)
            get_working_tape().end_timestep()
            after_step()
        return total

    return drag, functional


TIMED = {make.__name__: make for make in (stokes, dissipation, shape, newton, run)}


def _timed(work: Callable[[], Any]) -> float:
    COMM.barrier()
    start = time.perf_counter()
    work()
    return max(COMM.allgather(time.perf_counter() - start))


def _reduced(case: Case, schedule: Any = None) -> ReducedFunctional:
    control, functional = case
    with annotating() as tape:
        if schedule:
            tape.enable_checkpointing(schedule)
        return ReducedFunctional(functional(), Control(control))


def _megabytes() -> float:
    gc.collect()
    return COMM.allreduce(psutil.Process().memory_info().rss) / 2**20


def times(n: int, arguments: argparse.Namespace) -> Iterator[Row]:
    for make in (TIMED[name] for name in arguments.cases):
        _reduced(make(4)).derivative()  # which compiles the kernels
        case = make(n)
        for _ in range(1 if arguments.quick else arguments.repeats):
            forward = _timed(case[1])
            gradient = _timed(_reduced(case).derivative)
            cells = COMM.allreduce(case[0].function_space().mesh().cell_set.size)
            yield {
                "case": make.__name__,
                "cells": cells,
                "ratio": gradient / forward,
                "forward": forward,
                "gradient": gradient,
            }


def replays(n: int, arguments: argparse.Namespace) -> Iterator[Row]:
    for make in (newton, shape):
        case = make(n // 3)
        reduced = _reduced(case)
        value = case[0].copy(deepcopy=True)
        sizes = []
        for k in range(5 if arguments.quick else 100):
            value.dat.data[:] += 1e-3 * (1 + np.sin(k))
            reduced(value)
            reduced.derivative()
            sizes.append(_megabytes())
        yield {
            "case": f"replays of {make.__name__}",
            "tenth_mb": sizes[len(sizes) // 10],
            "last_mb": sizes[-1],
            "megabytes": sizes,
        }


def schedules(n: int, arguments: argparse.Namespace) -> Iterator[Row]:
    """The memory after each step of a run that is taped."""
    steps = 10 if arguments.quick else 100
    for name, schedule in (("Revolve", Revolve(steps, 5)), ("no schedule", None)):
        sizes: list[float] = []
        case = run(n // 2, steps, lambda: sizes.append(_megabytes()))  # noqa: B023
        reduced = _reduced(case, schedule)
        seconds = _timed(reduced.derivative)
        growth = (sizes[-1] - sizes[steps // 2]) / (steps - 1 - steps // 2)
        yield {"case": name, "mb_a_step": growth, "seconds": seconds, "megabytes": sizes}


PARTS = {part.__name__: part for part in (times, replays, schedules)}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for name in arguments.parts:
        yield from PARTS[name](9 if arguments.quick else 20, arguments)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(7.5, 3)
    ratios, memory = figure.subplots(1, 2)
    for name in dict.fromkeys(row["case"] for row in rows if "ratio" in row):
        values = column(select(rows, case=name), "ratio")
        ratios.plot(values, [name] * len(values), "o", color=study.COLOURS["mcs"])
    ratios.set(xlabel="gradient over forward time", xlim=(0, None))
    ratios.invert_yaxis()
    for row in rows:
        if "megabytes" in row:
            memory.plot(np.subtract(row["megabytes"], row["megabytes"][0]), label=row["case"])
            memory.legend()
    memory.set(xlabel="replay or step", ylabel="growth in MiB")
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", choices=TIMED, default=list(TIMED), help="to time")
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("gradient_costs", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
