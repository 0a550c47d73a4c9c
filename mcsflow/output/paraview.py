"""Files for ParaView. Each cell has its own four points, so the fields keep their jumps."""

import base64
import math
from collections.abc import Mapping
from pathlib import Path
from typing import IO
from xml.sax.saxutils import quoteattr

import firedrake as fd
import numpy as np

from mcsflow.common.files import FilePath, replacing, writable
from mcsflow.common.parallel import on_root
from mcsflow.output import cellwise

ENDINGS = (".pvd",)

_TETRAHEDRON = 10
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_BLOCK = 3 * 2**20  # a multiple of 3 bytes, which base64 encodes without padding
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)


def write(functions: Mapping[str, fd.Function], error_estimate: float, path: FilePath) -> None:
    """Write NAME.pvd, and beside it NAME_0.vtu with the data. Collective; rank 0 writes."""
    mesh = functions["velocity"].function_space().mesh()
    comm = mesh.comm
    target = comm.bcast(on_root(comm, lambda: writable(path, ENDINGS)))
    data = data_file(target)
    on_root(comm, lambda: writable(data))
    corners = cellwise.gather(comm, cellwise.corners(mesh))
    fields = {
        name: cellwise.gather(comm, cellwise.corner_values(function))
        for name, function in functions.items()
    }
    on_root(comm, lambda: _write_both(target, data, corners, fields, error_estimate))


def data_file(path: Path) -> Path:
    """The file that a .pvd file points to. NAME.vtu could well be the user's mesh."""
    return path.with_name(f"{path.stem}_0.vtu")


def _write_both(
    target: Path, data: Path, corners: np.ndarray, fields: dict[str, np.ndarray], estimate: float
) -> None:
    with replacing(data) as file:
        _write_grid(file, corners, fields, estimate)
    entry = f'<DataSet timestep="0" part="0" file={quoteattr(data.name)}/>'
    text = f"{_HEAD.format('Collection')}<Collection>\n{entry}\n</Collection>\n</VTKFile>\n"
    with replacing(target) as file:
        file.write(text.encode(errors="surrogateescape"))


def _write_grid(
    file: IO[bytes], corners: np.ndarray, fields: dict[str, np.ndarray], estimate: float
) -> None:
    count = len(corners)
    cells = np.arange(4 * count, dtype=np.int64).reshape(count, 4)
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted] = cells[inverted][:, [0, 1, 3, 2]]

    file.write(f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid>\n<FieldData>\n".encode())
    _write_array(file, "error_estimate", np.array([estimate]), ' NumberOfTuples="1"')
    file.write(b"</FieldData>\n")
    file.write(f'<Piece NumberOfPoints="{4 * count}" NumberOfCells="{count}">\n<Points>\n'.encode())
    _write_array(file, "points", corners)
    file.write(b"</Points>\n<Cells>\n")
    _write_array(file, "connectivity", cells)
    _write_array(file, "offsets", 4 * np.arange(1, count + 1, dtype=np.int64))
    _write_array(file, "types", np.full(count, _TETRAHEDRON, np.uint8))
    file.write(b'</Cells>\n<PointData Scalars="pressure" Vectors="velocity" Tensors="stress">\n')
    for name, values in fields.items():
        _write_array(file, name, values)
    file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: IO[bytes], name: str, values: np.ndarray, more: str = "") -> None:
    """One DataArray. The axes after those of the cell and the corner are its components."""
    components = f' NumberOfComponents="{math.prod(values.shape[2:])}"' if values.ndim > 2 else ""
    kind = _TYPES[values.dtype.name]
    file.write(
        f'<DataArray Name="{name}" type="{kind}"{components}{more} format="binary">'.encode()
    )
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    raw = len(raw).to_bytes(8, "little") + raw
    for start in range(0, len(raw), _BLOCK):
        file.write(base64.b64encode(raw[start : start + _BLOCK]))
    file.write(b"</DataArray>\n")
