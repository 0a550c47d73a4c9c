"""From small jobs to the paper's largest mesh: time, memory and iterations on 2 ranks.

Level 5 has 2 million cells and 27 million unknowns, and needs 15 GiB. The first method's flow is
also saved, written for ParaView and loaded, which takes 4 GB in the temporary folder.
"""

import argparse
import tempfile
from collections.abc import Iterator

import _paths  # noqa: F401
import study
from jobs import job, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for method in arguments.methods:
        warm_up(arguments.ranks, method=method)
    job("small_job", 1)
    yield {"series": "small job", **job("small_job", 1)}
    for level in arguments.levels or ([1, 2] if arguments.quick else [3, 4, 5]):
        for method in arguments.methods:
            with tempfile.TemporaryDirectory() as folder:
                files = {"folder": folder} if method == arguments.methods[0] else {}
                row = job("solve", arguments.ranks, level=level, method=method, **files)
            yield {"series": "size", "level": level, **row}


def tables(rows: list[Row]) -> str:
    from mcsflow.paper.tabulate import error_tables

    return error_tables(select(rows, series="size")) + "\n"


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(10, 3)
    panels = {
        "µs a cell": lambda row: 1e6 * row["seconds"] / row["cells"],
        "KiB a cell": lambda row: 1024 * row["peak_mb"] / row["cells"],
        "iterations": lambda row: row["iterations"],
    }
    for ax, (label, value) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for method in ("mcs", "hdg"):
            line = select(rows, series="size", method=method)
            style = {"color": study.COLOURS[method], "label": study.NAMES[method]}
            ax.semilogx(column(line, "cells"), [value(row) for row in line], "o-", **style)
        ax.set(xlabel="cells", ylabel=label)
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    ax.legend(loc="lower right")
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--levels", type=int, nargs="+", help="default: 3 4 5")
    parser.add_argument("--methods", nargs="+", choices=["mcs", "hdg"], default=["mcs", "hdg"])
    parser.add_argument("--ranks", type=int, default=2)
    return study.run("size", parser.parse_args(argv), measure, draw, {".txt": tables})


if __name__ == "__main__":
    main()
