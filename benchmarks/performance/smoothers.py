"""Iterations, time and memory by patch kind, back end and coarse solver: MCS, one rank."""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import study
from jobs import job
from matplotlib.figure import Figure
from study import Row, column

from mcsflow.output.figures import new_figure

DEFAULT = {"patches": "auto", "backend": "compiled", "composition": "multiplicative"}
VARIANTS: list[dict[str, str]] = [
    {},
    {"coarse": "gamg"},
    {"patches": "edge"},
    {"patches": "facet"},
    {"patches": "vertex"},
    {"composition": "additive"},
    {"precision": "single"},
    {"precision": "double"},
    {"backend": "pcpatch"},
]


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    study.say("Warming the kernel caches")
    for precision in ("short", "double"):
        job("solve", 1, errors=False, parameters={"velocity_smoother_precision": precision})
    for variant in VARIANTS:
        smoother = DEFAULT | variant
        coarse = smoother.pop("coarse", "mg")
        parameters = {
            "ksp_max_it": 2000,
            "velocity": {"smoother": smoother, "coarse_pc_type": coarse},
        }
        mesh = {"level": 0, "refinements": 1} if arguments.quick else {"level": 1, "refinements": 2}
        row = job("solve", 1, errors=False, parameters=parameters, **mesh)
        yield {
            "variant": ", ".join(variant.values()) or "default",
            "coarse": coarse,
            **smoother,
            **row,
        }


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(10, 3.4)
    panels = {"iterations": "iterations", "seconds": "seconds", "peak_mb": "peak MiB"}
    for ax, (key, label) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        bars = ax.barh(column(rows, "variant"), column(rows, key), color=study.COLOURS["mcs"])
        ax.bar_label(bars, fmt=" {:.1f}" if key == "seconds" else " {:.0f}")
        ax.set(xlabel=label, xlim=(0, 1.25 * max(column(rows, key))))
    ax.invert_yaxis()
    figure.suptitle(
        f"{rows[0]['cells']:,} cells; default: auto, compiled, multiplicative, geometric"
    )
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("smoothers", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
