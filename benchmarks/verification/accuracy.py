"""Drag and a user's term against closed forms, and the error estimate against true errors."""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import product

import _paths  # noqa: F401
import cases
import estimate_cases
import firedrake as fd
import study
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from study import Row, column, select
from ufl.core.expr import Expr

import mcsflow as mf
from mcsflow.output.figures import new_figure

METHODS = ("mcs", "hdg")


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
    for order in (1,) if arguments.quick else (1, 2):
        yield from _with_inertia(order, arguments.quick)


def _with_inertia(order: int, quick: bool) -> Iterator[Row]:
    """Yield the estimate and the true error of each flow, as its parameter makes it harder."""
    size = {1: 0.22, 2: 0.3}[order]
    pressed = {1: (1, 100, 300, 1000), 2: (1, 100, 300)}[order]
    for name, solve, mesh, parameters in [
        ("pipe between pressures", estimate_cases.poiseuille, size, pressed),
        ("fed pipe", partial(estimate_cases.poiseuille, fed=True), size, (1, 100, 300, 1000)),
        ("Ethier-Steinman", estimate_cases.ethier_steinman, 5 - order, (0.5, 1e-2, 1e-3)),
        ("started channel", estimate_cases.started_channel, 3, (0.3, 0.1, 0.03, 0.01)),
        ("Womersley", estimate_cases.womersley, size, (4, 12, 40)),
    ]:
        for method, parameter in product(METHODS, parameters[: 1 if quick else None]):
            flow, error = solve(mesh, parameter, method, order)
            row = {"case": name, "order": order, "method": method, "parameter": parameter}
            row |= {"cells": flow.report.cells, "energy_error": error}
            yield row | {"effectivity": flow.error_estimate / error}


def _rows(name: str, problem: mf.StokesProblem, velocity: Expr, flux: float = 0) -> Iterator[Row]:
    for method in METHODS:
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
    figure = new_figure(14, 3.8)
    errors, estimates, inertial = figure.subplots(1, 3)
    _draw_with_inertia(inertial, [row for row in rows if "parameter" in row])
    rows = [row for row in rows if "parameter" not in row]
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


def _draw_with_inertia(ax: Axes, rows: list[Row]) -> None:
    for i, name in enumerate(dict.fromkeys(column(rows, "case"))):
        for order, (method, style) in product((1, 2), [("mcs", "o-"), ("hdg", "x:")]):
            line = select(rows, case=name, method=method, order=order)
            look = {"color": f"C{i}", "label": name if (method, order) == ("mcs", 1) else None}
            look |= {"fillstyle": "full" if order == 1 else "none"}
            ax.loglog(column(line, "energy_error"), column(line, "effectivity"), style, **look)
    ax.axhspan(1 / 3, 3, color="0.93", zorder=0)
    ax.set(xlabel="true error", ylabel="estimated over true error", ylim=(0.2, 5))
    ax.set_yticks([1 / 3, 1, 3], ["1/3", "1", "3"])
    ax.set_yticks([], minor=True)
    ax.set_title("With inertia; order 2 hollow")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("accuracy", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
