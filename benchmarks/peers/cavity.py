"""The cubic cavity at Re 1000 from rest, against OpenFOAM's simpleFoam, both on 2 ranks.

The error is the greatest of the three extrema's on the centre lines, against Albensoeder and
Kuhlmann. OpenFOAM is Debian's package openfoam, and is left out if it is not installed.
"""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import study
from jobs import job, run_json
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

HERE = Path(__file__).resolve().parent
EXTREMA = {"u_min": -0.2803833, "w_min": -0.4350186, "w_max": 0.2466511}


def judged(code: str, row: Row) -> Row:
    error = max(abs(row[name] / value - 1) for name, value in EXTREMA.items())
    return {"code": code, "error": error, **row}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    has_peer = shutil.which("simpleFoam") is not None
    study.say("Warming the kernel caches" + ("" if has_peer else "; OpenFOAM is not installed"))
    job("cavity", 2, boxes=3, reynolds=10)
    for _ in range(arguments.repeats):
        for boxes in [6] if arguments.quick else arguments.boxes:
            yield judged("mcsflow", job("cavity", 2, boxes=boxes))
        if has_peer:
            side = 16 if arguments.quick else 64
            yield judged("OpenFOAM", run_json([sys.executable, HERE / "openfoam_cavity.py", side]))


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(4.8, 3.4)
    ax = figure.subplots()
    for code, marker in (("mcsflow", "o"), ("OpenFOAM", "s")):
        if runs := select(rows, code=code):
            ax.plot(
                column(runs, "seconds"), 100 * np.array(column(runs, "error")), marker, label=code
            )
    ax.set(xlabel="seconds", ylabel="greatest error of the extrema (%)", title="Cavity at Re 1000")
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--boxes", nargs="+", type=int, default=[16], help="a side, of six cells")
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("cavity", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
