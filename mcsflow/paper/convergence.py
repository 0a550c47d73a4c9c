"""The convergence plot: our errors, the paper's, and the slopes that theory predicts."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from mcsflow.output.figures import new_figure
from mcsflow.paper.example import published
from mcsflow.paper.rows import NORMS, Row, by_method

_TITLES = {
    "strain": r"strain, $\Vert\varepsilon(u - u_h)\Vert$",
    "velocity": r"velocity, $\Vert u - u_h\Vert$",
    "vorticity": r"vorticity, $\Vert\omega - \omega_h\Vert$",
    "pressure": r"pressure, $\Vert p - p_h\Vert$",
    "stress": r"stress, $\Vert\sigma - \sigma_h\Vert$",
}
_STYLES = {"hdg": ("#0072b2", "s", "-"), "mcs": ("#d55e00", "o", "--")}  # colour, marker, line


def convergence_plot(rows: Iterable[Row]) -> Figure:
    """Return a figure with a panel for each error norm, against the number of cells."""
    groups = by_method(rows)
    norms = [norm for norm in NORMS if any(norm in g[0]["errors"] for g in groups.values())]
    figure = new_figure(9, 5.6)
    panels = figure.subplots(2, 3).ravel()
    for ax, norm in zip(panels, norms, strict=False):
        _draw(ax, norm, {m: group for m, group in groups.items() if norm in group[0]["errors"]})
    for ax in panels[len(norms) :]:
        ax.set_axis_off()
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    return figure


def _draw(ax: Axes, norm: str, groups: dict[str, list[Row]]) -> None:
    for method, rows in groups.items():
        colour, marker, line = _STYLES[method]
        cells = [row["cells"] for row in rows]
        name = method.upper()
        ours = [row["errors"][norm] for row in rows]
        theirs = [published(method, row["level"])[norm] for row in rows]
        ax.loglog(
            cells, ours, marker + line, color=colour, ms=3.5, lw=1.2, label=f"{name}, mcsflow"
        )
        ax.loglog(cells, theirs, marker, color=colour, ms=8, mfc="none", label=f"{name}, paper")
    points = sorted((row["cells"], row["errors"][norm]) for g in groups.values() for row in g)
    ticks = sorted({cells for cells, _ in points})
    if len(ticks) > 1:
        _draw_slope(ax, np.array(points), order=2 if norm == "velocity" else 1)
    ax.set_xticks(ticks, [f"{cells:,}" for cells in ticks], rotation=30 if len(ticks) > 4 else 0)
    ax.xaxis.set_minor_locator(NullLocator())
    low, high = ax.get_ylim()
    if high < 30 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(lambda value, _: _power_of_ten(value))
        ax.set_ylim(min(low, high / 3), max(high, 1.5 * low))
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set(title=_TITLES[norm], xlabel="cells")
    ax.grid(color="0.9", linewidth=0.6)


def _draw_slope(ax: Axes, points: np.ndarray, order: int) -> None:
    """Draw the line error ∝ h^order, with h ∝ cells^(−1/3), just below the finest levels."""
    cells, errors = points[points[:, 0] >= np.unique(points[:, 0])[-3:][0]].T
    ends = cells[[0, -1]]
    line = 0.75 * min(errors * cells ** (order / 3)) * ends ** (-order / 3)
    ax.loglog(ends, line, ":", color="0.3", lw=1.2, label="predicted order")
    middle = (np.sqrt(ends.prod()), np.sqrt(line.prod()))
    text = "$h$" if order == 1 else f"$h^{order}$"
    ax.annotate(text, middle, (-3, -3), textcoords="offset points", ha="right", va="top")


def _power_of_ten(value: float) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    factor = "" if digit == "1" else rf"{digit}\times"
    return f"${factor}10^{{{int(exponent)}}}$"
