"""Scalars against known answers: the orders of convergence, a fluid at rest, Graetz and Taylor.

The fluid at rest is stably stratified, on a distorted mesh. Taylor-Hood solves it too.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import firedrake as fd
import study
import transport_cases as known
from distorted import distorted_cube
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

DIFFUSIVITIES = (1.0, 1e-3)


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    quick = arguments.quick
    for order, sizes in ((1, (4, 8, 16)), (2, (2, 4, 8))):
        for diffusivity in DIFFUSIVITIES:
            for n in sizes[: 2 if quick else 3]:
                errors = known.manufactured(distorted_cube(n), order, diffusivity)
                yield {
                    "part": "orders",
                    "order": order,
                    "diffusivity": diffusivity,
                    "n": n,
                    **errors,
                }
    mesh = distorted_cube(3 if quick else 6)
    z = fd.SpatialCoordinate(mesh)[2]
    for rayleigh in (1e3, 1e4, 1e5):
        row = {"part": "rest", "rayleigh": rayleigh}
        for order in (1, 2):
            flow = mf.solve(known.stratified(mesh, rayleigh), order=order)
            errors = {
                "velocity": known.l2(flow.velocity),
                "scalar": known.l2(flow.scalars["T"] - z),
            }
            yield row | {"code": f"order {order}", **errors}
        yield row | {"code": "Taylor-Hood", **known.stratified_by_taylor_hood(mesh, rayleigh)}
    for size in (0.4,) if quick else (0.3, 0.22, 0.17):
        flow = known.poiseuille(size)
        errors = {
            wall: known.graetz(flow, wall) / exact - 1 for wall, exact in known.GRAETZ.items()
        }
        yield {
            "part": "pipe",
            "cells": flow.report.cells,
            **errors,
            "taylor": known.taylor(flow) - 1,
        }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 3.6)
    orders, rest, pipe = figure.subplots(1, 3)
    for order in (1, 2):
        for diffusivity, line in zip(DIFFUSIVITIES, ("o-", "s--"), strict=True):
            runs = select(rows, part="orders", order=order, diffusivity=diffusivity)
            label = f"order {order}, κ = {diffusivity:g}"
            orders.loglog(column(runs, "n"), column(runs, "scalar"), line, label=label, base=2)
    orders.set_yscale("log")
    orders.set(xlabel="boxes a side", ylabel="L² error of the scalar", title="Coupled flow")
    for code in ("order 1", "order 2", "Taylor-Hood"):
        runs = select(rows, part="rest", code=code)
        rest.loglog(column(runs, "rayleigh"), column(runs, "velocity"), "o-", label=code)
    rest.set(xlabel="Rayleigh number", ylabel="‖u‖", title="A stratified fluid at rest")
    runs = select(rows, part="pipe")
    for key, label in (("value", "Graetz, value"), ("flux", "Graetz, flux"), ("taylor", "Taylor")):
        pipe.plot(column(runs, "cells"), [100 * row[key] for row in runs], "o-", label=label)
    pipe.set(xlabel="cells", ylabel="error (%)", title="A pipe at order 2")
    for ax in (orders, rest, pipe):
        ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("scalars", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
