"""The paper's two error tables and their plot, with the paper's values beside ours.

Writes convergence.csv and convergence.tex too; the LaTeX needs the package booktabs.
"""

import argparse
import csv
import io
from collections.abc import Iterator, Sequence

import _paths  # noqa: F401
import study
from study import NAMES, Row, select

import mcsflow as mf
from mcsflow.paper.convergence import convergence_plot
from mcsflow.paper.rows import NORMS, by_method, compute_row
from mcsflow.paper.tabulate import error_tables, orders

SYMBOLS = {
    "strain": r"\varepsilon(u - u_h)",
    "velocity": "u - u_h",
    "vorticity": r"\omega - \omega_h",
    "pressure": "p - p_h",
    "stress": r"\sigma - \sigma_h",
}
FIELDS = ("method", "norm", "level", "cells", "ours", "our_order", "paper", "paper_order")


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    levels = arguments.levels or range(2 if arguments.quick else 4)
    for level in sorted(set(levels)):
        for method in ("hdg", "mcs"):
            yield compute_row(method, level)


def comparisons(rows: list[Row]) -> list[Row]:
    """Return a record of FIELDS for each method, norm and level. The first level has no order."""
    records = []
    for method, group in by_method(rows).items():
        levels = study.column(group, "level")
        cells = study.column(group, "cells")
        for norm in (norm for norm in NORMS if norm in group[0]["errors"]):
            ours = [row["errors"][norm] for row in group]
            paper = [mf.paper.published(method, level)[norm] for level in levels]
            our_orders, paper_orders = ([None, *orders(levels, e)] for e in (ours, paper))
            for values in zip(levels, cells, ours, our_orders, paper, paper_orders, strict=True):
                records.append(dict(zip(FIELDS, (method, norm, *values), strict=True)))
    return records


def as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, FIELDS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(comparisons(rows))
    return text.getvalue()


def as_latex(rows: list[Row]) -> str:
    records = comparisons(rows)
    return "\n".join(
        latex_table(method, select(records, method=method)) for method in by_method(rows)
    )


def latex_table(method: str, records: list[Row]) -> str:
    lines = [
        r"\begin{table}",
        r"\centering",
        r"\begin{tabular}{lrcccc}",
        r"\toprule",
        r"error & cells & mcsflow & order & paper & order \\",
    ]
    for record in records:
        first = record["our_order"] is None
        entries = [rf"$\|{SYMBOLS[record['norm']]}\|_0$" if first else "", str(record["cells"])]
        for error, order in (("ours", "our_order"), ("paper", "paper_order")):
            digits, exponent = f"{record[error]:.3e}".split("e")
            entries.append(rf"${digits} \cdot 10^{{{int(exponent)}}}$")
            entries.append("--" if first else f"{record[order]:.2f}")
        if first:
            lines.append(r"\midrule")
        lines.append(" & ".join(entries) + r" \\")
    caption = (
        f"Errors of {NAMES[method]}. The column ``paper'' is quoted from Gopalakrishnan, Kogler, "
        r"Lederer and Sch\"oberl."
    )
    lines += [r"\bottomrule", r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table}", ""]
    return "\n".join(lines)


def main(argv: Sequence[str] | None = None) -> list[Row]:
    parser = study.parser(__doc__)
    parser.add_argument(
        "--levels", type=int, nargs="+", choices=range(6), help="default: 0 to 3; quick: 0 and 1"
    )
    tables = {".csv": as_csv, ".tex": as_latex}
    rows = study.run("convergence", parser.parse_args(argv), measure, convergence_plot, tables)
    study.say("\n" + error_tables(rows))
    return rows


if __name__ == "__main__":
    main()
