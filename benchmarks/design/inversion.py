"""The resistances of a vessel's three outlets, from velocities sampled inside it, by SciPy.

The samples come from a finer mesh than the one that is fitted, once exact and once with noise. The
inlet's pressure is known. With a given rate instead, only two of the three could be found.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import _paths  # noqa: F401
import cases
import firedrake as fd
import gmsh
import numpy as np
import study
from gradient_cases import annotating, minimised
from matplotlib.figure import Figure
from study import Row

import mcsflow as mf
from mcsflow.output.figures import new_figure

FORK = np.array([2.0, 0, 0])  # The trunk, of the radius 1/2, leads there from the origin.
ENDS = {"left": (2.9, 2, 0.2), "middle": (4.3, 0, 0.5), "right": (2.9, -2, -0.3)}
BRANCH = 0.3  # the radius of each
TRUE = np.array([20.0, 60.0, 35.0])
GUESS = 100.0
VISCOSITY = 0.05
PRESSURE = 20.0
NOISE = 0.05  # of the greatest speed, on each component


def vessel(size: float) -> fd.MeshGeometry:
    def draw() -> None:
        occ = gmsh.model.occ
        parts = [occ.addCylinder(0, 0, 0, *FORK, 0.5), occ.addSphere(*FORK, 0.7)]
        parts += [occ.addCylinder(*FORK, *(end - FORK), BRANCH) for end in ENDS.values()]
        occ.fuse([(3, parts[0])], [(3, part) for part in parts[1:]])

    def name_of(box: np.ndarray) -> str:
        centres = {"inlet": (0, 0, 0), **ENDS}.items()
        return next((n for n, c in centres if np.linalg.norm(box.mean(axis=0) - c) < 0.05), "wall")

    return cases.gmsh_mesh(draw, name_of, lambda *_: size, curved=True)


def sample_points(rng: np.random.Generator, count: int = 20) -> np.ndarray:
    """So many in the trunk and in each branch."""
    axes = [(np.zeros(3), FORK), *((FORK, np.array(end)) for end in ENDS.values())]
    along = [a + rng.uniform(0.4, 0.85, (count, 1)) * (b - a) for a, b in axes]
    return np.concatenate(along) + rng.uniform(-0.12, 0.12, (4 * count, 3))


def flow_in(mesh: fd.MeshGeometry, resistances: Any) -> mf.Flow:
    sides = {name: mf.Resistance(R) for name, R in zip(ENDS, resistances, strict=True)}
    sides |= {"inlet": mf.Pressure(PRESSURE, backflow=0), "wall": mf.NoSlip()}
    return mf.solve(mf.NavierStokesProblem(mesh, VISCOSITY, None, sides), order=2, rtol=1e-6)


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    points = sample_points(rng)
    size = 0.35 if arguments.quick else 0.28
    truth = flow_in(vessel(size / 1.5), TRUE)
    exact = truth.at(points)
    speed = np.linalg.norm(exact, axis=1).max()
    mesh = vessel(size)
    for noise in (0.0, NOISE):
        start = time.perf_counter()
        samples = exact + noise * speed * rng.normal(size=exact.shape)
        logarithms = [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=np.log(GUESS)) for _ in ENDS]
        with annotating():
            flow = flow_in(mesh, map(fd.exp, logarithms))
            misfit = ((flow.at(points) - samples) ** 2).sum() / (samples**2).sum()
            misfits = minimised(misfit, logarithms, (np.log(5), np.log(500)), gtol=1e-4)
        resistances = np.exp([float(logarithm) for logarithm in logarithms])
        yield {
            "noise": noise,
            "cells": flow.report.cells,
            "cells_of_samples": truth.report.cells,
            "reynolds": truth.report.reynolds,
            "error": abs(resistances / TRUE - 1).max(),
            "gradients": len(misfits),
            "seconds": time.perf_counter() - start,
            "resistances": resistances.tolist(),
            "misfits": misfits,
        }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(7, 2.8)
    history, found = figure.subplots(1, 2)
    found.bar(list(ENDS), TRUE, color="0.85", label="true")
    for row, marker in zip(rows, "ox", strict=False):
        label = f"{row['noise']:.0%} noise"
        history.semilogy(row["misfits"], marker + "-", label=label)
        found.plot(list(ENDS), row["resistances"], marker, label=label)
    history.set(xlabel="gradient", ylabel="relative misfit")
    found.set(ylabel="resistance")
    found.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("inversion", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
