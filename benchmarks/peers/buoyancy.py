"""Buoyant flows against their peers, all on 2 ranks, on a few meshes each.

The heated cube is run against OpenFOAM's buoyantBoussinesqSimpleFoam, and Busse's case 1a against
G-ADOPT. The error is that of the Nusselt number, and in Busse's case also of the rms speed. A peer
that is not installed is left out: gadopt_busse.py tells how to get G-ADOPT.
"""

import argparse
import importlib.util
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import _paths  # noqa: F401
import study
from jobs import job, run_json
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

HERE = Path(__file__).resolve().parent
# For each case: its Rayleigh number, the published values, and our and the peer's boxes a side.
CASES = {
    "cube 1e4": (1e4, {"nusselt": 2.0542}, [6, 8], [24, 36]),
    "cube 1e5": (1e5, {"nusselt": 4.3371}, [6, 8], [40, 56]),
    "busse": (None, {"nusselt": 3.5374, "speed": 40.999}, [6, 8], [8, 10]),
}


def peer(rayleigh: float | None, boxes: int) -> Row:
    if rayleigh:
        script = [sys.executable, HERE / "openfoam_heated_cube.py", boxes, rayleigh]
        return {"code": "OpenFOAM", **run_json(script)}
    script = ["mpiexec", "-n", 2, sys.executable, HERE / "gadopt_busse.py", boxes]
    return {"code": "G-ADOPT", **run_json(script)}


def ours(rayleigh: float | None, method: str, boxes: int) -> Row:
    found = job("convection.race", 2, boxes=boxes, method=method, rayleigh=rayleigh)
    return {"code": study.NAMES[method], **found}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for case in arguments.cases:
        rayleigh, published, our_sizes, its_sizes = CASES[case]
        runs = [(partial(ours, rayleigh, method), our_sizes) for method in arguments.methods]
        if (
            shutil.which("buoyantBoussinesqSimpleFoam")
            if rayleigh
            else importlib.util.find_spec("gadopt")
        ):
            runs.append((partial(peer, rayleigh), its_sizes))
        study.say(f"Warming the kernel caches for {case}")
        for run, _ in runs:
            run(4)
        for _ in range(arguments.repeats):
            for run, sizes in runs:
                for boxes in sizes[:1] if arguments.quick else sizes:
                    row = run(boxes)
                    error = max(abs(row[name] / value - 1) for name, value in published.items())
                    yield {"case": case, "boxes": boxes, "error": error, **row}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(11, 3.6)
    for ax, case in zip(figure.subplots(1, len(CASES)), CASES, strict=True):
        for code in dict.fromkeys(column(select(rows, case=case), "code")):
            runs = select(rows, case=case, code=code)
            ax.semilogy(column(runs, "seconds"), [100 * r["error"] for r in runs], "o", label=code)
            ax.legend()
        ax.axhline(0.1, color="0.5", linestyle=":")
        ax.set(xlabel="seconds", ylabel="error (%)", title=case, xlim=(0, None))
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=("hdg", "mcs"), default=["hdg"])
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("buoyancy", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
