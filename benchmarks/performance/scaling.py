"""Strong and weak scaling of the paper's example with MCS, with the time of each phase.

Start this script once, not under MPI: it starts a job for each number of ranks. A coarse mesh is
distributed and then refined, so no rank ever holds the fine one. On a cluster, see scaling.slurm.
With more ranks than cores only the iterations count, and the plots of time leave those runs out.
"""

import argparse
import os
from collections.abc import Iterator

import _paths  # noqa: F401
import numpy as np
import study
from jobs import job, warm_up
from matplotlib.figure import Figure
from study import Row, column, select

from mcsflow.output.figures import new_figure

COARSE = {"geometric": {}, "GAMG": {"velocity_coarse_pc_type": "gamg"}}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    counts = arguments.ranks or ([1, 2] if arguments.quick else [1, 2, 4, 8, 16])
    refinements = 1 if arguments.quick else arguments.refinements
    level = 1 if arguments.quick else arguments.level

    def run(ranks: int, **options: object) -> Row:
        crowded = ranks > arguments.cores
        rows = [
            job("solve", ranks, arguments.launcher, errors=False, **options)
            for _ in range(1 if crowded else arguments.repeats)
        ]
        best = min(rows, key=lambda row: row["seconds"])
        return {**best, "all_seconds": column(rows, "seconds"), "oversubscribed": crowded}

    warm_up(counts[0], arguments.launcher, errors=False, refinements=1)
    for ranks in counts:
        for coarse, parameters in COARSE.items():
            row = run(ranks, level=level, refinements=refinements, parameters=parameters)
            yield {"series": "strong", "coarse": coarse, **row}
        box = round(arguments.box * ranks ** (1 / 3))
        yield {
            "series": "weak",
            "coarse": "geometric",
            **run(ranks, box=box, refinements=refinements),
        }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(9, 6)
    (speed, phases), (weak, counts) = figure.subplots(2, 2)
    timed = select(rows, oversubscribed=False)
    for coarse in COARSE:
        if line := select(timed, series="strong", coarse=coarse):
            gain = [line[0]["seconds"] / row["seconds"] for row in line]
            speed.plot(column(line, "ranks"), gain, "o-", label=coarse)
    ranks = np.unique(column(timed, "ranks"))
    speed.plot(ranks, ranks / ranks[0], "k:", label="ideal")
    speed.set(ylabel="speed-up", title=f"strong: {rows[0]['cells']:,} cells", xticks=ranks)

    line = select(timed, series="strong", coarse="geometric")
    bottom = np.zeros(len(line))
    for name in line[0]["phases"]:
        seconds = [row["phases"][name] for row in line]
        phases.bar(list(map(str, column(line, "ranks"))), seconds, bottom=bottom, label=name)
        bottom += seconds
    phases.set(
        ylabel="seconds", title="strong, geometric: time by phase", ylim=(0, 1.5 * bottom.max())
    )

    line = select(timed, series="weak")
    cost = [1e6 * row["seconds"] * row["ranks"] / row["cells"] for row in line]
    weak.plot(column(line, "ranks"), cost, "o-", label="geometric")
    weak.set(
        ylabel="µs · ranks a cell", title="weak", xticks=ranks, ylim=(0, 1.2 * max(cost, default=1))
    )

    for series, coarse in [("strong", "geometric"), ("strong", "GAMG"), ("weak", "geometric")]:
        line = select(rows, series=series, coarse=coarse)
        counts.plot(
            column(line, "ranks"), column(line, "iterations"), "o-", label=f"{series}, {coarse}"
        )
    counts.set_xscale("log", base=2)
    counts.set(
        ylabel="iterations", title="iterations", ylim=(0, 1.2 * max(column(rows, "iterations")))
    )
    for ax in (speed, phases, weak, counts):
        ax.set_xlabel("ranks")
        ax.legend(ncols=3 if ax is phases else 1)
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", help="default: 1 2 4 8 16")
    parser.add_argument("--launcher", default="mpiexec -n", help="takes the number of ranks next")
    parser.add_argument("--cores", type=int, default=os.cpu_count(), help="that the jobs may use")
    parser.add_argument("--level", type=int, default=2, help="the paper mesh to refine (strong)")
    parser.add_argument("--box", type=int, default=4, help="coarse boxes a side on 1 rank (weak)")
    parser.add_argument("--refinements", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=1, help="keep the fastest of so many runs")
    return study.run("scaling", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
