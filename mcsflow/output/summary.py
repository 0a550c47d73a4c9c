"""A flow in a few lines, for the terminal and for notebooks. Nothing here communicates."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mcsflow.output.records import Report

_HEADING = ("Boundary", "Name", "Area", "Flux", "Mean pressure", "Force x", "Force y", "Force z")
_SIGNS = "Flux is outward. Force is that of the fluid on the boundary."


@dataclass(frozen=True)
class Summary:
    """`totals` has each boundary's numbers, in the order of the table's heading."""

    report: Report
    dissipation: float
    error_estimate: float
    totals: Mapping[int | str, Sequence[float]]
    names: Mapping[str, int]
    time: float | None = None

    @property
    def _heading(self) -> tuple[str, ...]:
        return (*_HEADING, *(f"Flux of {name}" for name in self.report.scalar_iterations))

    def as_text(self) -> str:
        rows = [self._heading, *self._boundaries()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        layout = "  ".join(f"{{:{'<' if i < 2 else '>'}{width}}}" for i, width in enumerate(widths))
        return "\n".join([*self._overview(), "", *(layout.format(*r) for r in rows), "", _SIGNS])

    def as_html(self) -> str:
        rows = ["".join(f"<th>{html.escape(title)}</th>" for title in self._heading)]
        for row in self._boundaries():
            tag, name, *numbers = map(html.escape, row)
            # MathJax leaves the dollar signs in a <code> element alone.
            cells = [tag, name and f"<code>{name}</code>", *numbers]
            rows.append("".join(f"<td>{cell}</td>" for cell in cells))
        overview = "<br/>".join(map(html.escape, self._overview()))
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<div><p>{overview}</p><table>{table}</table><p>{_SIGNS}</p></div>"

    def _overview(self) -> list[str]:
        report = self.report
        method = "your own method" if report.method == "own" else report.method.upper()
        if report.order > 1:
            method += f" of order {report.order}"
        penalties = ", stabilised for stretched cells" if report.stabilised else ""
        when = "" if self.time is None else f" at the time {self.time:.6g}"
        newton = ""
        if report.newton_steps:
            newton = f" in {_count(report.newton_steps, 'Newton iteration')}"
        lines = [] if report.converged else ["NOT CONVERGED: this iterate is no solution."]
        lines += [
            f"{report.equations} flow{when} by {method}: {_count(report.cells, 'cell')}, "
            f"{_count(report.unknowns, 'unknown')}{penalties}",
            f"Solver: {report.solver}, {_count(report.iterations, 'iteration')}{newton}, "
            f"{report.seconds:.2f} s on {_count(report.ranks, 'rank')}",
            f"Dissipation: {self.dissipation:.6g}",
            f"Estimated error: {100 * self.error_estimate:.3g}% in the energy norm",
        ]
        if counts := report.scalar_iterations.items():
            lines.append(
                "Scalars: " + ", ".join(f"{s} in {_count(n, 'iteration')}" for s, n in counts)
            )
        if report.reynolds is not None:
            basis = f" ({report.reynolds_basis})" if report.reynolds_basis else ""
            lines.append(
                f"Reynolds number: {report.reynolds:.4g}, of the speed {report.speed:.4g} and the "
                f"length {report.length:.4g}{basis}"
            )
        return lines

    def _boundaries(self) -> list[tuple[str, ...]]:
        rows = []
        for tag, numbers in self.totals.items():
            known_as = [
                n if n.isprintable() else repr(n) for n, t in self.names.items() if t == tag
            ]
            rows.append((str(tag), ", ".join(known_as), *(f"{x + 0.0:.6g}" for x in numbers)))
        return rows


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
