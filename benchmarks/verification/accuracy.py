"""Drag and a user's term against closed forms, and the error estimate against true errors."""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import cases
import firedrake as fd
import study
from matplotlib.figure import Figure
from study import Row, column, select
from ufl.core.expr import Expr

import mcsflow as mf
from mcsflow.output.figures import new_figure


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for cells in (8,) if arguments.quick else (8, 16, 32):
        for drag in (1e-2, 1e2, 1e4, 1e6, 1e8):
            problem, velocity, flux = cases.brinkman_channel(cells, drag)
            yield from _rows(f"Brinkman {drag:g}", problem, velocity, flux)
    for cells in (6,) if arguments.quick else (6, 12, 24):
        yield from _rows("Ekman", *cases.ekman_layer(cells))
    for name, make, sizes in [
        ("paper", cases.paper_flow, (1, 2, 3, 4)),
        ("pipe", cases.pipe_flow, (0.2, 0.1)),
        ("spheres", cases.ball_flow, (0.2, 0.1)),
    ]:
        for size in sizes[: 1 if arguments.quick else None]:
            yield from _rows(name, *make(size))


def _rows(name: str, problem: mf.StokesProblem, velocity: Expr, flux: float = 0) -> Iterator[Row]:
    for method in ("mcs", "hdg"):
        flow = mf.solve(problem, method)
        error, size, divergence = (
            fd.assemble(u**2 * fd.dx(degree=4)) ** 0.5
            for u in (velocity - flow.velocity, velocity, fd.div(flow.velocity))
        )
        row = {"case": name, "method": method, "cells": flow.report.cells}
        row |= {"steps": flow.report.iterations, "error": error / size, "div": divergence / size}
        if flux:
            row["flux"] = flow.flux(2) / flux
        elif problem.extra is None:
            row["effectivity"] = flow.error_estimate / cases.energy_error(flow, velocity)
        yield row


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(9, 3.8)
    errors, estimates = figure.subplots(1, 2)
    for i, name in enumerate(dict.fromkeys(column(rows, "case"))):
        for method, style in [("mcs", "o-"), ("hdg", "x:")]:
            line = select(rows, case=name, method=method)
            key = "effectivity" if "effectivity" in line[0] else "error"
            ax = estimates if key == "effectivity" else errors
            look = {"color": f"C{i}", "label": name if method == "mcs" else None}
            ax.semilogx(column(line, "cells"), column(line, key), style, **look)
    errors.set(xlabel="cells", ylabel="relative error of the velocity", yscale="log")
    estimates.set(xlabel="cells", ylabel="estimated over true error", ylim=(0, 2))
    errors.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    estimates.legend(fontsize="small")
    figure.suptitle("MCS solid, HDG dotted")
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("accuracy", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
