"""A picture of a flow on a slice: one field in colours, and streamlines."""

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root
from mcsflow.output import figures
from mcsflow.output.choices import Choices
from mcsflow.output.scales import Scale
from mcsflow.output.slices import MidSurface, Slice, chosen_slice
from mcsflow.output.views import coordinate

_STYLES = {  # the label of the colour bar, the colours, and the streamlines' colour
    "velocity": ("speed", "viridis", "white"),
    "mean_velocity": ("|mean velocity|", "viridis", "white"),
    "pressure": ("pressure", "coolwarm", "0.15"),
    "vorticity": ("|vorticity|", "plasma", "white"),
    "stress": ("|viscous stress|", "plasma", "white"),
    "viscosity": ("viscosity", "cividis", "white"),
    "error_indicator": ("error indicator", "magma", "white"),
}
_OF_SCALAR = ("RdYlBu_r", "0.15")
# Motion in the plane below this share of the speed gets no streamlines: they would show its noise.
_FAINT = 0.05
# Streamlines are denser where the fluid fills little of the picture, up to this factor.
_MOST_DENSITY = 3


def plot(
    function: fd.Function,
    field: str,
    motion: fd.Function,
    walls: fd.Function,
    when: str,
    choices: Choices,
) -> Figure:
    """Draw `function`, which is called `field`, with the streamlines of the velocity `motion`.

    `walls` marks the facets of the wall, and `when` gives the field's time in words, if it has one.
    Every rank draws the whole picture, and rank 0 saves it.
    """
    cut = chosen_slice(motion, walls, choices)
    velocity, inside = cut.sample(motion)
    values = velocity if function is motion else cut.sample(function)[0]
    if not inside.any():
        raise InputError(
            "The picture has no fluid in it: move the plane further in, or zoom in on a point of "
            "the fluid, with through."
        )
    if function.ufl_shape:
        values = np.linalg.norm(values.reshape(*inside.shape, -1), axis=2)
    shown = values[inside]
    span = (shown.min(), shown.max())
    scale = Scale.of(shown, np.ones_like(shown), span, choices.limits, bool(choices.log))

    if (ax := choices.ax) is None:
        width = min(8.5, 4.5 * max(cut.aspect, cut.aspect**0.5))
        ax = figures.new_figure(width + 2, width / cut.aspect + 1).add_subplot()
    label, colours, line_colour = _STYLES.get(field, (field.replace("$", r"\$"), *_OF_SCALAR))
    pixels = np.ma.array(scale.drawable(values), mask=~inside)
    image = ax.imshow(pixels, colours, scale.norm, origin="lower", extent=cut.extent)
    scale.add_bar(ax.figure, image, ax=ax, label=label, aspect=20 / max(1, cut.aspect / 2.5))
    if choices.streamlines:
        _draw_streamlines(ax, cut, velocity @ cut.view.frame.T, inside, line_colour)
    if not inside.all():
        ax.contour(cut.s, cut.t, inside, [0.5], colors="0.15", linewidths=0.7)
    _label(ax, cut, when)
    figure = ax.get_figure(root=True)
    assert figure is not None
    if path := choices.path:
        on_root(cut.mesh.comm, lambda: figures.save_figure(figure, path))
    return figure


def _draw_streamlines(
    ax: Axes, cut: Slice, velocity: np.ndarray, inside: np.ndarray, colour: str
) -> None:
    """Draw the streamlines of the velocity's projection on the plane."""
    size = np.linalg.norm(velocity)
    if np.linalg.norm(velocity[..., :2]) <= _FAINT * size:
        return
    u, v = (np.ma.array(velocity[..., i] / size, mask=~inside) for i in range(2))
    crowding = min(inside.mean() ** -0.5, _MOST_DENSITY)
    density = (crowding * cut.aspect**0.4, crowding * cut.aspect**-0.4)
    ax.streamplot(cut.s, cut.t, u, v, density=density, color=colour, linewidth=0.6, arrowsize=0.7)


def _label(ax: Axes, cut: Slice, when: str) -> None:
    left, right, bottom, top = cut.extent
    s, t, n = map(coordinate, cut.view.frame)
    stretch = (right - left) / (top - bottom) / cut.aspect
    scale = "" if np.isclose(stretch, 1) else " (not to scale)"
    height = cut.view.height if abs(cut.view.height) > 1e-9 * (right - left) else 0
    where = "mid-surface" if isinstance(cut, MidSurface) else f"{n} = {height:.4g}"
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect=stretch, xlabel=s, ylabel=t)
    ax.set_title(", ".join(filter(None, (where, when))) + scale)
    ax.locator_params(axis="x", nbins="auto" if cut.aspect > 0.6 else 3)
    ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)
