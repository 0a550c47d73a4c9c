"""The FDA's nozzle with a sudden expansion, at the Reynolds number 500 in its throat.

The whole of it, and a quarter between two planes of symmetry, are solved from rest with the
defaults. The reference for the inlet's pressure is an axisymmetric Taylor-Hood solution on the same
geometry.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import fluids
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row

import mcsflow as mf
from mcsflow.output.figures import new_figure

AXIS = np.linspace(-99, 199, 150)  # in mm
# The part, the order, and the size of the cells in the jet in mm.
CASES = (
    ("whole", 1, 1.7),
    ("whole", 2, 1.7),
    ("quarter", 1, 0.85),
    ("quarter", 2, 1.5),
    ("quarter", 2, 1.1),
)
QUICK_CASES = (("quarter", 1, 1.5),)


def steady(part: str, order: int, size: float) -> Row:
    curved = order == 2
    if part == "whole":
        problem = fluids.whole_nozzle(size, curved)
    else:
        problem = fluids.nozzle(fluids.nozzle_mesh(size, curved))
    flow = mf.solve(problem, order=order)
    pressure = flow.mean_pressure(fluids.WHOLE_NOZZLE_INLET if part == "whole" else "inlet")
    report = flow.report
    return {
        "part": part,
        "order": order,
        "cells": report.cells,
        "pressure": pressure,
        "pressure_error": pressure / fluids.NOZZLE_PRESSURE - 1,
        "newton_steps": report.newton_steps,
        "steps": report.iterations,
        "seconds": report.seconds,
        "residuals": list(report.residuals),
        "axial_speeds": flow.at([(1e-6, 1e-6, 1e-3 * z) for z in AXIS])[:, 2],
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for case in QUICK_CASES if arguments.quick else CASES:
        yield steady(*case)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(9, 3.4)
    left, right = figure.subplots(1, 2)
    for row in rows:
        label = f"{row['part']}, order {row['order']}, {row['cells']:,} cells"
        left.plot(AXIS, row["axial_speeds"], label=label)
        right.semilogy(row["residuals"], "o-", label=label)
    left.set(xlabel="distance from the step (mm)", ylabel="speed on the axis (m/s)")
    right.set(xlabel="Newton iteration", ylabel="relative residual")
    right.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("nozzle", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
