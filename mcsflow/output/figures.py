"""Matplotlib figures that need neither pyplot nor a display."""

import io
from pathlib import Path

from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mcsflow.common.files import replacing

ENDINGS = (".png", ".pdf", ".svg", ".jpg")


class Picture(Figure):
    """A Figure that a notebook shows as a cell's value, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", bbox_inches="tight")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    figure = Picture(figsize=(width, height), layout="compressed")
    FigureCanvasAgg(figure)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as file, rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight")
