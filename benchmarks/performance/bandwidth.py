"""The sweep and the matrix product against the memory bandwidth, on 2 ranks at once.

A kernel's bytes are the least that it must move: its stored data once, and each vector once for
reading and once for writing. The bandwidth is that of a dot product of two vectors of 512 MiB on
each rank. Times are the best of 15.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column

from mcsflow.output.figures import new_figure


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    kernels = job("kernels", 2, level=1 if arguments.quick else 4)["kernels"]
    rates = {name: size / seconds / 1e9 for name, (seconds, size) in kernels.items()}
    for name, (seconds, size) in kernels.items():
        yield {
            "kernel": name,
            "milliseconds": 1e3 * seconds,
            "megabytes": size / 1e6,
            "gb_per_second": rates[name],
            "share": rates[name] / rates["reading two vectors"],
        }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6.5, 2.6)
    ax = figure.subplots()
    bars = ax.barh(
        column(rows, "kernel"), column(rows, "gb_per_second"), color=study.COLOURS["mcs"]
    )
    ax.bar_label(bars, [f" {row['share']:.0%}, {row['milliseconds']:.0f} ms" for row in rows])
    ax.set(xlabel="GB/s", xlim=(0, 1.35 * max(column(rows, "gb_per_second"))))
    ax.invert_yaxis()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("bandwidth", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
