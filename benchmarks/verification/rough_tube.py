"""Poiseuille's wall shear, 4 μ Q / (π R³), in a tube that is meshed from a rough, open surface.

The tube has the radius 1 and the length 6. Each vertex of the surface is off by up to 1.5% of the
radius. The errors are those of the shear's size on the wall's facets, weighted by their areas.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import firedrake as fd
import numpy as np
import scans
import study
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

LENGTH = 6
ROUGHNESS = 0.015
WALL = 3  # the tag after those of the two openings


def poiseuille(path: Path, per_circle: int, layers: int) -> Row:
    """Return the errors for the rate π/4, at which the shear is 1 and the pressure falls by 2 L."""
    mesh = mf.mesh_geometry(path, 1, layers=layers, per_circle=per_circle)
    boundaries = {
        "opening_1": mf.Inflow(np.pi / 4),
        "opening_2": mf.Pressure(0),
        "wall": mf.NoSlip(),
    }
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=boundaries))
    error = fd.sqrt(fd.dot(flow.wall_shear, flow.wall_shear)) - 1
    mean, square = (fd.assemble(error**k * fd.ds(WALL)) / flow.area("wall") for k in (1, 2))
    return {
        "per_circle": per_circle,
        "layers": layers,
        "cells": flow.report.cells,
        "mean_error": mean,
        "rms_error": square**0.5,
        "pressure_error": flow.mean_pressure("opening_1") / (2 * LENGTH) - 1,
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        corners = scans.tube(length=LENGTH, roughness=ROUGHNESS, along=48)
        path = scans.write(Path(folder, "tube.stl"), corners)
        for layers in (0, 4):
            for per_circle in (12,) if arguments.quick else (12, 16, 24, 32):
                yield poiseuille(path, per_circle, layers)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6, 3.4)
    axes = figure.subplots()
    for layers, colour in ((0, "C0"), (4, "C1")):
        own = select(rows, layers=layers)
        for key, style, name in (("mean_error", "o-", "mean"), ("rms_error", "s--", "rms")):
            errors = 100 * np.array(column(own, key))
            label = f"{name}, {layers} layers"
            axes.plot(column(own, "per_circle"), errors, style, color=colour, label=label)
    axes.set(xlabel="cells per circle", ylabel="error of the wall shear (%)")
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("rough_tube", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
