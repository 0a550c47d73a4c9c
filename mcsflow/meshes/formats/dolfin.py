"""DOLFIN's meshes and mesh functions, in HDF5 and in XML."""

from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.facets import all_facets, row_keys
from mcsflow.meshes.formats.fluent_hdf5 import is_fluent_hdf5, read_fluent_hdf5
from mcsflow.meshes.formats.hdf5 import array, from_hdf5
from mcsflow.meshes.formats.markers import best_marker, marker_tags
from mcsflow.meshes.formats.raw import NO_TAG, RawMesh, tags_alone
from mcsflow.meshes.formats.source import damaged, parse_numbers, parse_xml, whole

_SHAPES = {3: "triangle", 4: "tetrahedron"}


def read_dolfin_h5(path: Path) -> RawMesh:
    return from_hdf5(path, _read_h5)


def _read_h5(file: h5py.File) -> RawMesh:
    """Read each group with a topology as a mesh, or as a mesh function if it also has values."""
    if is_fluent_hdf5(file):  # Fluent uses the same ending.
        return read_fluent_hdf5(file)
    names: list[str] = []
    file.visit(names.append)
    groups = [file[name].parent for name in names if name.endswith("/topology")]
    if not any("coordinates" in group for group in groups):
        raise InputError(
            "It holds no DOLFIN or Fluent mesh. If an .xdmf file comes with it, load that. A saved "
            "flow is read by load_flow."
        )
    meshes = [group for group in groups if "values" not in group]
    if len(meshes) > 1:
        raise InputError(
            f"It holds the meshes {', '.join(g.name for g in meshes)}. Save one alone."
        )
    raw = RawMesh()
    raw.set_points(array(next(g for g in meshes + groups if "coordinates" in g)["coordinates"]), 0)
    for group in groups:
        kind = np.bytes_(group["topology"].attrs.get("celltype", "")).decode()
        if kind in ("quadrilateral", "hexahedron"):
            raise InputError(f"It has DOLFIN cells of type {kind}. Mesh it with tetrahedra.")
    for width, shape in _SHAPES.items():
        own = {group.name: group for group in groups if group["topology"].shape[1:] == (width,)}
        values = {name: array(group["values"]) for name, group in own.items() if "values" in group}
        for mesh in [group for name, group in own.items() if name not in values]:
            raw.add(shape, whole(array(mesh["topology"]), mesh.name))
        if best := best_marker(raw, shape, values):
            name, tags = best
            nodes = whole(array(own[name]["topology"]), name)
            raw.add(shape, nodes[tags >= 0], tags[tags >= 0])
    return raw


def read_dolfin_xml(path: Path) -> RawMesh:
    mesh = _root(path).find("mesh")
    if mesh is None:
        raise tags_alone(str(path))
    if (kind := mesh.get("celltype")) != "tetrahedron":
        raise InputError(f"It has DOLFIN cells of type {kind}. Mesh it in 3D, with tetrahedra.")
    raw = RawMesh()
    raw.set_points(_in_order(_entries(mesh.find("vertices"), "index", "x", "y", "z")), first=0)
    cells = _entries(mesh.find("cells"), "index", "v0", "v1", "v2", "v3")
    raw.add("tetrahedron", whole(_in_order(cells), "<cells>"))
    _add_markers(raw, raw.corners("tetrahedron"), mesh)
    return raw


def read_dolfin_markers(path: Path, mesh: RawMesh) -> RawMesh:
    """Read a mesh function, which refers to elements only by their indices in `mesh`."""
    raw = RawMesh(mesh.points, mesh.numbers)
    _add_markers(raw, mesh.blocks[0].nodes, _root(path))
    return raw


def _root(path: Path) -> Element:
    root = parse_xml(path)
    if root.tag != "dolfin":
        raise InputError(f"It is XML of the kind <{root.tag}>, not DOLFIN's. Check its ending.")
    return root


def _entries(parent: Element | None, *names: str) -> np.ndarray:
    """Read the attributes called `names` into an array, with a row for each child."""
    if parent is None:
        raise damaged("It lacks its vertices or its cells")
    if len(parent) != int(parent.attrib["size"]):
        raise damaged(f"<{parent.tag}> claims {parent.get('size')} entries and holds {len(parent)}")
    text = " ".join(child.attrib[name] for child in parent for name in names)
    return parse_numbers(text.encode(), f"<{parent.tag}>").reshape(len(parent), len(names))


def _in_order(entries: np.ndarray) -> np.ndarray:
    """Sort the rows by their first column, which must count from 0, and drop that column."""
    entries = entries[np.argsort(entries[:, 0])]
    if not np.array_equal(entries[:, 0], np.arange(len(entries))):
        raise damaged("Its indices have gaps or repeat")
    return entries[:, 1:]


def _add_markers(raw: RawMesh, cells: np.ndarray, parent: Element) -> None:
    for element in parent.iter():
        dimension = element.get("dim")
        if dimension not in ("2", "3") or len(element) == 0:
            continue
        if element.tag == "mesh_value_collection":
            table = _entries(element, "cell_index", "local_entity", "value")
            cell, side = whole(table[:, :2], "A marker").T
            values = table[:, 2]
            if ((cell < 0) | (cell >= len(cells)) | (side < 0) | (side > 3)).any():
                raise InputError("It marks cells that the mesh lacks. Give the mesh's own markers.")
            nodes = cells[cell] if dimension == "3" else all_facets(cells)[4 * cell + side]
        elif element[0].tag == "entity":
            values = _in_order(_entries(element, "index", "value"))[:, 0]
            nodes = cells if dimension == "3" else _facets(cells, values)
            if len(nodes) != len(values):
                raise InputError(
                    f"It marks {len(values):,} elements, and the mesh has {len(nodes):,}. Give the "
                    "mesh's own markers."
                )
        else:
            continue
        shape = _SHAPES[nodes.shape[1]]
        unset = (values == 2**32 - 1) | (values >= 2.0**63)
        tags = marker_tags(raw, shape, whole(np.where(unset, NO_TAG, values), "A marker"))
        raw.add(shape, nodes[tags >= 0], tags[tags >= 0])


def _facets(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """List the facets in DOLFIN's order: by their vertices or, in old releases, by their cells.

    The file does not tell which. The wrong order scatters the boundary's marks over the interior.
    """
    facets = all_facets(cells)
    _, first, count = np.unique(row_keys(facets), return_index=True, return_counts=True)
    if len(first) != len(values):
        return facets[first]

    def scatter(order: np.ndarray) -> int:
        inside = values[count[order] == 2]
        return len(inside) - np.unique(inside, return_counts=True)[1].max(initial=0)

    return facets[first[min(np.arange(len(first)), np.argsort(first), key=scatter)]]
