"""A shaded map of a value on the wall, seen from two opposite sides."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root
from mcsflow.meshes.creases import area_vectors
from mcsflow.meshes.topology import Topology
from mcsflow.output import figures, views
from mcsflow.output.choices import Choices
from mcsflow.output.scales import Scale, quantile
from mcsflow.output.wall import gather_wall

_STYLES = {  # the label of the colour bar, and the colours
    "wall_shear": ("|wall shear stress|", "plasma"),
    "mean_wall_shear": ("time average of |wall shear stress|", "plasma"),
    "oscillatory_index": ("oscillatory shear index", "viridis"),
    "relative_residence_time": ("relative residence time", "viridis"),
}
# The colour scale ends above this share of the area, so that peaks at corners do not use it up.
_TOP_QUANTILE = 0.99
# The default scale is logarithmic if half of the area would be in this share of a linear one.
_CROWDED = 0.25
_NOISE = 1e-6  # Below this share of the scale a value is zero, as the shear on a plane of symmetry.
_LIGHT = np.array([-2, 3, 9]) / np.sqrt(94)  # a unit vector, from the viewer's upper left
_AMBIENT = 0.6  # the brightness of a facet that the light grazes
_MARGIN = 0.03  # of the picture's longer side, round the whole wall


def plot(
    function: fd.Function, field: str, marker: fd.Function, when: str, choices: Choices
) -> Figure:
    """Draw `function`, which is called `field`, on the marked facets, from two opposite sides.

    `when` gives its time in words, if it has one. With given axes, only the first side is drawn.
    """
    mesh = marker.function_space().mesh()
    wall = mesh.comm.bcast(gather_wall(marker, {field: function}))
    if not len(wall.corners):
        raise InputError("The flow has no wall, so there is nothing to draw: choose another field.")
    shown, frame, (low, high) = _framed(wall.corners, Topology(mesh).box, choices)
    corners = wall.corners[shown] @ frame.T
    values = np.linalg.norm(wall.fields[field][shown].reshape(len(corners), -1), axis=1)
    scale = _scale(field, values, np.linalg.norm(area_vectors(corners), axis=1), choices)

    axes: Any = [choices.ax] if choices.ax else _two_axes(*(high - low)[:2])
    label, colours = _STYLES[field]
    palette = ScalarMappable(scale.norm, colours)
    first = -1 if choices.normal is not None and choices.normal @ frame[2] < 0 else 1
    for side, ax in zip((first, -first), axes, strict=False):
        _draw(ax, corners, palette.to_rgba(scale.drawable(values))[:, :3], side)
        s, t, n = map(views.coordinate, (*frame[:2], side * frame[2]))
        title = ", ".join(filter(None, (f"seen from {n}", when)))
        ax.set(xlim=(low[0], high[0])[::side], ylim=(low[1], high[1]), aspect="equal")
        ax.set(xlabel=s, ylabel=t, title=title)
        ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    figure = axes[0].get_figure(root=True)
    scale.add_bar(figure, palette, ax=axes, label=label)
    if path := choices.path:
        on_root(mesh.comm, lambda: figures.save_figure(figure, path))
    return figure


def _framed(
    corners: np.ndarray, box: tuple[np.ndarray, np.ndarray], choices: Choices
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Return the triangles to draw, the view's frame, and the picture's box along its axes.

    By default bodies are drawn alone, since the outer walls would hide them. For the same reason a
    zoom shows a cube, and leaves out what lies before or behind it.
    """
    shown = np.arange(len(corners))
    through = choices.through
    if through is None:
        bodies = views.bodies_in(corners, box)
        through = bodies.centre if bodies else views.middle_of(box)
        if bodies and choices.zoom is None:
            shown = bodies.triangles
    frame = views.viewer_frame(corners[shown], choices.normal)
    x = corners[shown] @ frame.T
    low, high = x.min(axis=(0, 1)), x.max(axis=(0, 1))
    margin = _MARGIN * (high - low).max()
    low, high = views.View(frame, through, choices.zoom).window(low - margin, high + margin)
    shown = shown[((x.max(axis=1) >= low) & (x.min(axis=1) <= high)).all(axis=1)]
    if not len(shown):
        raise InputError("The picture has no wall in it: zoom in on a point of it, with through.")
    return shown, frame, (low, high)


def _scale(field: str, values: np.ndarray, areas: np.ndarray, choices: Choices) -> Scale:
    if field == "oscillatory_index":
        return Scale.of(values, areas, (0, 0.5), choices.limits, bool(choices.log))
    finite = np.where(np.isfinite(values), values, 0)
    top = quantile(finite, areas, _TOP_QUANTILE) or finite.max()
    log = choices.log
    if log is None and choices.limits == (None, None) and top:
        real = values > _NOISE * top
        log = quantile(values[real], areas[real], 0.5) < _CROWDED * top
    return Scale.of(values, areas, (0, top), choices.limits, bool(log))


def _two_axes(width: float, height: float) -> Any:
    """Return axes for both sides: above each other for a long wall, and else side by side."""
    shape = np.clip(height / width, 0.12, 2)
    if shape < 0.5:
        return figures.new_figure(8, 12.5 * shape + 1.5).subplots(2, 1)
    width = min(4, 6 / shape)
    return figures.new_figure(2 * width + 2, width * shape + 1).subplots(1, 2)


def _draw(ax: Axes, corners: np.ndarray, colours: np.ndarray, side: int) -> None:
    """Paint the triangles from the back to the front, each as bright as the light falls on it."""
    normals = area_vectors(corners) * (side, 1, side)
    normals *= (np.copysign(1, normals[:, 2]) / np.linalg.norm(normals, axis=1))[:, None]
    brightness = _AMBIENT + (1 - _AMBIENT) * np.clip(normals @ _LIGHT, 0, 1)
    order = np.argsort(side * corners[..., 2].sum(axis=1))
    shades = (colours * brightness[:, None])[order]
    triangles = PolyCollection(list(corners[order, :, :2]), fc=shades, ec=shades, lw=0.3)
    ax.add_collection(triangles).set_rasterized(True)
