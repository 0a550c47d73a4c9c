"""Tags from formats that have no groups: from values on elements, or from sets of nodes."""

import re

import numpy as np

from mcsflow.meshes.facets import distinct, single
from mcsflow.meshes.formats.raw import (
    CORNERS,
    DIMENSION,
    FACE_SHAPES,
    FACES,
    NO_TAG,
    SURFACE,
    VOLUME,
    RawMesh,
    zero_as_none,
)

_LIKELY = re.compile("physical|tag|mark|:ref|:index|entityid|material|region|boundar|domain", re.I)
_NEVER = re.compile("geometrical|dim_tags|ghost|original|global|partition|process|rank", re.I)


def marker_tags(raw: RawMesh, shape: str, values: np.ndarray) -> np.ndarray:
    """Convert markers to tags, and warn of negative markers, which give none."""
    lost = np.unique(values[values < 0]).astype(int)
    if lost.min(initial=0) < NO_TAG and shape in CORNERS:
        raw.warnings.append(
            f"The {shape} markers {', '.join(map(str, lost[::-1][:20]))} are negative, so they "
            "give no tags. Make them positive or, if they come from Salome, load its .med file."
        )
    return _tags(shape, values)


def _tags(shape: str, values: np.ndarray) -> np.ndarray:
    """Convert markers to tags. The marker 0 gives a tag only on cells among positive markers."""
    if values.dtype.kind == "u":  # FEniCS marks "no value" with the largest unsigned integer.
        values = np.where(values == np.iinfo(values.dtype).max, NO_TAG, values.astype(np.int64))
    tags = values.astype(np.int64)
    return tags if DIMENSION[shape] == VOLUME and (tags > 0).any() else zero_as_none(tags)


def best_marker(
    raw: RawMesh, shape: str, arrays: dict[str, np.ndarray]
) -> tuple[str, np.ndarray] | None:
    """Return the name and the tags of the array that looks most like a marker, if any does."""
    markers = {
        name: _tags(shape, values)
        for name, values in arrays.items()
        if _is_integral(values) and not _NEVER.search(name)
    }
    useful = [name for name, tags in markers.items() if (tags >= 0).any()]
    best = (
        [name for name in useful if _LIKELY.search(name)]
        or [name for name in useful if arrays[name].dtype.kind != "f"]
        or useful
        or [name for name in markers if _LIKELY.search(name) or arrays[name].dtype.kind != "f"]
    )
    if useful and len(best) > 1 and shape in CORNERS:
        raw.warnings.append(
            f"Each of the arrays {', '.join(map(repr, best))} could hold the {shape} tags. "
            f"{best[0]!r} is used; to use another, leave the rest out of the file."
        )
    return (best[0], marker_tags(raw, shape, arrays[best[0]].ravel())) if best else None


def add_marked(
    raw: RawMesh, shape: str, nodes: np.ndarray, cell_data: dict[str, np.ndarray]
) -> None:
    """Add elements, tagged by the array in `cell_data` that looks most like a marker."""
    scalars = {name: values for name, values in cell_data.items() if values.size == len(nodes)}
    best = best_marker(raw, shape, scalars)
    raw.add(shape, nodes, best[1] if best else NO_TAG)


def _is_integral(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        return bool(((values == np.rint(values)) & (np.abs(values) < 2**31)).all())
    return values.dtype.kind in "iu"


def outer_faces(raw: RawMesh) -> dict[str, np.ndarray]:
    """Find the triangles and the quadrilaterals on the boundary of the cells read so far."""
    faces = {width: [np.empty((0, width), np.int64)] for width in FACE_SHAPES}
    for shape in FACES:
        cells = raw.corners(shape)
        cells = cells[distinct(cells)[0]]
        for face in FACES[shape]:
            faces[len(face)].append(cells[:, face])
    every = {FACE_SHAPES[width]: np.concatenate(parts) for width, parts in faces.items()}
    return {shape: nodes[single(nodes)] for shape, nodes in every.items()}


def add_node_sets(raw: RawMesh, node_sets: dict[tuple[int, str], np.ndarray]) -> None:
    """Tag the outer faces whose corners all lie in a set. Each set has a tag and a name."""
    for shape, faces in outer_faces(raw).items() if node_sets else ():
        for (tag, name), nodes in node_sets.items():
            if (inside := np.isin(faces, nodes).all(axis=1)).any():
                raw.add(shape, faces[inside], tag)
                raw.names[SURFACE, tag] = name
                raw.warnings.append(
                    "Boundaries are taken from node sets, which can also catch a facet of the "
                    "neighbouring boundary in a corner. Check their areas with `mcsflow info`."
                )
