"""The velocity error and ‖div u‖ as the viscosity falls, for HDG, MCS and Taylor-Hood.

The paper's example has the same exact velocity and pressure at every viscosity. All three methods
use their default iterative solver, with a relative tolerance of 1e-8.
"""

import argparse
from collections.abc import Iterator, Sequence

import _paths  # noqa: F401
import study
import taylor_hood
from matplotlib.figure import Figure
from study import COLOURS, NAMES, Row, column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure

PANELS = {
    "velocity": r"velocity error, $\Vert u - u_h\Vert$",
    "strain": r"strain error, $\Vert\varepsilon(u - u_h)\Vert$",
    "divergence": r"divergence, $\Vert\mathrm{div}\,u_h\Vert$",
}
LINES = {"hdg": "s-", "mcs": "o--", "taylor-hood": "^-"}


def measure(arguments: argparse.Namespace) -> Iterator[Row]:
    level = 1 if arguments.quick else 2
    stride = 4 if arguments.quick else 1
    mesh = mf.paper.mesh(level)
    for viscosity in (10.0**-power for power in range(0, 9, stride)):
        for method in LINES:
            if method == "taylor-hood":
                errors = taylor_hood.errors(taylor_hood.solve(mesh, viscosity))
            else:
                errors = mf.paper.errors(mf.solve(mf.paper.problem(mesh, viscosity), method))
            case = {"method": method, "level": level, "viscosity": viscosity}
            yield case | {norm: errors[norm] for norm in PANELS}


def draw(rows: list[Row]) -> Figure:
    figure = new_figure(10, 3.3)
    for ax, (norm, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        for method, line in LINES.items():
            group = select(rows, method=method)
            style = {"color": COLOURS[method], "label": NAMES[method], "ms": 4, "lw": 1.2}
            ax.loglog(column(group, "viscosity"), column(group, norm), line, **style)
        ax.set(title=title, xlabel="viscosity")
        ax.invert_xaxis()
        ax.grid(color="0.9", linewidth=0.6)
    figure.axes[0].legend(title=f"level {rows[0]['level']}", frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> list[Row]:
    return study.run("pressure_robustness", study.parser(__doc__).parse_args(argv), measure, draw)


if __name__ == "__main__":
    main()
