"""The drag in a simple cubic array of spheres, against Zick and Homsy's values.

Gmsh meshes one periodic cell, and mf.permeability gives its tensor k. The force on a sphere of
radius a is 6 π μ a K U, for the superficial velocity U, so K = 1 / (6 π a k) in a unit cell.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import firedrake as fd
import gmsh
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.common.parallel import on_root
from mcsflow.output.figures import new_figure

DRAG = {0.064: 2.810, 0.125: 4.292, 0.216: 7.442}  # K at each solid fraction


def write_cell(path: Path, radius: float, size: float, **options: float) -> None:
    """Mesh the unit cube less a sphere, with cells half as long on it. `options` are Gmsh's."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        sizes = {"MeshSizeMax": size, "MeshSizeFromCurvature": 4 * np.pi * radius / size}
        for name, value in (sizes | {"MeshSizeFromPoints": 0} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        model = gmsh.model
        occ = gmsh.model.occ
        occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0.5, 0.5, 0.5, radius))])
        occ.synchronize()
        face = {tuple(np.round(occ.getCenterOfMass(*f), 3)): f[1] for f in model.getEntities(2)}
        for shift in np.eye(3):
            affine = np.eye(4)
            affine[:3, 3] = shift
            far = face[*(0.5 + shift / 2)]
            near = face[*(0.5 - shift / 2)]
            model.mesh.setPeriodic(2, [far], [near], affine.ravel())
        model.addPhysicalGroup(2, [face[0.5, 0.5, 0.5]], 1, "sphere")
        model.addPhysicalGroup(3, [tag for _, tag in model.getEntities(3)], 1, "fluid")
        model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def drag(fraction: float, size: float) -> Row:
    radius = (3 * fraction / (4 * np.pi)) ** (1 / 3)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cell.msh")
        on_root(fd.COMM_WORLD, lambda: write_cell(path, radius, size))
        mesh = mf.load_mesh(path, periodic=True)
    start = time.perf_counter()
    tensor = mf.permeability(mesh)
    mean = np.trace(tensor) / 3
    return {
        "fraction": fraction,
        "size": size,
        "cells": fd.FunctionSpace(mesh, "DG", 0).dim(),
        "drag": 1 / (6 * np.pi * radius * mean),
        "error": 1 / (6 * np.pi * radius * mean) / DRAG[fraction] - 1,
        "asymmetry": abs(tensor - tensor.T).max() / mean,
        "anisotropy": abs(tensor / mean - np.eye(3)).max(),
        "seconds": time.perf_counter() - start,
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for size in (0.2,) if arguments.quick else (0.2, 0.1, 0.06):
        for fraction in DRAG:
            yield drag(fraction, size)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(4.5, 3.4)
    ax = figure.subplots()
    for fraction in DRAG:
        line = select(rows, fraction=fraction)
        errors = 100 * np.abs(column(line, "error"))
        ax.loglog(column(line, "cells"), errors, "o-", label=f"solid fraction {fraction}")
    ax.axhline(2, color="k", linestyle=":", label="2%")
    ax.set(xlabel="cells", ylabel="error of the drag (%)", title="Simple cubic array of spheres")
    for axis, ticks in ((ax.xaxis, (1000, 3000, 10000, 30000)), (ax.yaxis, (0.5, 1, 2, 5))):
        axis.set_ticks(ticks, [f"{tick:,}" for tick in ticks])
        axis.set_ticks([], minor=True)
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("sphere_array", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
