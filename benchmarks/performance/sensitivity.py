"""How much each tuned number of the solver matters: the iterations when it is halved or doubled.

Each number is varied on its own case of regimes.py, on one rank. A number that only acts on a large
mesh, or on the time and not on the iterations, shows no change here.
"""

import argparse
import dataclasses
from collections.abc import Iterator
from unittest.mock import patch

import _paths  # noqa: F401
import study
from matplotlib.figure import Figure
from petsc4py import PETSc
from regimes import REGIMES
from study import Row

import mcsflow as mf
from mcsflow.common.tuning import TUNING
from mcsflow.output.figures import new_figure

FACTORS = {"halved": 0.5, "doubled": 2}


def iterations(case: str, name: str, value: float) -> int | None:
    """Return the Krylov iterations with one number changed, or None if the solve then fails."""
    with patch.dict(vars(TUNING), {name: value}):
        try:
            return REGIMES[case]().krylov
        except (mf.ConvergenceError, mf.InputError, PETSc.Error):
            return None


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    names = arguments.names or (["schur_darcy"] if arguments.quick else None)
    usual = {}
    for field in dataclasses.fields(TUNING):
        if names and field.name not in names:
            continue
        case = field.metadata["case"]
        usual[case] = usual.get(case) or REGIMES[case]().krylov
        row = {"name": field.name, "value": field.default, "case": case, "usual": usual[case]}
        for label, factor in FACTORS.items():
            value = factor * field.default
            row[label] = iterations(case, field.name, round(value) if field.type is int else value)
        yield row


def draw(rows: list[Row]) -> Figure:
    rows = [row for row in rows if any(row[label] != row["usual"] for label in FACTORS)]
    figure = new_figure(6.5, 1 + 0.2 * len(rows))
    ax = figure.subplots()
    names = [f"{row['name']} ({row['case']})" for row in rows]
    for label, marker in zip(FACTORS, "<>", strict=True):
        ratios = [(row[label] or float("nan")) / row["usual"] for row in rows]
        ax.plot(ratios, names, marker, label=label)
    ax.axvline(1, color="grey")
    ax.set(xlabel="iterations over the usual; a missing mark is a failure")
    ax.invert_yaxis()
    ax.legend()
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    known = [field.name for field in dataclasses.fields(TUNING)]
    parser.add_argument("--names", nargs="+", choices=known, metavar="NAME", help="default: all")
    return study.run("sensitivity", parser.parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
