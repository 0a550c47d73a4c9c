"""Reducing the contents of a file to its tetrahedra, tagged facets and names."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import check_cells, check_size, locate
from mcsflow.meshes.curved import bulges_of
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import are_facets, distinct, row_keys
from mcsflow.meshes.files import ending
from mcsflow.meshes.formats.raw import (
    CORNERS,
    DIMENSION,
    FACES,
    NO_TAG,
    SURFACE,
    VOLUME,
    RawMesh,
    tags_alone,
)
from mcsflow.meshes.formats.source import damaged
from mcsflow.meshes.tags import Names
from mcsflow.meshes.tetrahedra import split, vertex_order

MAX_TAG = 2**31 - 1

# A file lists a cell once for each of its tags, and lists faces too. The first check of the size
# allows for so many entries a cell, and the exact check follows once the cells are distinct.
_LISTINGS_PER_CELL = 8

_PLURALS = {"pyramid": "pyramids", "wedge": "prisms", "hexahedron": "hexahedra"}

Tagged = tuple[np.ndarray, np.ndarray]
"""Elements as rows of `RawMesh.points`, and a tag for each."""


def check_shapes(raw: RawMesh, path: Path) -> None:
    """Refuse a file without cells that can be used."""
    if raw.of_shape("polyhedron"):
        raise InputError(
            "It has polyhedral cells. Export the mesh before it is converted to polyhedra."
        )
    if not any(block.shape in FACES for block in raw.blocks):
        faces = [block for block in raw.blocks if DIMENSION[block.shape] == SURFACE]
        is_2d = len(raw.points) and not raw.points[:, 2:].any() and ending(path) != ".vtp"
        from_mesher = ending(path).startswith((".msh", ".vol"))
        if any((block.tags >= 0).any() for block in faces) and not (is_2d or from_mesher):
            raise tags_alone(str(path))
        raise InputError(
            f"It has no tetrahedra{': it is a 2D or surface mesh' if faces else ''}. Mesh the "
            "volume in 3D. In Gmsh, if there are physical groups, one must hold the volume."
        )
    if raw.points.ndim != 2 or raw.points.shape[1] != 3:
        raise damaged("Its nodes do not have three coordinates")


def clean(raw: RawMesh, periodic: bool = False, curved: bool = False) -> MeshData:
    """Make tetrahedra of the cells, check them, and keep only them and their tagged facets.

    Adds to `raw.warnings`.
    """
    if not curved and any(
        b.nodes.shape[1] > CORNERS[b.shape] for b in raw.blocks if b.shape in FACES
    ):
        raw.warnings.append(
            "Cells of second or higher order are straightened: only their corners are kept. "
            "For order 2, load it with curved=True, or --curved."
        )
    check_size(sum(len(block.nodes) for block in raw.blocks) // _LISTINGS_PER_CELL)
    pairs = raw.rows(raw.periodic()) if periodic and raw.periodic else np.empty((0, 2), np.int64)
    pairs = pairs[(pairs >= 0).all(axis=1)]
    elements = {shape: _elements(raw, shape) for shape in CORNERS if raw.of_shape(shape)}
    _split(raw, elements, pairs)
    cells, volumes = _cells(raw, *elements["tetrahedron"])
    surfaces = _surfaces(raw, elements, cells)
    names = Names(_names(raw, SURFACE, surfaces), _names(raw, VOLUME, volumes))
    data = MeshData(raw.points, cells, surfaces, volumes, names, pairs)
    data = data.restricted(np.arange(len(cells)))
    check_cells(data.points, data.cells)
    return replace(data, bulges=bulges_of(raw)) if curved else data


def _elements(raw: RawMesh, shape: str) -> Tagged:
    """Collect all cells of a shape, or all tagged faces of a shape, with their tags."""
    numbers = raw.corners(shape)
    tags = raw.tags(shape)
    if shape not in FACES:
        numbers = numbers[tags != NO_TAG]
        tags = tags[tags != NO_TAG]
    rows = raw.rows(numbers)
    if (rows < 0).any():
        kind = "cell" if shape in FACES else f"tagged {shape}"
        raise damaged(f"A {kind} refers to node {numbers[rows < 0][0]}, which does not exist")
    return rows, tags


def _split(raw: RawMesh, elements: dict[str, Tagged], pairs: np.ndarray) -> None:
    """Replace other cells by tetrahedra, and their faces by triangles."""
    others = {shape: elements[shape][0] for shape in _PLURALS if shape in elements}
    if not others:
        return
    found = (f"{len(distinct(nodes)[0]):,} {_PLURALS[shape]}" for shape, nodes in others.items())
    raw.warnings.append(f"Its {' and '.join(found)} are split into tetrahedra.")
    rank = vertex_order(raw.points, others, pairs)
    for shape in [*others, *({"quadrilateral"} & elements.keys())]:
        nodes, tags = elements.pop(shape)
        pieces, origins = split(shape, nodes, rank)
        simplex = "tetrahedron" if shape in FACES else "triangle"
        known, known_tags = elements.get(simplex, (pieces[:0], tags[:0]))
        elements[simplex] = np.vstack([known, pieces]), np.hstack([known_tags, tags[origins]])


def _cells(
    raw: RawMesh, listed: np.ndarray, tags: np.ndarray
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return each tetrahedron once, in the order of the file, and the cells of each tag."""
    first, cell = distinct(listed)
    check_size(len(first))
    if len(first) < len(listed):
        _, once = np.unique(row_keys(np.column_stack([cell, tags])), return_index=True)
        if len(once) < len(listed):
            raise InputError(
                f"It has duplicate cells: {locate(raw.points, np.delete(listed, once, axis=0))}. "
                "Remove them in the mesh generator, and export it again."
            )
    return listed[first], _by_tag(cell, tags)


def _surfaces(
    raw: RawMesh, elements: dict[str, Tagged], cells: np.ndarray
) -> dict[int, np.ndarray]:
    """Group the triangles that are facets of `cells` by tag, and warn of all other faces."""
    none = np.empty((0, 3), np.int64), np.empty(0, np.int64)
    triples, tags = elements.get("triangle", none)
    fits = are_facets(triples, cells)
    stray = np.hstack([tags[~fits], elements.get("quadrilateral", none)[1], raw.tags("polygon")])
    if len(stray := stray[stray != NO_TAG]):
        raw.warnings.append(
            f"Surface elements that are no facet of a tetrahedron are left out: {len(stray):,}, "
            f"with the tags {', '.join(map(str, np.unique(stray)))}. If they matter, mesh them "
            "together with the volume."
        )
    return {
        tag: group[distinct(group)[0]] for tag, group in _by_tag(triples[fits], tags[fits]).items()
    }


def _by_tag(items: np.ndarray, tags: np.ndarray) -> dict[int, np.ndarray]:
    if tags.max(initial=0) > MAX_TAG:
        raise InputError(f"Its tag {tags.max()} is beyond 32 bits. Use tags up to {MAX_TAG}.")
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    groups = zip(values.tolist(), np.split(items[order], starts[1:]), strict=False)
    return {tag: group for tag, group in groups if tag != NO_TAG}


def _names(raw: RawMesh, dimension: int, groups: dict[int, np.ndarray]) -> dict[str, int]:
    """Map each name to its tag. Tags that share a name get one more tag, which `groups` gains."""
    sharing: dict[str, list[int]] = {}
    for (own_dimension, tag), name in sorted(raw.names.items()):
        if own_dimension == dimension and name:
            sharing.setdefault(unicodedata.normalize("NFC", name), []).append(tag)
    names = {}
    empty = []
    for name, tags in sharing.items():
        tags = [tag for tag in tags if tag in groups]
        if len(tags) > 1:
            names[name] = max(groups) + 1
            groups[names[name]] = np.unique(np.concatenate([groups[t] for t in tags]), axis=0)
        elif tags:
            names[name] = tags[0]
        else:
            empty.append(name)
    if empty:
        raw.warnings.append(
            f"No {'facet' if dimension == SURFACE else 'cell'} belongs to the named groups "
            f"{', '.join(map(repr, empty))}. With Gmsh 2.2 files, leave Mesh.SaveAll off."
        )
    return names
