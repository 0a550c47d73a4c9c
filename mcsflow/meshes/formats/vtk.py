"""VTK's unstructured grids and surfaces, in XML or in the legacy format, read by VTK itself."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkSMPTools, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

from mcsflow.common.errors import InputError
from mcsflow.meshes.contained import contained
from mcsflow.meshes.formats.markers import add_marked
from mcsflow.meshes.formats.raw import CORNERS, SURFACE, RawMesh
from mcsflow.meshes.formats.source import check_stored, damaged, plain_text, read_bytes

# VTK's cell types, linear and of higher order.
_TYPES = {
    "line": (0, 1, 2, 3, 4, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quadrilateral": (8, 9, 23, 28, 30, 70, 77),
    "polygon": (6, 7, 36),
    "tetrahedron": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37),
    "polyhedron": (15, 16, 41, 42),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_TYPE_COUNT = 256  # VTK stores the type of a cell in one byte.
_POLYGON = 7
_POLYGON_SHAPES = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_MAX_OFFSET = 0.4  # It is 0 on a flat quadratic face, and over 0.55 on a regular polygon.
_LATTICE_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # of pixels and voxels
_READERS = {b"UnstructuredGrid": vtkXMLUnstructuredGridReader, b"PolyData": vtkXMLPolyDataReader}


def read_vtk(path: Path) -> RawMesh:
    content = read_bytes(path)
    if content.lstrip().startswith(b"# vtk"):
        reader, content = _legacy_reader(content)
    else:
        reader = _xml_reader(content)
    raw = _read(reader, content)
    if path.name.lower().removesuffix(".gz").endswith(".vtp"):
        _name_surface(raw, Path(path.name.removesuffix(".gz")).stem)
    return raw


def _read(reader: Any, content: bytes) -> RawMesh:
    """Run a reader in a process of its own: VTK can crash or hang on a damaged file."""

    def work() -> RawMesh:
        messages = vtkStringOutputWindow()
        vtkOutputWindow.SetInstance(messages)
        vtkSMPTools.SetBackend("Sequential")
        reader.Update()
        text = messages.GetOutput()
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        if complaint := re.search(r"line \d+\n(?:\w+ \(\w+\): )?(.*)", text):
            cause = complaint[1].replace(str(copy), "it").strip(" .!")
            raise damaged(f"VTK reports {cause[:200]!r}")
        return _convert(reader.GetOutputDataObject(0))

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh")
        copy.write_bytes(content)
        reader.SetFileName(str(copy))
        return contained(work, len(content))


def _elements(grid: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the shape, the nodes and the rows of each kind of element in an unstructured grid."""
    if grid.GetNumberOfCells() == 0:
        return
    codes = vtk_to_numpy(grid.GetCellTypes()).astype(np.int64)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    widths = np.diff(offsets)
    for first in np.sort(np.unique(_TYPE_COUNT * widths + codes, return_index=True)[1]):
        code = int(codes[first])
        width = int(widths[first])
        if code not in _SHAPES:
            raise InputError(f"It has elements of VTK type {code}. Mesh it with tetrahedra.")
        shape = _SHAPES[code]
        if not CORNERS.get(shape, 0) <= width <= len(nodes):
            raise damaged(f"A {shape} has {width} nodes")
        rows = np.flatnonzero((codes == code) & (widths == width))
        own = nodes[offsets[rows, None] + _LATTICE_ORDER.get(code, np.arange(width))]
        if code == _POLYGON and width in _POLYGON_SHAPES:
            shape = _polygon_shape(vtk_to_numpy(grid.GetPoints().GetData())[own])
        yield shape, own, rows


def _polygon_shape(positions: np.ndarray) -> str:
    """Tell which shape polygons stand for, given the positions of each one's nodes.

    SimVascular stores a quadratic face as a polygon, with its corners first. The other nodes then
    have nearly the centre of the corners, whereas in a true polygon they lie to one side.
    """
    shape = _POLYGON_SHAPES[positions.shape[1]]
    corners = positions[:, : CORNERS[shape]]
    others = positions[:, CORNERS[shape] :]
    if others.size == 0:
        return shape
    offset = np.linalg.norm(others.mean(axis=1) - corners.mean(axis=1), axis=1)
    size = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
    return shape if (offset < _MAX_OFFSET * size).all() else "polygon"


def _legacy_reader(content: bytes) -> tuple[Any, bytes]:
    for keyword, count in re.findall(rb"\n(POINTS|CELLS|CELL_TYPES) +(\d+)", content):
        check_stored(int(count), len(content), keyword.decode(), compressed=False)
    if re.search(rb"[\r\n]\s*ASCII\s", content[:1000]):
        content = plain_text(content).lstrip() + b"\n"
    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return reader, content


def _xml_reader(content: bytes) -> Any:
    kind = re.search(rb"<VTKFile[^>]{0,500}?\stype\s*=\s*[\"'](\w+)", content)
    if kind is None or b"</VTKFile>" not in content[-1000:]:
        raise damaged("It does not start and end as a VTK file does")
    if kind[1] not in _READERS or content.partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        raise InputError(
            f"It is a VTK {kind[1].decode()} of a kind that is not read. Export it as an "
            "unstructured grid in one piece."
        )
    return _READERS[kind[1]]()


def _convert(grid: Any) -> RawMesh:
    raw = RawMesh()
    if grid is None or grid.GetNumberOfPoints() == 0:
        raise damaged("It has no points")
    is_surface = grid.IsA("vtkPolyData")
    if not grid.IsA("vtkUnstructuredGrid"):
        unstructured = vtkAppendFilter()
        unstructured.AddInputData(grid)
        unstructured.Update()
        grid = unstructured.GetOutput()
    raw.set_points(vtk_to_numpy(grid.GetPoints().GetData()), first=0)
    data = grid.GetCellData()
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    values = {a.GetName() or "": vtk_to_numpy(a) for a in arrays if not a.IsA("vtkBitArray")}
    if is_surface and "ModelFaceID" in values:  # SimVascular's faces also carry their region.
        values = {"ModelFaceID": values["ModelFaceID"]}
    for shape, nodes, rows in _elements(grid):
        add_marked(raw, shape, nodes, {name: column[rows] for name, column in values.items()})
    return raw


def _name_surface(raw: RawMesh, name: str) -> None:
    """Make one boundary called `name` of a surface that has one marker or none."""
    tags = np.unique(np.concatenate([raw.tags("triangle"), raw.tags("quadrilateral")]))
    if len(tags) == 1:
        tag = max(int(tags[0]), 1)
        blocks = raw.blocks
        raw.blocks = []
        for block in blocks:
            raw.add(block.shape, block.nodes, tag)
        raw.names[SURFACE, tag] = name
