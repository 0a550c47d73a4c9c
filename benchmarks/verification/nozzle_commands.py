"""The FDA's nozzle at Re 500, from its STEP file to its pressure drop by two commands.

Only the STEP file is made here: a quarter of the nozzle, between two planes of symmetry. The
commands are printed, and run as a user would run them.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import fluids
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row

import mcsflow as mf
from mcsflow.output.figures import new_figure

AXIS = np.linspace(-99, 199, 150)  # in mm
INLET = 4
MESH = "mesh nozzle.step --size 4 --per-circle 10 --refine box:0,0,0,2,2,60=1.8 -o nozzle.msh"
SOLVE = (
    "solve nozzle.msh --scale 1e-3 --viscosity 0.0035 --density 1056 --no-slip 1,2,6,7,8 "
    f"--slip 3,5 --inflow {INLET}={fluids.NOZZLE_RATE / 4} --pressure 9=0 -o nozzle.h5"
)


def seconds_of(command: str, folder: str) -> float:
    study.say(f"mcsflow {command}")
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "mcsflow", *command.split()], cwd=folder, check=True)
    return time.perf_counter() - start


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    order = 1 if arguments.quick else 2
    curved = "" if arguments.quick else " --curved"
    with tempfile.TemporaryDirectory() as folder:
        fluids.write_nozzle(Path(folder, "nozzle.step"), np.pi / 2)
        meshing = seconds_of(MESH + curved, folder)
        solving = seconds_of(f"{SOLVE}{curved} --order {order}", folder)
        flow = mf.load_flow(Path(folder, "nozzle.h5"))
    pressure = flow.mean_pressure(INLET)
    yield {
        "order": order,
        "cells": flow.report.cells,
        "pressure": pressure,
        "pressure_error": pressure / fluids.NOZZLE_PRESSURE - 1,
        "newton_steps": flow.report.newton_steps,
        "meshing_seconds": meshing,
        "solving_seconds": solving,
        "axial_pressures": flow.at([(1e-6, 1e-6, 1e-3 * z) for z in AXIS], "pressure"),
    }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6, 3.4)
    axes = figure.subplots()
    for row in rows:
        axes.plot(AXIS, row["axial_pressures"], label=f"{row['cells']:,} cells")
    axes.plot(-100, fluids.NOZZLE_PRESSURE, "ko", label="reference at the inlet")
    axes.set(xlabel="distance from the step (mm)", ylabel="pressure on the axis (Pa)")
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("nozzle_commands", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
