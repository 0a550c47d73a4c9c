"""What a time step costs at a CFL number of 1, and the memory over 1,000 time steps, on 2 ranks.

The CFL number is the greatest speed times dt, over the side of a box or the cells' size.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import numpy as np
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

FLOWS = ("cavity", "pipe")


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for flow in FLOWS:
        for _ in range(arguments.repeats):
            yield {
                "case": flow,
                **job("time_steps", 2, flow=flow, cells=3 if arguments.quick else 16),
            }
    yield {"case": "memory", **job("long_run", 2, steps=20 if arguments.quick else 1000)}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(9, 3.4)
    left, right = figure.subplots(1, 2)
    for flow in FLOWS:
        left.plot(np.median(column(select(rows, case=flow), "ratios"), axis=0), "o-", label=flow)
    left.axhline(0.5, color="k", linestyle=":")
    left.set(xlabel="time step", ylabel="its time over a Stokes solve's", ylim=(0, None))
    left.legend()
    for row in select(rows, case="memory"):
        right.plot(*np.transpose(row["mb"]))
    right.set(xlabel="time step", ylabel="resident MiB of both ranks", ylim=(0, None))
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("time_steps", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
