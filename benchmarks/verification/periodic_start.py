"""How near to periodic the beats of a run are, with and without `evolve(period=)`.

Blood flows through a tube of 1 cm with a side branch, in centimetres, grams and seconds. Each
outlet has a Windkessel, and their time constants are 1.5 s and 0.6 s. The branch is wide or, so
that the vessel has losses of its own, narrow.

A beat's error is the greatest difference of an outlet's pressure from that of the last beat with
`period`, over that outlet's mean pressure.
"""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import cases
import gmsh
import numpy as np
import study
from matplotlib.figure import Figure
from study import Row

import mcsflow as mf
from mcsflow.output.figures import new_figure

PERIOD = 0.8
CASES = ((0.3, 20), (0.3, 40), (0.06, 20))  # the branch's radius, and the time steps in a beat
OUTLETS = {"end": mf.Windkessel(2e3, 5e-5, 3e4), "branch": mf.Windkessel(5e3, 1e-5, 6e4)}


def beat(time: float) -> float:
    """Return the flow rate: half a sine for 40% of the period, and then none."""
    return 25 * np.sin(np.pi * min(time % PERIOD / (0.4 * PERIOD), 1))


def junction(radius: float) -> mf.NavierStokesProblem:
    def draw() -> None:
        occ = gmsh.model.occ
        branch = occ.addCylinder(1.5, 0, 0, 0, 0, 2, radius)
        occ.fuse([(3, occ.addCylinder(0, 0, 0, 3, 0, 0, 0.5))], [(3, branch)])

    def name_of(box: np.ndarray) -> str:
        low, high = box
        if low[2] == 2:
            return "branch"
        return "inlet" if high[0] == 0 else "end" if low[0] == 3 else "wall"

    mesh = cases.gmsh_mesh(draw, name_of, lambda x, y, z: 1.2 * radius if z > 0.45 else 0.35)
    sides = {"inlet": mf.Inflow(beat, "womersley"), "wall": mf.NoSlip(), **OUTLETS}
    return mf.NavierStokesProblem(mesh, 0.04, None, sides, density=1.06)


def pressures(
    problem: mf.NavierStokesProblem, beats: int, steps: int, period: float | None
) -> np.ndarray:
    """Return the pressures by outlet, beat and time step."""
    for flow in mf.evolve(problem, dt=PERIOD / steps, until=beats * PERIOD, period=period):
        history = flow.history
    return np.reshape([history.mean_pressure(name) for name in OUTLETS], (-1, beats, steps))


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    beats = 3 if arguments.quick else 10
    for radius, steps in CASES[:1] if arguments.quick else CASES:
        problem = junction(radius)
        runs = {period: pressures(problem, beats, steps, period) for period in (PERIOD, None)}
        last = runs[PERIOD][:, -1:]
        for period, run in runs.items():
            errors = (abs(run - last) / last.mean(axis=2, keepdims=True)).max(axis=(0, 2))
            row = {"radius": radius, "time_steps": steps, "period": period, "errors": errors}
            yield row | {"first": errors[0], "mean_pressures": last.mean(axis=(1, 2))}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(6, 4)
    ax = figure.subplots()
    for row in rows:
        errors = row["errors"][:-1]
        label = "radius {radius}, {time_steps} steps, period={period}".format(**row)
        ax.semilogy(np.arange(1, len(errors) + 1), errors, "o-", label=label)
    ax.set(xlabel="beat", ylabel="error of the outlets' pressures")
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("periodic_start", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
