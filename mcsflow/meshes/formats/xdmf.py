"""XDMF, as one grid of mixed elements or as a grid of cells with further grids of markers."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.hdf5 import array, from_hdf5
from mcsflow.meshes.formats.markers import add_marked
from mcsflow.meshes.formats.raw import CORNERS, DIMENSION, SURFACE, RawMesh, shape_called
from mcsflow.meshes.formats.source import (
    Numbers,
    damaged,
    parse_numbers,
    parse_xml,
    whole,
)

# The codes in a mixed topology. Points, lines and polygons give their own number of nodes.
_MIXED = {
    1: ("point", None),
    2: ("line", None),
    3: ("polygon", None),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("wedge", 15),
    48: ("hexahedron", 20),
}


def read_xdmf(path: Path) -> RawMesh:
    document = _Document(parse_xml(path), path.parent)
    raw = RawMesh()
    seen: list[np.ndarray] = []
    for grid in _grids(document.root):
        topology = document.child(grid, "Topology")
        geometry = document.child(grid, "Geometry")
        if topology is None:
            continue
        renumber = None if geometry is None else _add_points(raw, document.points(geometry))
        markers = {
            attribute.get("Name", ""): document.array(attribute)
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        for shape, nodes, rows in _elements(topology, document.array(topology)):
            nodes = nodes - int(topology.get("BaseOffset", 0))
            if renumber is not None and DIMENSION[shape] >= SURFACE:
                if nodes.min() < 0:
                    raise damaged("An element has a negative node number")
                nodes = renumber[nodes]
            own = {name: values[rows] for name, values in markers.items()}
            add_marked(raw, shape, nodes, own)
            _drop_repeat(raw, seen)
        raw.names.update(_names(grid))
    return raw


def data_files(path: Path) -> list[Path]:
    """List the HDF5 files in which an XDMF file has its arrays."""
    items = (item for item in parse_xml(path).iter("DataItem") if item.get("Format") == "HDF")
    return [path.parent / (item.text or "").strip().rsplit(":", 1)[0] for item in items]


class _Document:
    """The XML tree, and the arrays that it holds or points to."""

    def __init__(self, root: Element, folder: Path) -> None:
        self.root = root
        self.folder = folder

    def child(self, parent: Element, tag: str) -> Element | None:
        """Find the first child called `tag`, or the element to which it refers."""
        child = parent.find(tag)
        return None if child is None else self._followed(child)

    def _followed(self, child: Element) -> Element:
        if "Reference" not in child.attrib:
            return child
        target = child.text or "" if child.get("Reference") == "XML" else child.attrib["Reference"]
        found = self.root.find("." + target.strip().removeprefix("/Xdmf"))
        if found is None:
            raise damaged(f"The reference {target.strip()!r} leads nowhere")
        return found

    def points(self, geometry: Element) -> np.ndarray:
        kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
        if kind.upper() not in ("XY", "XYZ"):
            raise InputError(f"Its geometry is of type {kind}. Export it with type XYZ.")
        return self.array(geometry).reshape(-1, len(kind)).astype(float)

    def array(self, parent: Element) -> np.ndarray:
        item = self.child(parent, "DataItem")
        if item is None:
            raise InputError(f"Its <{parent.tag}> has no data. Export an unstructured grid.")
        return self._values(item, f"<{parent.tag}>")

    def _values(self, item: Element, where: str) -> np.ndarray:
        item = self._followed(item)
        kind = item.get("ItemType") or item.get("Type", "Uniform")
        storage = item.get("Format", "XML")
        text = (item.text or "").strip()
        if kind.lower() == "hyperslab":
            selection, source = (self._values(part, where) for part in item.findall("DataItem"))
            ranges = whole(selection, where).reshape(3, -1).T.tolist()
            values = source[tuple(slice(i, i + step * n, step) for i, step, n in ranges)]
        elif len(item):
            raise InputError(f"Its {where} is a DataItem of type {kind}. Export plain arrays.")
        elif storage == "XML":
            values = parse_numbers(text.encode(), where)
        elif storage == "HDF":
            values = self._dataset(*text.rsplit(":", 1))
        else:
            raise InputError(f"Its data is stored as {storage}. Export it as HDF or XML.")
        shape = [int(length) for length in item.get("Dimensions", "").split()]
        if shape and values.size != (claimed := math.prod(shape)):
            raise damaged(f"{where} claims {claimed:,} values and holds {values.size:,}")
        return values.reshape(shape or values.shape)

    def _dataset(self, file_name: str, name: str) -> np.ndarray:
        path = self.folder / file_name
        if not path.is_file():
            raise InputError(f"Its data file {path} is missing. Copy it along with the XDMF file.")
        return from_hdf5(path, lambda file: array(file[name]))


def _grids(parent: Element) -> Iterator[Element]:
    """Yield all grids, but only the first of a series in time."""
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield child
        yield from _grids(child)


def _add_points(raw: RawMesh, points: np.ndarray) -> np.ndarray | None:
    """Add a grid's points. If they are not those of the first grid, return their numbers."""
    if len(raw.points) == 0:
        raw.set_points(points, first=0)
    if np.array_equal(points, raw.points, equal_nan=True):
        return None
    known = len(raw.points)
    raw.set_points(np.concatenate([raw.points, points]), first=0)
    _, first, which = np.unique(raw.points, axis=0, return_index=True, return_inverse=True)
    return first[which.ravel()[known:]]


def _drop_repeat(raw: RawMesh, seen: list[np.ndarray]) -> None:
    """Drop the newest block if it only repeats cells, as a grid with a result on them does."""
    for block in raw.blocks[-1:]:
        if (block.tags < 0).all() and any(np.array_equal(block.nodes, old) for old in seen):
            raw.blocks.pop()
        seen.append(block.nodes)


def _elements(
    topology: Element, values: np.ndarray
) -> Iterator[tuple[str, np.ndarray, np.ndarray | slice]]:
    """Yield the shape, the nodes, and the rows in the grid's cell data of each kind of element."""
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    values = whole(values, "<Topology>")
    if "Order" in topology.attrib:
        raise InputError("Its <Topology> has an Order. Export it with nodes in the usual order.")
    if kind.lower() != "mixed":
        if values.ndim == 1 and not topology.get("NumberOfElements"):
            values = values.reshape(-1, _width(topology, kind))
        count = topology.get("NumberOfElements") or len(values)
        if values.ndim == 2 and len(values) != int(count):
            raise damaged(f"<Topology> claims {count} elements and holds {len(values)}")
        if values.size:
            yield shape_called(kind), values.reshape(int(count), -1), slice(None)
        return
    numbers = Numbers(values.astype("<i4").tobytes(), "<Topology>", "<")
    runs: dict[tuple[str, int], list[tuple[np.ndarray, np.ndarray]]] = {}
    row = 0
    left = values.size
    while left:
        code, second = numbers.peek(2)
        if code not in _MIXED:
            raise InputError(f"It has elements of XDMF type {code}. Mesh with tetrahedra only.")
        shape, fixed = _MIXED[code]
        lead = 1 if fixed else 2
        width = fixed or second
        count = numbers.run_length(lead + abs(width), slice(0, lead), left)
        _, nodes = numbers.table(count, ("i4", lead), ("i4", width))
        runs.setdefault((shape, width), []).append((nodes, row + np.arange(count)))
        row += count
        left -= count * (lead + width)
    for (shape, _), parts in runs.items():
        all_nodes, all_rows = zip(*parts, strict=True)
        yield shape, np.concatenate(all_nodes), np.concatenate(all_rows)


def _width(topology: Element, kind: str) -> int:
    """Return the number of an element's nodes, which a type such as "Tetrahedron_10" names."""
    given = topology.get("NodesPerElement") or kind.partition("_")[2]
    return int(given or CORNERS.get(shape_called(kind), 1))


def _names(grid: Element) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield the physical names that a converter has kept as XML inside <Information>."""
    for information in grid.findall("Information"):
        if "<map" in (text := information.text or ""):
            for entry in ElementTree.fromstring(text).iter("map"):
                yield (int(entry.attrib["dim"]), int(entry.text or 0)), entry.attrib["key"]
