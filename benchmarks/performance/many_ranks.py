"""Iterations on up to 64 ranks, and a model of the parallel efficiency on 1,000.

The ranks may outnumber the cores: only counts are taken from them. Each needs about 250 MB. The
model takes the communication of one Krylov iteration. It is no measurement; docs/results.md gives
its formula.
"""

import argparse
import math
from collections.abc import Iterator

import _paths  # noqa: F401
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column

from mcsflow.output.figures import new_figure

PROBLEMS = ("Stokes", "Navier-Stokes", "order 2")
# These three are assumed of the network.
LATENCY = 5e-6  # seconds for a round of exchanges
OVERHEAD = 1e-6  # seconds for a message
BANDWIDTH = 2.5e8  # bytes a second, for one rank
SWEEPS = 0.33  # the smoother's share of the time of an iteration
COARSENING = 15  # the ratio of the sizes of two successive levels of GAMG


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    study.say("Warming the kernel caches")
    job("many_ranks", 2, size=2)
    for ranks in arguments.ranks or ([2, 3] if arguments.quick else [2, 8, 64]):
        launcher = "env OMPI_MCA_mpi_yield_when_idle=1 mpiexec -n"
        yield job("many_ranks", ranks, launcher, size=2 if arguments.quick else 4)


def efficiency(few: Row, many: Row, ranks: int, cells: int) -> float:
    """Return the modelled efficiency of a Krylov iteration on `ranks` with `cells` each.

    The speed is that of the run `few`, and the communication that of the run `many`.
    """
    work = few["step_seconds"] * few["ranks"] / few["cells"] * cells
    idle = SWEEPS * work * (many["sweep_imbalance"] - few["sweep_imbalance"])
    more = math.ceil(math.log(ranks * cells / many["cells"], COARSENING))
    depth = 1 + max(more, 0) / (many["levels"] - 1)
    waits = depth * many["rounds"] + 2 * math.log2(ranks) * many["reductions"]
    volume = many["bytes"] * (cells * many["ranks"] / many["cells"]) ** (2 / 3)
    talk = LATENCY * waits + OVERHEAD * depth * many["messages"] + volume / BANDWIDTH
    return work / (work + idle + talk)


def model(rows: list[Row]) -> str:
    return "".join(
        f"Model: 1,000 ranks with {cells:,} cells each are "
        f"{efficiency(rows[0], rows[-1], 1000, cells):.0%} efficient.\n"
        for cells in (4_000, 20_000, 100_000)
    )


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(4.8, 3.4)
    ax = figure.subplots()
    for name in PROBLEMS:
        ax.semilogx(column(rows, "ranks"), column(rows, name), "o-", base=2, label=name)
    ax.set(xlabel="ranks", ylabel="Krylov iterations", ylim=(0, None))
    ax.legend(loc="center right")
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", help="default: 2 8 64")
    rows = study.run("many_ranks", parser.parse_args(argv), measure, draw, {".txt": model})
    study.say(model(rows))
    return rows


if __name__ == "__main__":
    main()
