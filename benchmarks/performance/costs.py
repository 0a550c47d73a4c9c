"""What generality costs, as ratios of jobs that take turns on 2 ranks.

A user's own HDG against the built-in one; a new viscosity field against the first set-up; the error
estimate against a solve; and this checkout against another, such as an earlier release.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import study
from jobs import job, run_json, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    small = 1 if arguments.quick else 3
    large = 1 if arguments.quick else 4

    def other(level: int) -> Row:
        worker = [arguments.against / "benchmarks" / "worker.py", "solve"]
        settings = json.dumps({"level": level, "errors": False})
        return run_json(
            [arguments.against / "run", "mpiexec", "-n", 2, "python", *worker, settings]
        )

    warm_up(2, errors=False)
    job("solve", 2, method="own", errors=False)
    job("solve", 2, method="hdg", errors=False)
    if arguments.against:
        other(0)
    for _ in range(arguments.repeats):
        own, built_in = (
            job("solve", 2, level=small, method=m, errors=False) for m in ("own", "hdg")
        )
        yield from _compared("own HDG over the built-in", own, built_in)
        row = job("refill", 2, level=small)
        yield {
            "what": "new viscosity over first set-up",
            "ratio": row["again"] / row["first"],
            **row,
        }
        yield {"what": "error estimate over solve", "ratio": row["estimate"] / row["seconds"]}
        if arguments.against:
            ours = job("solve", 2, level=large, errors=False)
            yield from _compared(f"level {large} over the other checkout", ours, other(large))


def _compared(what: str, first: Row, second: Row) -> Iterator[Row]:
    for key, name in {"seconds": "time", "peak_mb": "memory", "iterations": "steps"}.items():
        values = [first[key], second[key]]
        yield {"what": f"{what}: {name}", "ratio": values[0] / values[1], "values": values}


def draw(rows: list[Row]) -> Figure:
    names = list(dict.fromkeys(column(rows, "what")))
    ratios = np.array([column(select(rows, what=name), "ratio") for name in names])
    middle = np.median(ratios, axis=1)
    low = ratios.min(axis=1)
    high = ratios.max(axis=1)
    figure = new_figure(7.5, 0.8 + 0.35 * len(names))
    ax = figure.subplots()
    bars = ax.barh(names, middle, xerr=[middle - low, high - middle], color=study.COLOURS["mcs"])
    ax.bar_label(bars, fmt=" {:.3g}")
    ax.set(xlabel="ratio: median and range", xlim=(0, 1.2 * high.max()))
    ax.invert_yaxis()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout of mcsflow")
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("costs", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
