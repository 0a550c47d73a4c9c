"""Tags from formats that have no groups: from values on elements, or from sets of nodes."""

import re

import numpy as np

from mcsflow.meshes.facets import boundary_facets
from mcsflow.meshes.formats.raw import DIMENSION, NO_TAG, VOLUME, RawMesh, zero_as_none

_LIKELY = re.compile("physical|tag|mark|:ref|:index|entityid|material|region|boundar|domain", re.I)
_NEVER = re.compile("geometrical|dim_tags|ghost|original|global|partition|process|rank", re.I)


def marker_tags(shape: str, values: np.ndarray) -> np.ndarray:
    """Tags from markers. 0 is no tag, except on cells where other cells have other values."""
    if values.dtype.kind == "u":  # FEniCS marks "no value" with the largest unsigned integer.
        values = np.where(values == np.iinfo(values.dtype).max, NO_TAG, values.astype(np.int64))
    tags = values.astype(np.int64)
    return tags if DIMENSION[shape] == VOLUME and (tags > 0).any() else zero_as_none(tags)


def add_marked(
    raw: RawMesh, shape: str, nodes: np.ndarray, cell_data: dict[str, np.ndarray]
) -> None:
    """Add elements, tagged by the array in `cell_data` that looks most like a marker."""
    markers = {
        name: marker_tags(shape, values.ravel())
        for name, values in cell_data.items()
        if values.size == len(nodes) and _is_integral(values) and not _NEVER.search(name)
    }
    useful = [name for name, tags in markers.items() if (tags >= 0).any()]
    best = (
        [name for name in useful if _LIKELY.search(name)]
        or [name for name in useful if cell_data[name].dtype.kind != "f"]
        or useful
    )
    if len(best) > 1 and shape in ("triangle", "tetrahedron"):
        raw.warnings.append(
            f"Each of the arrays {', '.join(map(repr, best))} could hold the {shape} tags. "
            f"{best[0]!r} is used; to use another, leave the rest out of the file."
        )
    raw.add(shape, nodes, markers[best[0]] if best else NO_TAG)


def _is_integral(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        return bool(((values == np.rint(values)) & (np.abs(values) < 2**31)).all())
    return values.dtype.kind in "iu"


def outer_facets(raw: RawMesh) -> np.ndarray:
    """The node numbers of the facets on the boundary of the tetrahedra read so far."""
    return boundary_facets(raw.corners("tetrahedron", 4))


def add_node_sets(raw: RawMesh, node_sets: dict[int, np.ndarray]) -> list[int]:
    """Tag the boundary facets whose corners all lie in a set. Returns the tags that got any."""
    facets = outer_facets(raw)
    used = []
    for tag, nodes in node_sets.items():
        inside = np.isin(facets, nodes).all(axis=1)
        if inside.any():
            raw.add("triangle", facets[inside], tag)
            used.append(tag)
    if used:
        raw.warnings.append(
            "Boundaries are taken from node sets, which can also catch a facet of the "
            "neighbouring boundary in a corner. Check their areas with `mcsflow info`."
        )
    return used
