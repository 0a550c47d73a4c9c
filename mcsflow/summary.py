"""A flow in a few lines, for the terminal and for notebooks. Nothing here communicates."""

import html
from typing import TYPE_CHECKING

from mcsflow.meshes.tags import names_of

if TYPE_CHECKING:
    from mcsflow.flow import Flow

_HEADING = ("Boundary", "Name", "Area", "Flux", "Mean pressure", "Force x", "Force y", "Force z")
_SIGNS = "Flux is outward. Force is that of the fluid on the boundary."


def as_text(flow: "Flow") -> str:
    rows = [_HEADING, *_boundaries(flow)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{'<' if i < 2 else '>'}{width}}}" for i, width in enumerate(widths))
    return "\n".join([*_overview(flow), "", *(layout.format(*row) for row in rows), "", _SIGNS])


def as_html(flow: "Flow") -> str:
    rows = ["".join(f"<th>{title}</th>" for title in _HEADING)]
    for row in _boundaries(flow):
        tag, name, *numbers = map(html.escape, row)
        # MathJax leaves the dollar signs in a <code> element alone.
        cells = [tag, name and f"<code>{name}</code>", *numbers]
        rows.append("".join(f"<td>{cell}</td>" for cell in cells))
    overview = "<br/>".join(map(html.escape, _overview(flow)))
    table = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<div><p>{overview}</p><table>{table}</table><p>{_SIGNS}</p></div>"


def _overview(flow: "Flow") -> list[str]:
    report = flow.report
    return [
        f"Stokes flow by {report.method.upper()}: {_count(report.cells, 'cell')}, "
        f"{_count(report.unknowns, 'unknown')}",
        f"Solver: {report.solver}, {_count(report.iterations, 'step')}, {report.seconds:.2f} s "
        f"on {_count(report.ranks, 'rank')}",
        f"Dissipation: {flow.dissipation:.6g}",
    ]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _boundaries(flow: "Flow") -> list[tuple[str, ...]]:
    names = names_of(flow.mesh).boundaries
    rows = []
    for tag in flow.boundaries:
        known_as = [n if n.isprintable() else repr(n) for n in names if names[n] == tag]
        numbers = (flow.area(tag), flow.flux(tag), flow.mean_pressure(tag), *flow.force(tag))
        rows.append((str(tag), ", ".join(known_as), *(f"{x + 0.0:.6g}" for x in numbers)))
    return rows
