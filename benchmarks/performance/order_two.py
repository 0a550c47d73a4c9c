"""Order 2 on 2 ranks: its first run, its orders, its cycles, and its error against time.

The problem is the paper's example. The race is at viscosity 1, against order 1 and Taylor-Hood.
"""

import argparse
import tempfile
from collections.abc import Iterator

import _paths  # noqa: F401
import numpy as np
import study
from jobs import job, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

CYCLES = [("edge", "p1"), ("edge", "paper"), ("facet", "paper"), ("facet", "p1")]
CODES = {
    "order 2": "#d55e00",
    "order 2, HDG": "#cc79a7",
    "order 1": "#0072b2",
    "Taylor-Hood": "#009e73",
}
PARTS = ["first", "orders", "cycles", "race"]


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    levels = [1] if arguments.quick else [1, 2, 3]
    for method in ("mcs", "hdg") if "first" in arguments.parts and not arguments.quick else ():
        with tempfile.TemporaryDirectory() as empty:
            cold = f"env PYOP2_CACHE_DIR={empty} FIREDRAKE_TSFC_KERNEL_CACHE_DIR={empty} mpiexec -n"
            row = job("solve", 2, cold, method=method, order=2, errors=False)
            yield {"series": "first run", **row}
    warm_up(2)
    for method in ("mcs", "hdg"):
        job("solve", 2, method=method, order=2)
    for method in ("mcs", "hdg") if "orders" in arguments.parts else ():
        for level in levels:
            row = job("solve", 2, level=level, method=method, order=2)
            yield {"series": "orders", "level": level, **row}
            row = job("varying_viscosity", 2, level=level, method=method)
            yield {"series": "varying viscosity", "level": level, "method": method, **row}
    for level in levels if "orders" in arguments.parts else ():
        yield {"series": "best velocity", "level": level, **job("best_velocity", 2, level=level)}
        yield {"series": "boxes", **job("solve", 2, box=2 ** (level + 1), order=2)}
        yield {"series": "one rank", "level": level, **job("solve", 1, level=level, order=2)}
    for patches, space in CYCLES if "cycles" in arguments.parts else ():
        options = {"velocity_smoother_patches": patches, "velocity_coarse_space": space}
        for level in levels:
            row = job("solve", 2, level=level, order=2, parameters=options, errors=False)
            yield {"series": "cycles", "patches": patches, "space": space, "level": level, **row}
    for _ in range(arguments.repeats if "race" in arguments.parts else 0):
        for level in [1] if arguments.quick else [1, 2, 3, 4]:
            case = {"level": level, "viscosity": 1.0}
            jobs = {"order 1": ("solve", {}), "Taylor-Hood": ("taylor_hood", {})}
            if level <= arguments.finest:
                jobs["order 2"] = "solve", {"order": 2}
                jobs["order 2, HDG"] = "solve", {"order": 2, "method": "hdg"}
            for code, (task, more) in jobs.items():
                row = job(task, 2, **case, **more)
                yield {
                    "series": "race",
                    "code": code,
                    **case,
                    "error": row["errors"]["velocity"],
                    **row,
                }


def curve(rows: list[Row], code: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the median seconds and the error on each level."""
    runs = select(rows, series="race", code=code)
    levels = [select(runs, level=level) for level in sorted(set(column(runs, "level")))]
    seconds, errors = (
        [np.median(column(same, key)) for same in levels] for key in ("seconds", "error")
    )
    return np.array(seconds), np.array(errors)


def verdict(rows: list[Row]) -> str:
    """Return as text the seconds to reach some errors, read off the extended log-log curves."""
    lines = []
    for error in (1e-5, 2e-6, 3e-7) if len(curve(rows, "order 2")[0]) > 1 else ():
        times = []
        for code in CODES:
            seconds, errors = np.log(curve(rows, code))
            i = np.clip(np.searchsorted(-errors, -np.log(error)), 1, len(errors) - 1)
            slope = (seconds[i] - seconds[i - 1]) / (errors[i] - errors[i - 1])
            times.append(f"{code} {np.exp(seconds[i] + slope * (np.log(error) - errors[i])):.3g} s")
        lines.append(f"To the error {error:g}: {', '.join(times)}\n")
    return "".join(lines)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(9, 3.6)
    left, right = figure.subplots(1, 2)
    for code, colour in CODES.items():
        left.loglog(*curve(rows, code), "o-", color=colour, label=code)
    left.set(xlabel="seconds", ylabel=r"$\|u - u_h\|$", title="Viscosity 1")
    left.legend()
    for patches, space in CYCLES:
        line = select(rows, series="cycles", patches=patches, space=space)
        label = f"{patches} patches, " + ("P1" if space == "p1" else "the paper's unknowns")
        right.semilogx(column(line, "cells"), column(line, "iterations"), "o-", label=label)
    right.set(xlabel="cells", ylabel="iterations", ylim=(0, 220), title="The cycle at order 2")
    right.legend(loc="upper left")
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--repeats", type=int, default=3, help="of the race")
    parser.add_argument("--finest", type=int, default=3, help="level of order 2 in the race")
    rows = study.run("order_two", parser.parse_args(argv), measure, draw, {".txt": verdict})
    study.say(verdict(rows))
    return rows


if __name__ == "__main__":
    main()
