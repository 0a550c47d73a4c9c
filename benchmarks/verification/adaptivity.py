"""Meshes that adapt: a re-entrant edge, Schäfer and Turek's drag, and a sphere near a wall.

The edge has the exact flow r^0.544, with which uniform meshes give the energy error N^(−0.18) on N
cells, at any order. All cases start from a coarse mesh.
"""

import argparse
import time
from collections.abc import Callable, Iterator

import _paths  # noqa: F401
import adaptive_cases
import firedrake as fd
import fluids
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

COARSE = 0.3  # the size of the first mesh at the edge
TOLERANCES = {1: 0.04, 2: 0.012}  # by the order
UNIFORM = {1: (0.3, 0.15, 0.08, 0.045), 2: (0.3, 0.15, 0.08)}
CAD_TOLERANCE = 0.03
COLOURS = {1: "#0072b2", 2: "#d55e00"}


def _row(flow: mf.Flow, error: float) -> Row:
    report = flow.report
    return {
        "order": report.order,
        "cells": report.cells,
        "error": error,
        "estimate": flow.error_estimate,
        "steps": report.iterations,
        "newton_steps": report.newton_steps,
        "stabilised": report.stabilised,
        "seconds": report.seconds,
    }


def adapted(flows: Iterator[mf.Flow], error: Callable[[mf.Flow], float]) -> Iterator[Row]:
    """Yield a row for each flow, with the loop's seconds so far, and the facets on z = 0."""
    seconds = 0.0
    start = time.perf_counter()
    for flow in flows:
        seconds += time.perf_counter() - start
        yield _row(flow, error(flow)) | {"loop_seconds": seconds, "floor": _floor(flow.mesh)}
        start = time.perf_counter()


def _floor(mesh: fd.MeshGeometry) -> np.ndarray:
    x = mesh.coordinates
    corners = x.dat.data_ro_with_halos[x.cell_node_map().values[:, :4]]
    is_low = abs(corners[..., 2]) < 1e-9
    triangles = corners[is_low & (is_low.sum(axis=1, keepdims=True) == 3)].reshape(-1, 3, 3)
    return np.concatenate(mesh.comm.allgather(triangles[..., :2].round(6)))


def edge(order: int, quick: bool) -> Iterator[Row]:
    first = adaptive_cases.l_prism(COARSE)
    for size in UNIFORM[order][: 2 if quick else None]:
        flow = mf.solve(adaptive_cases.edge_problem(adaptive_cases.l_prism(size)), order=order)
        yield {"case": "uniform"} | _row(flow, adaptive_cases.edge_error(flow))
    tolerance = TOLERANCES[order] * (4 if quick else 1)
    flows = mf.adapt(adaptive_cases.edge_problem, first, tolerance=tolerance, order=order)
    for row in adapted(flows, adaptive_cases.edge_error):
        yield {"case": "adapted"} | row


def cylinder() -> Iterator[Row]:
    mesh = adaptive_cases.from_step(fluids.draw_channel, 0.2)
    tags = {"inlet": 1, "outlet": 6, "wall": (2, 3, 4, 5), "cylinder": 7}

    def error(flow: mf.Flow) -> float:
        drag = fluids.coefficients(flow.force(tags["cylinder"]), 0.2)[0]
        return drag / fluids.STEADY_CYLINDER["drag"] - 1

    flows = mf.adapt(
        lambda mesh: fluids.cylinder(mesh, 0.45, tags), mesh, tolerance=CAD_TOLERANCE, order=2
    )
    for row in adapted(flows, error):
        yield {"case": "cylinder"} | row


def sphere() -> Iterator[Row]:
    flows = mf.adapt(
        adaptive_cases.settling, adaptive_cases.sphere_mesh(), tolerance=CAD_TOLERANCE, order=2
    )
    for row in adapted(flows, adaptive_cases.settling_error):
        yield {"case": "sphere"} | row


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    if "edge" in arguments.cases:
        for order in arguments.orders:
            yield from edge(order, arguments.quick)
    if "cylinder" in arguments.cases and not arguments.quick:
        yield from cylinder()
    if "sphere" in arguments.cases and not arguments.quick:
        yield from sphere()


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 6.4)
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=(3, 2))
    for order, colour in COLOURS.items():
        for case, style in (("adapted", "o-"), ("uniform", "s--")):
            if line := select(rows, case=case, order=order):
                cells, errors = column(line, "cells"), column(line, "error")
                rate = np.polyfit(np.log(cells), np.log(errors), 1)[0]
                label = f"order {order}, {case}: $N^{{{rate:.2f}}}$"
                axes["a"].loglog(cells, errors, style, color=colour, label=label)
                axes["b"].semilogx(cells, column(line, "steps"), style, color=colour)
    axes["a"].set(xlabel="cells N", ylabel="true energy error", title="Re-entrant edge")
    if axes["a"].lines:
        axes["a"].legend(fontsize="x-small", loc="lower left")
        axes["a"].set_ylim(bottom=axes["a"].get_ylim()[0] / 2)
    axes["b"].set(xlabel="cells N", ylabel="Krylov iterations", ylim=(0, None))
    for name, case in (("c", "adapted"), ("d", "cylinder")):
        for row in select(rows, case=case)[-1:]:
            x, y = np.reshape(row["floor"], (-1, 2)).T
            axes[name].triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="k", linewidth=0.3)
            axes[name].set(aspect="equal", title=f"Order {row['order']}, {row['cells']:,} cells")
        axes[name].set_axis_off()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    cases = ["edge", "cylinder", "sphere"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--orders", nargs="+", type=int, choices=(1, 2), default=[1, 2])
    return study.run("adaptivity", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
