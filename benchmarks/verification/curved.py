"""Order 2 on curved meshes, against closed forms and Schäfer and Turek's steady cylinder.

It may be run under mpiexec.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import curved_cases
import numpy as np
import study
from cylinder import steady
from matplotlib.figure import Figure
from study import COLOURS, NAMES, Row, column, select

from mcsflow.output.figures import new_figure

FLOWS = {  # the function, the sizes of the cells, and the errors to draw
    "pipe": (curved_cases.poiseuille, (0.3, 0.15, 0.08), ("rate", "facet_shear")),
    "spheres": (curved_cases.spheres, (0.2, 0.13, 0.085), ("drag", "torque")),
    "slip": (curved_cases.slip, (0.3, 0.15, 0.075), ("error",)),
}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for method in ("mcs", "hdg"):
        for name, (errors, sizes, _) in FLOWS.items():
            for size in sizes[:1] if arguments.quick else sizes:
                yield {"case": name, "method": method, "size": size, **errors(size, method)}
    for size in () if arguments.quick else arguments.cylinder:
        yield steady(size, "mcs", order=2)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 3.4)
    for ax, (name, (_, _, keys)) in zip(figure.subplots(1, 3), FLOWS.items(), strict=True):
        for method in ("mcs", "hdg"):
            line = select(rows, case=name, method=method)
            for key, style in zip(keys, ("o-", "s--"), strict=False):
                label = f"{NAMES[method]}, {key.replace('_', ' ')}"
                errors = np.abs(column(line, key))
                ax.loglog(column(line, "cells"), errors, style, color=COLOURS[method], label=label)
        ax.set(xlabel="cells", ylabel="relative error", title=name)
        ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--cylinder", nargs="*", type=float, default=[0.02, 0.01], help="its sizes")
    return study.run("curved", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
