"""The time, the cells and the volume in meshing STL or VTP surfaces with four layers.

The surface's own area A and volume V come from VTK, with its openings closed by VTK. The size h
implies 4.5 V / h³ cells in the core, and 12 on each of 2.31 A / h² triangles of the wall.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import numpy as np
import scans
import study
import vtk
from matplotlib.figure import Figure
from study import Row, column

from mcsflow.meshes.read import read_mesh
from mcsflow.meshing.geometry import write_mesh
from mcsflow.meshing.request import Request
from mcsflow.output.figures import new_figure

LAYERS = 4
RULES = (0, 12, 24)  # the cells per circle


def area_and_volume(path: Path) -> tuple[float, float]:
    reader = vtk.vtkSTLReader() if path.suffix == ".stl" else vtk.vtkXMLPolyDataReader()
    reader.SetFileName(str(path))
    wall = reader >> vtk.vtkCleanPolyData() >> vtk.vtkTriangleFilter()
    closed = vtk.vtkFillHolesFilter(hole_size=1e30) >> vtk.vtkPolyDataNormals(splitting=False)
    surface = wall()
    area, volume = (vtk.vtkMassProperties(input_data=s) for s in (surface, closed(surface)))
    return area.GetSurfaceArea(), volume.GetVolume()


def meshed(path: Path, size: float, per_circle: int, target: Path) -> Row:
    area, volume = area_and_volume(path)
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    write_mesh(path, Request(size, layers=LAYERS, per_circle=per_circle), target)
    end, after = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    data = read_mesh(target)[0]
    corners = data.points[data.cells]
    own = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
    return {
        "file": path.name,
        "size": size,
        "per_circle": per_circle,
        "cells": len(corners),
        "implied": round(4.5 * volume / size**3 + 3 * LAYERS * 2.31 * area / size**2),
        "volume_error": own / volume - 1,
        "seconds": end - start,
        "cpu_seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime,
    }


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        tube = scans.write(Path(folder, "tube.stl"), scans.tube(roughness=0.015))
        for word in arguments.surfaces or [f"{tube}=0.3"]:
            path, _, size = word.rpartition("=")
            for per_circle in RULES[:1] if arguments.quick else RULES:
                yield meshed(Path(path), float(size), per_circle, Path(folder, "mesh.msh"))


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(5, 3.4)
    axes = figure.subplots()
    for name in dict.fromkeys(column(rows, "file")):
        own = study.select(rows, file=name)
        axes.plot(column(own, "cells"), column(own, "cpu_seconds"), "o", label=name)
    axes.set(xlabel="cells", ylabel="CPU seconds")
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--surfaces", nargs="+", metavar="FILE=SIZE", help="default: a rough tube")
    return study.run("surface_meshing", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
