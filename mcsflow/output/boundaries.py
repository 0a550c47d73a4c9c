"""A picture of a mesh's boundaries, coloured and labelled, from several sides."""

from pathlib import Path

import numpy as np
from firedrake import MeshGeometry
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from mcsflow.common.parallel import on_root
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.surfaces import Surface, surfaces_of
from mcsflow.output.figures import new_figure, save_figure

# Every plane faces one of the four outside views. The inside views show what these cannot.
_VIEWS = (
    ((1, 1, 1), "outside"),
    ((-1, -1, 1), "outside"),
    ((1, 1, 1), "inside"),
    ((1, -1, -1), "outside"),
    ((-1, 1, -1), "outside"),
    ((-1, -1, 1), "inside"),
)
_SKEW = np.array([1.0, 0.8, 0.6])  # so that a cube's edges do not hide each other
_PALETTE = np.delete(np.reshape(colormaps["tab20"](np.arange(20))[:, :3], (10, 2, 3)), 7, axis=0)
_COLOURS = _PALETTE.transpose(1, 0, 2).reshape(-1, 3)
_GREY = (0.7, 0.7, 0.7)
_MOST_LABELS = 60  # More would hide the picture.
# A view scales the mesh to the width 1 about the origin. The margin holds the labels and the axes.
_LIMITS = (-0.68, 0.68)
_AXES_ORIGIN = (-0.58, -0.58)
_LABEL_DISTANCE = 0.11  # from the point that it names
_LABEL_SIZE = (0.3, 0.1)  # the width and height that a label keeps free of others


def draw_boundaries(mesh: MeshGeometry, path: Path) -> None:
    """Save the picture of the mesh's boundaries. Collective."""
    surfaces = surfaces_of(mesh)
    names = names_of(mesh).boundaries
    on_root(mesh.comm, lambda: save_figure(boundary_figure(surfaces, names), path))


def boundary_figure(surfaces: dict[int | str, Surface], names: dict[str, int]) -> Figure:
    """Return a figure with six views of the surfaces, and a legend of their tags and names."""
    figure = new_figure(12, 8)
    if not surfaces:
        figure.text(0.5, 0.5, "The mesh has no boundary.", ha="center")
        return figure
    labels = [" ".join([str(tag), *(n for n in names if names[n] == tag)]) for tag in surfaces]
    labels = [label.replace("$", r"\$") for label in labels]
    colours = np.array(
        [
            _GREY if isinstance(tag, str) else _COLOURS[i % len(_COLOURS)]
            for i, tag in enumerate(surfaces)
        ]
    )
    whole, owner = _joined(list(surfaces.values()))
    for ax, (signs, side) in zip(figure.subplots(2, 3).flat, _VIEWS, strict=True):
        frame = _frame(_SKEW * signs)
        _draw(ax, whole, owner, frame, side == "inside", labels, colours)
        _draw_axes(ax, frame)
        towards = " ".join(
            ("−" if sign < 0 else "+") + axis for sign, axis in zip(signs, "xyz", strict=True)
        )
        note = ", near side removed" if side == "inside" else ""
        ax.set_title(f"from {towards}{note}", fontsize=10)
    keys = [Patch(color=c, label=label) for c, label in zip(colours, labels, strict=True)]
    figure.legend(handles=keys[:_MOST_LABELS], loc="outside lower center", ncols=8, frameon=False)
    return figure


def _joined(surfaces: list[Surface]) -> tuple[Surface, np.ndarray]:
    """Return all triangles, each once, and the index of the smallest surface that holds each."""
    order = np.argsort([surface.areas.sum() for surface in surfaces], kind="stable")
    corners = np.concatenate([surfaces[i].corners for i in order])
    vectors = np.concatenate([surfaces[i].vectors for i in order])
    owner = order.repeat([len(surfaces[i].areas) for i in order])
    first = np.unique(corners.reshape(-1, 9), axis=0, return_index=True)[1]
    return Surface(corners[first], vectors[first]), owner[first]


def _frame(eye: np.ndarray) -> np.ndarray:
    """Return a view's unit vectors as columns: to the right, upwards, and towards the viewer."""
    right = np.cross([0, 0, 1], eye)
    axes = np.column_stack([right, np.cross(eye, right), eye])
    return axes / np.linalg.norm(axes, axis=0)


def _draw(
    ax: Axes,
    whole: Surface,
    owner: np.ndarray,
    frame: np.ndarray,
    inside: bool,
    labels: list[str],
    colours: np.ndarray,
) -> None:
    """Paint the triangles that face the viewer, from the back to the front."""
    corners = (whole.corners - whole.centre) @ frame
    low = corners.min(axis=(0, 1))
    high = corners.max(axis=(0, 1))
    corners = (corners - (low + high) / 2) / (high - low)[:2].max()
    facing = whole.vectors @ frame[:, 2] / whole.areas * (-1 if inside else 1)
    shown = np.flatnonzero(facing > 1e-6)
    shown = shown[np.argsort(corners[shown, :, 2].sum(axis=1))]
    corners = corners[shown]
    owner = owner[shown]
    facing = facing[shown]
    shades = colours[owner] * (0.55 + 0.45 * facing[:, None])
    triangles = PolyCollection(list(corners[..., :2]), fc=shades, ec=0.85 * shades, lw=0.2)
    ax.add_collection(triangles).set_rasterized(True)
    ax.set(xlim=_LIMITS, ylim=_LIMITS, aspect="equal")
    ax.set_axis_off()

    taken = [np.array(_AXES_ORIGIN)]
    for i in np.unique(owner[owner < _MOST_LABELS]):
        if (spot := _visible_spot(corners, np.flatnonzero(owner == i))) is not None:
            taken.append(_free_place(spot, np.array(taken)))
            box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colours[i], "lw": 1.5}
            line = {"arrowstyle": "-", "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
            start = tuple(spot)
            end = tuple(taken[-1])
            side = "left" if end[0] > start[0] else "right"
            ax.annotate(labels[i], start, end, ha=side, bbox=box, arrowprops=line)
            ax.plot(*spot, "k.", markersize=4)


def _visible_spot(corners: np.ndarray, own: np.ndarray) -> np.ndarray | None:
    """Return a point near the middle of the triangles `own` that no other triangle hides."""
    centres = corners[own].mean(axis=1)
    by_distance = np.argsort(np.linalg.norm(centres - centres.mean(axis=0), axis=1))
    for centre in centres[by_distance[:: 1 + len(own) // 20]]:
        x, y, z = (corners - centre).transpose(2, 0, 1)
        weights = np.cross(x, y)
        weights = weights / weights.sum(axis=1, keepdims=True)
        if not ((weights >= 0).all(axis=1) & ((weights * z).sum(axis=1) > 1e-9)).any():
            return centre[:2]
    return None


def _free_place(spot: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return a place for a label beside its spot, outwards if other labels leave room there."""
    angles = np.arctan2(spot[1], spot[0]) + np.radians([0, 45, -45, 90, -90, 135, -135, 180])
    places = spot + _LABEL_DISTANCE * np.column_stack([np.cos(angles), np.sin(angles)])
    room = (abs(places[:, None] - taken) / _LABEL_SIZE).max(axis=2).min(axis=1)
    return places[room.clip(max=1).argmax()]


def _draw_axes(ax: Axes, frame: np.ndarray) -> None:
    origin = np.array(_AXES_ORIGIN)
    for name, direction in zip("xyz", frame[:, :2], strict=True):
        ax.plot(*np.transpose([origin, origin + 0.08 * direction]), "k", linewidth=0.8)
        x, y = origin + 0.115 * direction
        ax.text(x, y, name, ha="center", va="center", fontsize=8)
