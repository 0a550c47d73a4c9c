"""Schäfer and Turek's flow round a cylinder: steady (3D-1Z), and in time (3D-3Z).

Run it under mpiexec. The reference values are those of FeatFlow's benchmark pages.
"""

import argparse
import time
from collections.abc import Iterator

import _paths  # noqa: F401
import firedrake as fd
import fluids
import numpy as np
import study
from matplotlib.figure import Figure
from study import COLOURS, NAMES, Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure


def steady(size: float, method: str, order: int = 1) -> Row:
    flow = mf.solve(
        fluids.cylinder(fluids.cylinder_mesh(size, order == 2), 0.45), method, order=order
    )
    drag, lift, _ = fluids.coefficients(flow.force("cylinder"), 0.2)
    report = flow.report
    exact = fluids.STEADY_CYLINDER
    return {
        "case": "3D-1Z",
        "method": method,
        "cells": report.cells,
        "drag": drag,
        "drag_error": drag / exact["drag"] - 1,
        "lift": lift,
        "lift_error": lift / exact["lift"] - 1,
        "newton_steps": report.newton_steps,
        "steps": report.iterations,
        "seconds": report.seconds,
    }


def pulsed(size: float, dt: float) -> Row:
    t = fd.Constant(0)
    start = time.perf_counter()
    problem = fluids.cylinder(fluids.cylinder_mesh(size), 2.25 * fd.sin(np.pi * t / 8))
    iterations = []
    for flow in mf.evolve(problem, dt=dt, until=8, time=t):
        iterations.append(flow.report.iterations)
    drag, lift, _ = fluids.coefficients(flow.history.force("cylinder"), 1).T
    return {
        "case": "3D-3Z",
        "cells": flow.report.cells,
        "dt": dt,
        "drag": drag.max(),
        "drag_error": drag.max() / fluids.PULSED_CYLINDER["drag"] - 1,
        "lift": lift.min(),
        "most_steps": max(iterations),
        "seconds": time.perf_counter() - start,
        "times": flow.history.times,
        "drags": drag,
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    if "steady" in arguments.cases:
        for size in (0.04,) if arguments.quick else arguments.sizes:
            for method in arguments.methods:
                yield steady(size, method)
    if "pulsed" in arguments.cases:
        yield pulsed(0.04, 2) if arguments.quick else pulsed(arguments.sizes[-1], 0.2)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(9, 3.4)
    left, right = figure.subplots(1, 2)
    for method in ("mcs", "hdg"):
        if line := select(rows, case="3D-1Z", method=method):
            errors = 100 * np.abs(column(line, "drag_error"))
            style = {"color": COLOURS[method], "label": NAMES[method]}
            left.loglog(column(line, "cells"), errors, "o-", **style)
    left.axhline(0.3, color="k", linestyle=":", label="0.3%")
    left.set(xlabel="cells", ylabel="error of the drag (%)", title="3D-1Z")
    left.legend()
    for row in select(rows, case="3D-3Z"):
        right.plot(row["times"], row["drags"], color=COLOURS["mcs"], label="MCS")
    right.axhline(fluids.PULSED_CYLINDER["drag"], color="k", linestyle=":", label="reference peak")
    right.set(xlabel="time", ylabel="drag coefficient", title="3D-3Z")
    right.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    cases = ["steady", "pulsed"]
    methods = ["mcs", "hdg"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument(
        "--sizes", nargs="+", type=float, default=[0.014, 0.01, 0.007], help="of the least cells"
    )
    return study.run("cylinder", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
