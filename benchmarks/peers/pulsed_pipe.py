"""Pulsing flow in a pipe with wall layers, against OpenFOAM's pimpleFoam, both on 2 ranks.

Both codes get meshes of one family, that of layered_pipe.py. The errors are those of the flow rate
and of the wall shear, against Bessel's series. OpenFOAM is left out if it is not installed.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import layered_pipe
import openfoam_pipe
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

# The code, the size of the cells, the wall layers, and the time step
RUNS = [("OpenFOAM", 0.07, 4, 0.002), ("mcsflow", 0.12, 3, 0.04), ("mcsflow", 0.07, 4, 0.01)]
QUICK = [("OpenFOAM", 0.2, 2, 0.005), ("mcsflow", 0.2, 2, 0.05)]


def run(code: str, size: float, layers: int, dt: float) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pipe.msh")
        layered_pipe.write_mesh(path, size, layers)
        if code == "OpenFOAM":
            found = openfoam_pipe.solve(path, dt)
        else:
            found = job("engineering.pulsed_pipe", 2, path=str(path), dt=dt)
    return {"code": code, "size": size, "layers": layers, "dt": dt, **found}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    has_peer = shutil.which("pimpleFoam") is not None
    study.say("Warming the kernel caches" + ("" if has_peer else "; OpenFOAM is not installed"))
    run(*QUICK[1])
    for _ in range(arguments.repeats):
        for code, *choices in QUICK if arguments.quick else RUNS:
            if has_peer or code == "mcsflow":
                yield run(code, *choices)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(8, 3.4)
    axes = figure.subplots(1, 2, sharex=True)
    for ax, name, key in zip(axes, ("wall shear", "flow rate"), ("shear", "rate"), strict=True):
        for code, marker in (("mcsflow", "o"), ("OpenFOAM", "s")):
            if runs := select(rows, code=code):
                percent = [100 * error for error in column(runs, f"{key}_error")]
                ax.plot(column(runs, "seconds"), percent, marker, label=code)
        ax.set(xlabel="seconds", ylabel=f"error of the {name} (%)", ylim=(0, None))
    axes[0].set_xlim(0, None)
    axes[0].legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    return study.run("pulsed_pipe", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
