"""What wall layers, thin gaps, order 2 and a tolerance in time cost, on 2 ranks.

Each part compares two jobs that run side by side. The vessel is a pipe with four wall layers, or
any mesh that --mesh names. It is compared with a pipe of regular cells, cell for cell.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _paths  # noqa: F401
import layered_pipe
import numpy as np
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

THIN = [("irregular_slit", 500), ("round_pipe", 500), ("wall_layers", 100), ("capillary", 300)]
TOLERANCE = 3e-4
FIXED_STEP = 0.05 / 12  # whose error is about that of the tolerance
QUICK_STEPS = (5e-2, 0.025)  # the same two for --quick


def pipe(folder: Path, size: float, layers: int) -> str:
    path = folder / f"pipe_{size}_{layers}.msh"
    layered_pipe.write_mesh(path, size, layers)
    return str(path)


def run(task: str, **arguments: object) -> Row:
    return job(f"engineering.{task}", 2, **arguments)


def per_cell(row: Row) -> float:
    return row["seconds"] / row["cells"] / row.get("time_steps", 1)


def vessels(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    scale = 2.5 if arguments.quick else 1
    regular = {"path": pipe(folder, 0.063 * scale, 0)}
    layered = {"path": pipe(folder, 0.09 * scale, 4)}
    if arguments.mesh:
        layered = {name: getattr(arguments, name) for name in ("split", "inlet", "wall")}
        layered["path"] = str(arguments.mesh)
    for name, task in (("Stokes flow", "steady_vessel"), ("time step", "pulsing_vessel")):
        for _ in range(arguments.repeats):
            ours, base = (run(task, **mesh) for mesh in (layered, regular))
            row = {"case": f"{name}: layers over none", "ratio": per_cell(ours) / per_cell(base)}
            if "kb_a_cell" in ours:
                row["memory_ratio"] = ours["kb_a_cell"] / base["kb_a_cell"]
            yield row | ours | {"regular": base}


def orders(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    scale = 2 if arguments.quick else 1
    for _ in range(arguments.repeats):
        second = run("pulsed_pipe", path=pipe(folder, 0.2 * scale, 0), dt=0.02, order=2)
        first = run("pulsed_pipe", path=pipe(folder, 0.1 * scale, 0), dt=0.01)
        ratio = per_cell(second) / per_cell(first)
        yield {"case": "time step: order 2 over 1", "ratio": ratio, **second, "order 1": first}
    yield {"case": "sphere", **run("sphere", size=0.215 * scale)}


def gaps(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    for case, aspect in THIN[:1] if arguments.quick else THIN:
        yield {"case": case, **run("thin", case=case, aspect=aspect)}
    if arguments.thin_mesh:
        path = arguments.thin_mesh
        yield {"case": path.name, **run("steady_vessel", path=str(path))}


def tolerance(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    """The fixed step's time is scaled to the same error, which falls as the step's square."""
    path = pipe(folder, 0.3 if arguments.quick else 0.2, 2)
    allowed, step = QUICK_STEPS if arguments.quick else (TOLERANCE, FIXED_STEP)
    reference = np.array(run("heartbeat", path=path, dt=0.05, tolerance=allowed / 50)["shears"])
    for _ in range(arguments.repeats):
        chosen = run("heartbeat", path=path, dt=0.05, tolerance=allowed)
        fixed = run("heartbeat", path=path, dt=step)
        for row in (chosen, fixed):
            row["error"] = np.linalg.norm(row.pop("shears") - reference) / np.linalg.norm(reference)
        ratio = chosen["seconds"] / fixed["seconds"] * (chosen["error"] / fixed["error"]) ** 0.5
        yield {"case": "heartbeat: tolerance over fixed", "ratio": ratio, **chosen, "fixed": fixed}


PARTS = {part.__name__: part for part in (vessels, orders, gaps, tolerance)}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            yield from PARTS[name](arguments, Path(folder))


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6.5, 3)
    ax = figure.subplots()
    names = list(dict.fromkeys(row["case"] for row in rows if "ratio" in row))
    for place, name in enumerate(names):
        ratios = column(select(rows, case=name), "ratio")
        ax.plot(ratios, [place] * len(ratios), "o", color=study.COLOURS["mcs"])
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="ratio of the times", xlim=(0, None))
    ax.invert_yaxis()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--mesh", type=Path, help="a vessel, in place of the pipe with layers")
    parser.add_argument("--split", type=float, help="as for load_mesh")
    parser.add_argument("--inlet", type=int, default=1, help="its tag; all others are outlets")
    parser.add_argument("--wall", type=int, default=3, help="its tag")
    parser.add_argument(
        "--thin-mesh", type=Path, help="one more for the gaps, with the inlet 1 and the wall 3"
    )
    return study.run("real_meshes", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
