"""From what a file holds to the tetrahedra, facets and names that matter."""

import unicodedata
from collections import Counter

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import check_cells, check_size, locate
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import are_facets, distinct, row_keys
from mcsflow.meshes.formats.raw import DIMENSION, NO_TAG, SURFACE, VOLUME, RawMesh
from mcsflow.meshes.formats.source import damaged
from mcsflow.meshes.tags import Names

MAX_TAG = 2**31 - 1


def clean(raw: RawMesh) -> MeshData:
    """Check the tetrahedra, and keep only them and their tagged facets. Adds to `raw.warnings`."""
    _check_shapes(raw)
    if any(block.nodes.shape[1] > 4 for block in raw.of_shape("tetrahedron")):
        raw.warnings.append(
            "Tetrahedra of second or higher order are straightened: only their corners are kept."
        )
    cells, volumes = _cells(raw)
    surfaces = _surfaces(raw, cells)

    used = np.zeros(len(raw.points), bool)
    used[cells] = True
    renumber = np.cumsum(used) - 1
    points, cells = raw.points[used], renumber[cells]
    check_cells(points, cells)
    surfaces = {tag: renumber[triples] for tag, triples in surfaces.items()}
    names = Names(_names(raw, SURFACE, surfaces), _names(raw, VOLUME, volumes))
    return MeshData(points, cells, surfaces, volumes, names)


def _check_shapes(raw: RawMesh) -> None:
    counts: Counter[str] = Counter()
    for block in raw.blocks:
        counts[block.shape] += len(block.nodes)
    others = [shape for shape in counts if DIMENSION[shape] == VOLUME and shape != "tetrahedron"]
    if others:
        found = " and ".join(f"{shape} ({counts[shape]:,})" for shape in others)
        mixed = "It mixes tetrahedra with" if counts["tetrahedron"] else "It has"
        raise InputError(
            f"{mixed} cells of type {found}, and mcsflow needs tetrahedra only. Mesh it again "
            "without recombination or prism layers, or split the cells into tetrahedra."
        )
    if not counts["tetrahedron"]:
        surface = any(DIMENSION[shape] == SURFACE for shape in counts)
        raise InputError(
            f"It has no tetrahedra{': it is a 2D or surface mesh' if surface else ''}. Mesh the "
            "volume in 3D. In Gmsh, if there are physical groups, one must hold the volume."
        )
    if raw.points.ndim != 2 or raw.points.shape[1] != 3:
        raise damaged("Its nodes do not have three coordinates")


def _rows(raw: RawMesh, numbers: np.ndarray) -> np.ndarray:
    """The row of `raw.points` for each node number, or -1 if there is no such node."""
    if len(raw.numbers) == 0:
        raise damaged("It has no nodes")
    order = np.argsort(raw.numbers, kind="stable")
    ascending = raw.numbers[order]
    repeated = ascending[1:][np.diff(ascending) == 0]
    if len(repeated):
        raise damaged(f"Node {repeated[0]} is defined twice")
    gapless = ascending[-1] - ascending[0] == len(order) - 1
    places = numbers - ascending[0] if gapless else np.searchsorted(ascending, numbers)
    places = places.clip(0, len(order) - 1)
    return np.where(ascending[places] == numbers, order[places], -1)


def _cells(raw: RawMesh) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Each tetrahedron once, in the order of the file, and the cells of each tag."""
    numbers, tags = raw.corners("tetrahedron", 4), raw.tags("tetrahedron")
    listed = _rows(raw, numbers)
    if (listed < 0).any():
        raise damaged(f"A cell refers to node {numbers[listed < 0][0]}, which does not exist")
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


def _surfaces(raw: RawMesh, cells: np.ndarray) -> dict[int, np.ndarray]:
    """The triangles of each tag that are facets of `cells`."""
    triples, tags = _rows(raw, raw.corners("triangle", 3)), raw.tags("triangle")
    triples, tags = triples[tags != NO_TAG], tags[tags != NO_TAG]
    if (triples < 0).any():
        raise damaged("A tagged triangle refers to a node that does not exist")
    fits = are_facets(triples, cells)
    stray = np.concatenate([tags[~fits], raw.tags("quadrilateral"), raw.tags("polygon")])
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
    """The tag of each name. Tags that share a name get one more tag, which `groups` gains."""
    sharing: dict[str, list[int]] = {}
    for (own_dimension, tag), name in sorted(raw.names.items()):
        if own_dimension == dimension and name:
            sharing.setdefault(unicodedata.normalize("NFC", name), []).append(tag)
    names, empty = {}, []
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
