"""Geometric multigrid above a large coarsest mesh, with GAMG or MUMPS on that, on 2 ranks."""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import study
from jobs import job, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

BELOW = {"GAMG": {}, "MUMPS": {"velocity_coarse_mg_coarse_pc_type": "cholesky"}}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    warm_up(2, box=2, refinements=1, errors=False)
    for box in [4] if arguments.quick else [12, 24]:
        for below, parameters in BELOW.items():
            row = job("solve", 2, box=box, refinements=1, errors=False, parameters=parameters)
            yield {
                "coarse_cells": 6 * box**3,
                "below": below,
                "set_up": row["phases"]["set-up"],
                **row,
            }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(4.8, 3.4)
    ax = figure.subplots()
    for below in BELOW:
        line = select(rows, below=below)
        ax.loglog(column(line, "coarse_cells"), column(line, "seconds"), "o-", label=below)
    ax.set(xlabel="cells of the coarsest mesh", ylabel="seconds")
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("coarse_meshes", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
