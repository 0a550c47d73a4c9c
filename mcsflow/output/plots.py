"""A picture of a flow on a plane: one field in colours, and streamlines."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, writable
from mcsflow.common.parallel import on_root, refuse
from mcsflow.output import figures
from mcsflow.output.slices import AXES, Plane, Slice, choose_plane

_STYLES = {  # the label of the colour bar, the colours, and the streamlines' colour
    "velocity": ("speed", "viridis", "white"),
    "pressure": ("pressure", "coolwarm", "0.15"),
    "vorticity": ("|vorticity|", "plasma", "white"),
    "stress": ("|viscous stress|", "plasma", "white"),
    "viscosity": ("viscosity", "cividis", "white"),
    "error_indicator": ("error indicator", "magma", "white"),
}
# Motion in the plane below this share of the speed gets no streamlines: they would show its noise.
_FAINT = 0.05
# A field that varies by under this share is constant, and its round-off must not fill the scale.
_CONSTANT = 1e-6


def plot(
    function: fd.Function,
    field: str,
    motion: fd.Function,
    normal: Any,
    through: Any,
    streamlines: bool,
    path: FilePath | None,
    ax: Axes | None,
) -> Figure:
    """Draw `function`, which is called `field`, with the streamlines of the velocity `motion`.

    Every rank draws the whole picture, and rank 0 saves it.
    """
    mesh = function.function_space().mesh()
    comm = mesh.comm
    refuse(comm, None if isinstance(ax, Axes | None) else "ax must be one matplotlib Axes.")
    target = comm.bcast(
        on_root(comm, lambda: None if path is None else writable(path, figures.ENDINGS))
    )
    plane = choose_plane(motion, normal, through)
    cut = Slice(mesh, plane)
    velocity, inside = cut.sample(motion)
    values = velocity if function is motion else cut.sample(function)[0]
    if not inside.any():
        raise InputError("The plane only grazes the mesh: move it further in.")
    if function.ufl_shape:
        values = np.linalg.norm(values.reshape(*inside.shape, -1), axis=2)

    if ax is None:
        width = min(8.5, 4.5 * cut.aspect)
        ax = figures.new_figure(width + 2, width / cut.aspect + 1).add_subplot()
    label, colours, line_colour = _STYLES[field]
    _draw_colours(ax, cut, np.ma.array(values, mask=~inside), label, colours)
    if streamlines:
        _draw_streamlines(ax, cut, velocity @ plane.frame.T, inside, line_colour)
    _label(ax, cut, plane)
    figure = ax.get_figure(root=True)
    assert figure is not None
    if target:
        on_root(comm, lambda: figures.save_figure(figure, target))
    return figure


def _draw_colours(ax: Axes, cut: Slice, values: np.ndarray, label: str, colours: str) -> None:
    low = values.min()
    high = values.max()
    if high - low <= _CONSTANT * abs(high):
        low = low - abs(low) / 10 if high else 0
        high = high + abs(high) / 10 if high else 1
    image = ax.imshow(values, colours, vmin=low, vmax=high, origin="lower", extent=cut.extent)
    bar = ax.figure.colorbar(image, ax=ax, label=label, aspect=20 / max(1, cut.aspect / 2.5))
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
    bar.ax.yaxis.set_offset_position("left")


def _draw_streamlines(
    ax: Axes, cut: Slice, velocity: np.ndarray, inside: np.ndarray, colour: str
) -> None:
    """Draw the streamlines of the velocity's projection on the plane."""
    size = np.linalg.norm(velocity)
    if np.linalg.norm(velocity[..., :2]) <= _FAINT * size:
        return
    u, v = (np.ma.array(velocity[..., i] / size, mask=~inside) for i in range(2))
    density = (cut.aspect**0.4, cut.aspect**-0.4)
    ax.streamplot(cut.s, cut.t, u, v, density=density, color=colour, linewidth=0.6, arrowsize=0.7)


def _label(ax: Axes, cut: Slice, plane: Plane) -> None:
    left, right, bottom, top = cut.extent
    s, t, n = map(coordinate, plane.frame)
    stretch = (right - left) / (top - bottom) / cut.aspect
    scale = "" if np.isclose(stretch, 1) else " (not to scale)"
    height = plane.height if abs(plane.height) > 1e-9 * (right - left) else 0
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect=stretch, xlabel=s, ylabel=t)
    ax.set_title(f"{n} = {height:.4g}{scale}")
    ax.locator_params(axis="x", nbins="auto" if cut.aspect > 0.6 else 3)
    ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)


def coordinate(direction: np.ndarray) -> str:
    """Return the coordinate along a unit vector, as in "x" or "0.6 x − 0.8 y"."""
    terms = [
        {1: axis, -1: f"-{axis}"}.get(weight, f"{weight:.3g} {axis}")
        for weight, axis in zip(direction.round(3), AXES, strict=True)
        if weight
    ]
    return " + ".join(terms).replace("+ -", "− ").replace("-", "−")
