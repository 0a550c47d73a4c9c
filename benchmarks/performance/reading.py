"""Time and memory of reading a mesh in each format, at two sizes a factor of ten apart.

meshio writes a cube of tetrahedra with a tagged boundary. A new process reads, cleans and checks
it, without Firedrake. Memory is that process's growth, or that of the one that runs a library.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import meshio
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.meshes.facets import all_facets, single
from mcsflow.output.figures import new_figure

FORMATS = ("msh", "vol", "xdmf", "vtu", "vtk", "mesh", "meshb", "exo", "inp", "med", "xml")

READER = """
import json, resource, sys, time
from mcsflow.meshes.read import read_mesh

def peak():
    own = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
    return max(int(own), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024

read_mesh(sys.argv[1])  # a tiny one, which loads the libraries
before, start = peak(), time.perf_counter()
cells = len(read_mesh(sys.argv[2])[0].cells)
print(json.dumps({"cells": cells, "seconds": time.perf_counter() - start, "mb": peak() - before}))
"""


def write_cube(path: Path, n: int) -> None:
    """Write a unit cube of 6 n³ tetrahedra, in the format of the path's ending."""
    index = np.indices((n + 1,) * 3).reshape(3, -1).T
    strides = itertools.permutations((1, n + 1, (n + 1) ** 2))
    offsets = np.array([np.cumsum([0, *order]) for order in strides])
    cells = (np.flatnonzero(index.max(axis=1) < n)[:, None, None] + offsets).reshape(-1, 4)
    facets = all_facets(cells)
    blocks = [("triangle", facets[single(facets)]), ("tetra", cells)]
    if path.suffix == ".xml":
        meshio.Mesh(index / n, blocks[1:]).write(path)
        return
    marks = [np.ones(len(nodes), int) for _, nodes in blocks]
    names = ("gmsh:physical", "gmsh:geometrical") if path.suffix == ".msh" else ("cell_tags",)
    mesh = meshio.Mesh(index / n, blocks, cell_data=dict.fromkeys(names, marks))
    mesh.write(path, **({"file_format": "gmsh22", "binary": False} if len(names) > 1 else {}))


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for ending in arguments.formats:
            tiny, path = (Path(folder, f"{name}.{ending}") for name in ("tiny", "cube"))
            write_cube(tiny, 1)
            for n in (6, 13) if arguments.quick else (26, 56):
                write_cube(path, n)
                command = [sys.executable, "-c", READER, tiny, path]
                done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
                yield {"format": ending, **json.loads(done.stdout)}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(8, 3.4)
    formats = list(dict.fromkeys(column(rows, "format")))
    labels = {"seconds": "seconds for a million cells", "mb": "MB for a million cells"}
    for ax, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for i, cells in enumerate(sorted(set(column(rows, "cells")))):
            own = select(rows, cells=cells)
            places = [formats.index(name) + 0.4 * i - 0.2 for name in column(own, "format")]
            ax.bar(places, 1e6 * np.array(column(own, key)) / cells, 0.4, label=f"{cells:,} cells")
        ax.set_xticks(range(len(formats)), formats, rotation=90)
        ax.set_ylabel(label)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    return study.run("reading", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
