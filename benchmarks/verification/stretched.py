"""Flux error and iterations against the cells' aspect ratio, with and without the penalties."""

import argparse
from collections.abc import Iterator

import _paths  # noqa: F401
import cases
import study
from matplotlib.figure import Figure
from study import Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

CASES = {
    "slit": cases.slit,
    "square duct": cases.long_duct,
    "tilted, irregular slit": cases.irregular_slit,
    "tilted, irregular duct": cases.irregular_duct,
    "round pipe": cases.round_pipe,
    "wall layers": cases.wall_layers,
    "narrow channel, layers": cases.narrow_channel,
    "wide channel, layers": cases.wide_channel,
    "Brinkman layer": cases.brinkman_layer,
}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    for name, make in CASES.items():
        for aspect in (1, 100) if arguments.quick else (1, 2, 3, 4, 5, 7, 10, 100, 1000):
            problem, flux = make(aspect)
            for method in ("mcs", "hdg"):
                for stabilise in ("auto", False):
                    flow = mf.solve(problem, method, stabilise=stabilise)
                    yield {
                        "case": name,
                        "aspect": aspect,
                        "method": method,
                        "stabilise": stabilise,
                        "stabilised": flow.report.stabilised,
                        "flux": max(map(flow.flux, flow.boundaries)) / flux,
                        "steps": flow.report.iterations,
                        "estimate": flow.error_estimate,
                    }


def draw(rows: list[Row]) -> Figure:
    """A panel of flux errors for each case, and one of the iterations of all."""
    names = list(dict.fromkeys(column(rows, "case")))
    figure = new_figure(12, 5.4)
    *errors, iterations = figure.subplots(2, 5, sharex=True).ravel()
    for name, ax in zip(names, errors, strict=False):
        for method in ("mcs", "hdg"):
            for stabilise, style, note in [("auto", "o-", ""), (False, "x:", ", no penalties")]:
                line = select(rows, case=name, method=method, stabilise=stabilise)
                look = {"color": study.COLOURS[method], "label": study.NAMES[method] + note}
                aspects = column(line, "aspect")
                ax.loglog(aspects, [abs(row["flux"] - 1) for row in line], style, ms=4, **look)
                if stabilise:
                    iterations.semilogx(aspects, column(line, "steps"), lw=0.8, **look)
        ax.axhline(0.05, color="0.6", linewidth=0.8)
        ax.set(title=name, ylim=(1e-5, 5e3))
    for ax in errors[::5]:
        ax.set_ylabel("relative error of the flux")
    iterations.set(title="iterations in all cases", ylim=(0, None))
    figure.supxlabel("aspect ratio", fontsize="medium")
    figure.legend(*errors[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main(argv: list[str] | None = None) -> list[Row]:
    return study.run("stretched", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
