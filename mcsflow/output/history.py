"""Each boundary's flux, pressure and force against time: as arrays, as CSV and as a plot."""

import csv
import io
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, replacing, writable
from mcsflow.common.parallel import on_root
from mcsflow.output.records import BoundaryIntegrals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDINGS = (".csv",)
_QUANTITIES = ("flux", "mean pressure", "force x", "force y", "force z")
_HEADING = re.compile(rb'(\xef\xbb\xbf)?"?time"?(,"?flux of |\r?\n)')  # of a table of totals
_PREVIEW_BYTES = 2**16  # enough to get past the comments at the top of any other table


def checked_target(path: FilePath) -> Path:
    """Return the path of a table that can be written, and would replace no other's numbers."""
    target = writable(path, ENDINGS)
    if os.access(target, os.R_OK):
        with target.open("rb") as file:
            start = file.read(_PREVIEW_BYTES)
        if re.search(rb"\d", start) and not _HEADING.match(start):
            raise InputError(
                f"{target} holds other numbers than a run's totals, such as the rates of an "
                "inflow: choose another name, or remove the file."
            )
    return target


def row_of(time: float, pieces: Sequence[BoundaryIntegrals], scalars: Sequence[str]) -> np.ndarray:
    """Return the time, each piece's flux, integral of the pressure and force, and the scalars'.

    Those come last, with a flux for each piece, scalar after scalar.
    """
    of_flow = (x for p in pieces for x in (p.flux, p.pressure, *p.force))
    return np.array([time, *of_flow, *(p.carried[name] for name in scalars for p in pieces)])


def with_columns(rows: np.ndarray, old: Sequence[str], new: Sequence[str]) -> np.ndarray:
    """Return the rows for other scalars. One that they lack gets NaN."""
    pieces = (rows.shape[1] - 1) // (len(_QUANTITIES) + len(old))
    ends = 1 + pieces * (len(_QUANTITIES) + np.arange(len(old)))
    of_flow, *of_scalars = np.split(rows, ends, axis=1)
    known = dict(zip(old, of_scalars, strict=True))
    return np.hstack([of_flow, *(known.get(n, np.full((len(rows), pieces), np.nan)) for n in new)])


def require_scalar(name: Any, known: Sequence[str]) -> None:
    if not isinstance(name, str) or name not in known:
        cure = f"use one of {', '.join(map(repr, known))}" if known else "give it in scalars="
        raise InputError(f"The flow has no scalar {name!r}: {cure}.")


class History:
    """The boundary integrals of a run after each time step.

    A boundary is given as for `Flow.flux`.
    """

    def __init__(
        self,
        rows: np.ndarray,
        pieces: Sequence[BoundaryIntegrals],
        scalars: Sequence[str],
        on: Callable[[Any], list[BoundaryIntegrals]],
        labels: Mapping[int | str, str],
        comm: MPI.Comm,
    ) -> None:
        self.times = rows[:, 0]
        of_flow, of_scalars = np.split(rows[:, 1:], [len(pieces) * len(_QUANTITIES)], axis=1)
        of_flow = of_flow.reshape(len(rows), len(pieces), len(_QUANTITIES))
        of_scalars = of_scalars.reshape(len(rows), len(scalars), len(pieces)).swapaxes(1, 2)
        self._values = np.concatenate([of_flow, of_scalars], axis=2)
        self._scalars = list(scalars)
        self._pieces = pieces
        self._on = on
        self._labels = labels
        self._comm = comm

    def _totals(self, boundary: Any) -> np.ndarray:
        chosen = self._on(boundary)
        totals = self._values[:, [self._pieces.index(piece) for piece in chosen]].sum(axis=1)
        totals[:, 1] /= sum(piece.area for piece in chosen)
        return totals

    def flux(self, boundary: Any, scalar: str | None = None) -> np.ndarray:
        """Return the outward flux ∫ u·n, or that of a scalar, at each of the `times`."""
        if scalar is None:
            return self._totals(boundary)[:, 0]
        require_scalar(scalar, self._scalars)
        return self._totals(boundary)[:, len(_QUANTITIES) + self._scalars.index(scalar)]

    def mean_pressure(self, boundary: Any) -> np.ndarray:
        """Return the mean pressure on the boundary at each of the `times`."""
        return self._totals(boundary)[:, 1]

    def force(self, boundary: Any) -> np.ndarray:
        """Return the force of the fluid on the boundary, with a row for each of the `times`."""
        return self._totals(boundary)[:, 2:5]

    def write(self, path: FilePath) -> None:
        """Write a .csv file, with a row for each time. Collective."""
        on_root(self._comm, lambda: self._write(checked_target(path)))

    def _write(self, path: Path) -> None:
        """Write the table, with headings such as "flux of inlet".

        The name comes last, so that no spreadsheet takes a heading for a number or a formula.
        """
        text = io.StringIO()
        table = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        quantities = (*_QUANTITIES, *(f"flux of {name} out" for name in self._scalars))
        table.writerow(
            ["time", *(f"{q} of {n}" for n in self._labels.values() for q in quantities)]
        )
        table.writerows(np.column_stack([self.times, *map(self._totals, self._labels)]).tolist())
        encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
        with replacing(path) as file:
            file.write(text.getvalue().encode(encoding, "replace"))

    def plot(self, path: FilePath | None = None) -> "Figure":
        """Draw the totals, save them if there is a `path`, and return the figure. Collective."""
        from mcsflow.output import figures  # which loads matplotlib

        quantities = (*_QUANTITIES, *(f"flux of\n{name}" for name in self._scalars))
        figure = figures.new_figure(8, 1.8 * len(quantities))
        axes = figure.subplots(len(quantities), sharex=True)
        for tag, label in self._labels.items():
            for ax, values in zip(axes, self._totals(tag).T, strict=True):
                ax.plot(self.times, values, label=" " + label.replace("$", r"\$"))
        for ax, quantity in zip(axes, quantities, strict=True):
            ax.set_ylabel(quantity.replace("flux", "outward flux", 1).replace("$", r"\$"))
            ax.grid(alpha=0.3)
        axes[-1].set_xlabel("time")
        if self._labels:
            lines = axes[0].get_lines()
            figure.legend(handles=lines, loc="outside upper center", ncols=6, frameon=False)
        if path is not None:
            on_root(
                self._comm, lambda: figures.save_figure(figure, writable(path, figures.ENDINGS))
            )
        return figure
