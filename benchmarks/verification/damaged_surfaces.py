"""What the mesher makes of a rough tube with seeded damage: a mesh, or an InputError.

Each kind of damage is tried in each format, on open and on closed tubes, with two layers. Anything
else than those two outcomes ends the script.
"""

import argparse
import itertools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import firedrake as fd
import numpy as np
import scans
import study
from matplotlib.figure import Figure
from study import Row, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

OUTCOMES = ("mesh", "mesh with a warning", "refused", "mesher failed")


def attempt(path: Path) -> Row:
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            mesh = mf.mesh_geometry(path, 0.6, layers=2, per_circle=12)
    except mf.InputError as error:
        said = str(error)
        row: Row = {"outcome": "mesher failed" if "The mesher" in said else "refused"}
    else:
        said = " ".join(str(own.message) for own in caught if str(path) in str(own.message))
        row = {"outcome": "mesh with a warning" if said else "mesh"}
        row["volume_error"] = fd.assemble(fd.Constant(1) * fd.dx(mesh)) / (4 * np.pi) - 1
    return row | {"seconds": time.perf_counter() - start, "said": said.replace(str(path), "FILE")}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    cases = itertools.product(scans.DAMAGES, scans.WRITERS, (False, True))
    for seed, (damage, ending, closed) in enumerate(cases):
        if arguments.quick and seed % 9:
            continue
        with tempfile.TemporaryDirectory() as folder:
            corners = scans.tube(roughness=0.015, closed=closed)
            path = scans.write_damaged(Path(folder, f"tube{ending}"), corners, damage, seed)
            yield {"damage": damage, "format": ending, "closed": closed} | attempt(path)


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(7.5, 3.4)
    axes = figure.subplots()
    left = np.zeros(len(scans.DAMAGES))
    for outcome in OUTCOMES:
        counts = [len(select(rows, damage=damage, outcome=outcome)) for damage in scans.DAMAGES]
        axes.barh(scans.DAMAGES, counts, left=left, label=outcome)
        left += counts
    axes.set(xlabel="files")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("damaged_surfaces", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
