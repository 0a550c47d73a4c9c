"""Slip on a faceted cylinder, against the exact flow.

An inner cylinder turns at unit rate, and the fluid slips on the outer one and on the two ends.
The exact flow is the rigid rotation, which takes no torque. For comparison the outer wall is also
left free with Traction(), under which the exact flow is the same.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import cases
import firedrake as fd
import study
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for size in (0.2, 0.1) if arguments.quick else (0.2, 0.1, 0.05, 0.025):
        mesh = cases.annulus_mesh(size)
        x, y, _ = fd.SpatialCoordinate(mesh)
        u = fd.as_vector([-y, x, 0])
        for outer in (mf.Slip(), mf.Traction()):
            boundaries = {"inner": mf.Velocity(u), "outer": outer, "ends": mf.Slip()}
            for method in ("mcs", "hdg"):
                flow = mf.solve(mf.StokesProblem(mesh, boundaries=boundaries), method)
                gap, whole = (fd.assemble(v**2 * fd.dx) ** 0.5 for v in (flow.velocity - u, u))
                yield {
                    "outer": type(outer).__name__,
                    "method": method,
                    "size": size,
                    "cells": flow.report.cells,
                    "error": gap / whole,
                    "torque": flow.torque("inner")[2],
                }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(4.5, 3.4)
    ax = figure.subplots()
    for method in ("mcs", "hdg"):
        line = select(rows, outer="Slip", method=method)
        style = {"color": study.COLOURS[method], "label": study.NAMES[method]}
        ax.loglog(column(line, "size"), column(line, "error"), "o-", **style)
    ax.set(xlabel="cell size", ylabel="relative velocity error", title="Slip on a faceted cylinder")
    sizes = column(line, "size")
    ax.loglog(sizes, [0.3 * size for size in sizes], "k:", label="first order")
    ax.set_xticks(sizes, map(str, sizes))
    ax.set_xticks([], minor=True)
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("curved_slip", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
