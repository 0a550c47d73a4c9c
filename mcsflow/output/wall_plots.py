"""A map of a value on the wall, seen from two opposite sides."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mcsflow.common.coefficients import three_numbers
from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, writable
from mcsflow.common.parallel import on_root, refuse
from mcsflow.output import figures
from mcsflow.output.plots import coordinate
from mcsflow.output.slices import AXES
from mcsflow.output.wall import gather_wall

_STYLES = {  # the label of the colour bar, and the colours
    "wall_shear": ("|wall shear stress|", "plasma"),
    "mean_wall_shear": ("time average of |wall shear stress|", "plasma"),
    "oscillatory_index": ("oscillatory shear index", "viridis"),
}
# The colour scale ends at this quantile, so that the peaks at sharp corners do not use it up.
_TOP_QUANTILE = 0.995


def plot(
    function: fd.Function,
    field: str,
    marker: fd.Function,
    normal: Any,
    path: FilePath | None,
    ax: Axes | None,
) -> Figure:
    """Draw `function`, which is called `field`, on the marked facets, from two opposite sides.

    With a given `ax`, only the first side is drawn.
    """
    comm = marker.function_space().mesh().comm
    refuse(comm, None if isinstance(ax, Axes | None) else "ax must be one matplotlib Axes.")
    wall = comm.bcast(gather_wall(marker, {field: function}))
    if not len(wall.corners):
        raise InputError("The flow has no wall, so there is nothing to draw: choose another field.")
    values = np.linalg.norm(wall.fields[field].reshape(len(wall.corners), -1), axis=1)
    frame = _frame(wall.corners.reshape(-1, 3), normal)
    corners = wall.corners @ frame.T
    width, height, _ = np.ptp(corners, axis=(0, 1))
    axes: Any = [ax]
    if ax is None:
        shape = np.clip(height / width, 0.12, 1)
        if shape < 0.5:
            axes = figures.new_figure(8, 12.5 * shape + 1.5).subplots(2, 1)
        else:
            axes = figures.new_figure(10, 4 * shape + 1).subplots(1, 2)
    label, colours = _STYLES[field]
    top = 0.5 if field == "oscillatory_index" else np.quantile(values, _TOP_QUANTILE) or 1
    scale = ScalarMappable(Normalize(0, top), colormaps[colours])
    for side, view in zip((1, -1), axes, strict=False):
        _draw(view, corners, scale.to_rgba(values), side)
        names = [coordinate(direction) for direction in (*frame[:2], side * frame[2])]
        view.set(xlabel=names[0], ylabel=names[1], title=f"seen from {names[2]}")
    figure = axes[0].get_figure(root=True)
    figure.colorbar(scale, ax=axes, label=label, extend="max" if values.max() > top else "neither")
    if path is not None:
        on_root(comm, lambda: figures.save_figure(figure, writable(path, figures.ENDINGS)))
    return figure


def _frame(points: np.ndarray, normal: Any) -> np.ndarray:
    """Return the view's unit vectors as rows: to the right, upwards, and towards the viewer.

    By default the view is along the shortest side of the bounding box.
    """
    by_extent = np.eye(3)[np.argsort(-np.ptp(points, axis=0), kind="stable")]
    if isinstance(normal, str) and normal in tuple(AXES):
        normal = np.eye(3)[AXES.index(normal)]
    cure = "'x', 'y', 'z' or a vector that is not zero"
    eye = by_extent[2] if normal is None else three_numbers(normal, "normal", cure)
    if not eye.any():
        raise InputError(f"normal is {normal!r}: give {cure}.")
    eye = eye / np.linalg.norm(eye)
    right = next(axis for axis in by_extent if abs(axis @ eye) < 0.9)
    right = right - (right @ eye) * eye
    right /= np.linalg.norm(right)
    up = np.cross(eye, right)
    flip = -1 if normal is None and up.sum() < 0 else 1
    return np.array([right, flip * up, flip * eye])


def _draw(ax: Axes, corners: np.ndarray, colours: np.ndarray, side: int) -> None:
    """Paint the triangles from the back to the front."""
    order = np.argsort(side * corners[..., 2].sum(axis=1))
    shades = colours[order]
    triangles = PolyCollection(list(corners[order, :, :2]), fc=shades, ec=shades, lw=0.3)
    ax.add_collection(triangles).set_rasterized(True)
    ax.autoscale()
    ax.set_aspect("equal")
    ax.xaxis.set_inverted(side < 0)
    ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)
