"""Iterations of the default solver on curved, graded, layered, long and two-fluid problems."""

import argparse
from collections.abc import Callable, Iterator

import _paths  # noqa: F401
import cases
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

# Each case takes a resolution: 1 for --quick, 2 otherwise.
CASES: dict[str, Callable[[int], mf.StokesProblem]] = {
    "pipe": lambda n: cases.pipe(0.15 / n),
    "junction, graded 4:1": lambda n: cases.junction(0.3 / n),
    "particle, graded 10:1": lambda n: cases.particle(0.3 / n),
    "pipe with wall layers": lambda n: cases.layered_pipe(3 * n * n),
    "duct 40:1, pressure drop": lambda n: cases.duct(3 * n, 40),
    "duct 40:1, inflow": lambda n: cases.fed_duct(3 * n, 40),
    "inclusions, contrast 1e4": lambda n: cases.inclusions(12 * n, 1e4),
    "inclusions, contrast 1e6": lambda n: cases.inclusions(12 * n, 1e6),
    "inclusions, contrast 1e-4": lambda n: cases.inclusions(12 * n, 1e-4),
    "inclusions, contrast 1e-6": lambda n: cases.inclusions(12 * n, 1e-6),
}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for name, make in CASES.items():
        problem = make(1 if arguments.quick else 2)
        for method in ("mcs",) if arguments.quick else ("mcs", "hdg"):
            row = {"case": name, "method": method}
            try:
                report = mf.solve(problem, method).report
                yield row | {"cells": report.cells, "steps": report.iterations, "converged": True}
            except mf.ConvergenceError as error:
                yield row | {"steps": len(error.history) - 1, "converged": False}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(7, 4.5)
    ax = figure.subplots()
    for shift, method in [(-0.2, "mcs"), (0.2, "hdg")]:
        if line := select(rows, method=method):
            style = {"color": study.COLOURS[method], "label": study.NAMES[method]}
            bars = ax.barh(np.arange(len(line)) + shift, column(line, "steps"), 0.4, **style)
            ax.bar_label(bars, [f" {r['steps']}" if r["converged"] else " failed" for r in line])
    names = column(select(rows, method="mcs"), "case")
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="iterations", xlim=(0, 1.15 * max(column(rows, "steps"))))
    ax.invert_yaxis()
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("hard_cases", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
