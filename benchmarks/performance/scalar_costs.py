"""What a passive scalar costs: its iterations as the mesh is refined, and its share of a time step.

Both are measured on 2 ranks. The iterations are for a shear flow through a cube and for an eddy in
it, from pure diffusion to pure advection.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

DIFFUSIVITIES = {False: [1e3, 1e-2, 1e-3, 1e-4, 0], True: [1e-2, 1e-3, 1e-4]}  # by `is_eddy`


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    if "iterations" in arguments.parts:
        for order, sizes in ((1, [6, 12, 24]), (2, [3, 6, 12])):
            for n in sizes[: 1 if arguments.quick else 3]:
                found = job(
                    "transport_cases.counts",
                    2,
                    boxes=n,
                    order=order,
                    cases=[*DIFFUSIVITIES.items()],
                )
                for is_eddy, diffusivity, steps in found["counts"]:
                    row = {"order": order, "cells": 6 * n**3, "is_eddy": is_eddy}
                    yield {"part": "iterations", **row, "diffusivity": diffusivity, "steps": steps}
    if "step" in arguments.parts:
        for order, boxes in ((1, 12), (2, 5)):
            job("transport_cases.step_seconds", 2, boxes=2, order=order, scalar="limited")
            for _ in range(arguments.repeats):
                for scalar in (None, "plain", "limited"):
                    given = {
                        "boxes": 2 if arguments.quick else boxes,
                        "order": order,
                        "scalar": scalar,
                    }
                    yield {
                        "part": "step",
                        **given,
                        **job("transport_cases.step_seconds", 2, **given),
                    }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(13, 3.6)
    *of_orders, step = figure.subplots(1, 3)
    for order, ax in enumerate(of_orders, 1):
        for is_eddy, diffusivities in DIFFUSIVITIES.items():
            for diffusivity in diffusivities:
                runs = select(rows, order=order, is_eddy=is_eddy, diffusivity=diffusivity)
                label = f"{'eddy' if is_eddy else 'shear'}, κ = {diffusivity:g}"
                line = "s--" if is_eddy else "o-"
                ax.semilogx(column(runs, "cells"), column(runs, "steps"), line, label=label)
        ax.set(xlabel="cells", ylabel="iterations", title=f"Order {order}", ylim=(0, None))
        runs = select(rows, part="step", order=order)
        step.plot(
            [run["scalar"] or "none" for run in runs],
            column(runs, "seconds"),
            "o",
            label=f"order {order}",
        )
    figure.legend(*of_orders[0].get_legend_handles_labels(), loc="outside left center")
    step.axhline(0, color="none")  # It brings zero into view, and keeps the margin above.
    step.set(xlabel="scalar", ylabel="seconds a time step")
    step.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parts = ["iterations", "step"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("scalar_costs", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
