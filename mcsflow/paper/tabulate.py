"""The error tables as text: our errors and orders beside those that the paper prints."""

import math
from collections.abc import Iterable, Sequence

from mcsflow.paper.example import published
from mcsflow.paper.rows import NORMS, Row, by_method

_TITLES = {"hdg": "HDG, beside the paper's Table 1", "mcs": "MCS, beside the paper's Table 2"}
_LEGEND = (
    "Errors are L2 norms. 'ours' is computed here, 'paper' is quoted from the paper,\n"
    "and 'gap' is ours / paper - 1."
)


def error_tables(rows: Iterable[Row]) -> str:
    """Return the text of two tables for each method: its errors and its cost."""
    sections = []
    for method, group in by_method(rows).items():
        sections += [_TITLES[method], _errors(group), _costs(group)]
    return "\n\n".join([*sections, _LEGEND])


def orders(levels: Sequence[int], errors: Sequence[float]) -> list[float]:
    """Return the orders of convergence, log₂(e_k / e_l) / (l − k), of successive levels k, l."""
    return [
        math.log2(errors[i] / errors[i + 1]) / (levels[i + 1] - levels[i])
        for i in range(len(levels) - 1)
    ]


def _errors(rows: list[Row]) -> str:
    levels = [row["level"] for row in rows]
    lines = [["error of", "level", "cells", "ours", "order", "paper", "order", "gap"]]
    for norm in (norm for norm in NORMS if norm in rows[0]["errors"]):
        ours = [row["errors"][norm] for row in rows]
        theirs = [published(row["method"], row["level"])[norm] for row in rows]
        our_orders, their_orders = (
            ["", *(f"{order:.2f}" for order in orders(levels, errors))] for errors in (ours, theirs)
        )
        for i, row in enumerate(rows):
            where = ["" if i else norm, str(row["level"]), f"{row['cells']:,}"]
            errors = [f"{ours[i]:.4e}", our_orders[i], f"{theirs[i]:.4e}", their_orders[i]]
            lines.append([*where, *errors, f"{ours[i] / theirs[i] - 1:+.2%}"])
    return _aligned(lines)


def _costs(rows: list[Row]) -> str:
    lines = [["level", "unknowns", "iterations", "seconds", "peak MB", "|div u|"]]
    for row in rows:
        size = [str(row["level"]), f"{row['unknowns']:,}", str(row["iterations"])]
        cost = [f"{row['seconds']:.2f}", f"{row['peak_mb']:,.0f}"]
        lines.append([*size, *cost, f"{row['errors']['divergence']:.1e}"])
    return _aligned(lines)


def _aligned(lines: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    layout = "  ".join([f"{{:<{first}}}", *(f"{{:>{width}}}" for width in others)])
    return "\n".join(layout.format(*line) for line in lines)
