"""What generality costs, as ratios of jobs that take turns on 2 ranks.

A user's own HDG against the built-in one; a new viscosity field against the first set-up; the error
estimate against a solve; and a Resistance against a Pressure. With --against, it also races this
checkout against another, such as an earlier release.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import study
from jobs import job, job_in, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    if arguments.against:
        yield from against(arguments)
    small = 1 if arguments.quick else 3
    large = 1 if arguments.quick else 4
    warm_up(2, errors=False)
    job("solve", 2, method="own", errors=False)
    job("solve", 2, method="hdg", errors=False)
    job("outlet", 2, level=0, resistance=1)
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
        resisted, plain = (job("outlet", 2, level=large, resistance=R) for R in (10, None))
        assert not resisted["set_up_again"]
        yield from _compared("a Resistance over a Pressure", resisted, plain)


def against(arguments: argparse.Namespace) -> Iterator[Row]:
    """Yield this checkout over the other. They take turns at going first."""
    level = 1 if arguments.quick else 4
    boxes = 4 if arguments.quick else 16
    races = {
        f"level {level}": ("solve", {"level": level, "errors": False}),
        "cavity at Re 1000": ("cavity", {"boxes": boxes}),
        **{f"small case: {name}": ("regime", {"name": name}) for name in arguments.regimes or ()},
    }
    checkouts = [Path(__file__).resolve().parents[2], arguments.against]
    for name, (task, settings) in races.items():
        for checkout in checkouts:  # This warms the kernel caches.
            job_in(checkout, task, 2, **settings)
        for turn in range(arguments.repeats):
            order = checkouts[::-1] if turn % 2 else checkouts
            rows = {checkout: job_in(checkout, task, 2, **settings) for checkout in order}
            yield from _compared(f"{name} over the other checkout", *map(rows.get, checkouts))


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
    parser.add_argument("--regimes", nargs="+", help="further races, of regimes.py")
    arguments = parser.parse_args(argv)
    return study.run("costs", arguments, measure, draw)


if __name__ == "__main__":
    main()
