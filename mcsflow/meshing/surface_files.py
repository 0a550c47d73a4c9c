"""Reading the triangles of an STL, VTP, PLY or OBJ file."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkFiltersCore import vtkTriangleFilter
from vtkmodules.vtkIOGeometry import vtkOBJReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

from mcsflow.common.errors import InputError
from mcsflow.meshing.triangulation import Triangulation

_READERS: dict[str, Any] = {
    ".vtp": vtkXMLPolyDataReader,
    ".ply": vtkPLYReader,
    ".obj": vtkOBJReader,
}
_STL_HEADER = 84
_STL_ROW = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_surface(path: Path) -> Triangulation:
    """Return the triangles as the file has them. Other polygons are divided into triangles."""
    is_stl = path.suffix.lower() == ".stl"
    points, triangles = _read_stl(path.read_bytes()) if is_stl else _read_by_vtk(path)
    if len(triangles) == 0:
        raise _damaged("It has no faces")
    if not np.isfinite(points[triangles]).all():
        raise _damaged("Some of its coordinates are NaN or infinite")
    return Triangulation(points, triangles, np.zeros(len(triangles), np.int64)).compact()


def _damaged(cause: str) -> InputError:
    return InputError(f"{cause}. Check that the file is whole, and export it again.")


def _read_stl(content: bytes) -> tuple[np.ndarray, np.ndarray]:
    """VTK would read a file that is cut off as a smaller surface, and text in single precision."""
    count = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    if count and len(content) >= _STL_HEADER + count * _STL_ROW.itemsize:
        points = np.frombuffer(content, _STL_ROW, count, _STL_HEADER)["corners"].astype(float)
    elif b"endsolid" in (text := content.lower()).rpartition(b"endfacet")[2]:
        rows = re.findall(rb"^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
        if len(rows) != 3 * text.count(b"endfacet"):
            raise _damaged("Some of its facets do not have three vertices")
        try:
            points = np.array(rows).astype(float)
        except ValueError:
            raise _damaged("Some of its coordinates are no numbers") from None
    else:
        raise _damaged("It is cut off, or is no STL file")
    return points.reshape(-1, 3), np.arange(points.size // 3).reshape(-1, 3)


def _read_by_vtk(path: Path) -> tuple[np.ndarray, np.ndarray]:
    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader = _READERS[path.suffix.lower()]()
    reader.SetFileName(str(path))
    reader.Update()
    text = messages.GetOutput()
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    if complaint := re.search(r"ERROR.*line \d+\n(?:\w+ \(\w+\): )?(.*)", text):
        raise _damaged(f"VTK reports {complaint[1].strip(' .!')[:200]!r}")
    data = reader.GetOutput()
    if data.GetNumberOfPoints() == 0:
        raise _damaged("It has no points")
    for cells in (data.GetPolys(), data.GetStrips()):
        nodes = vtk_to_numpy(cells.GetConnectivityArray())
        if ((nodes < 0) | (nodes >= data.GetNumberOfPoints())).any():
            raise _damaged("A face refers to a point that does not exist")
    divided = vtkTriangleFilter()
    divided.SetInputData(data)
    divided.Update()
    triangles = vtk_to_numpy(divided.GetOutput().GetPolys().GetConnectivityArray())
    points = vtk_to_numpy(data.GetPoints().GetData())
    return points.astype(float), triangles.astype(np.int64).reshape(-1, 3)
