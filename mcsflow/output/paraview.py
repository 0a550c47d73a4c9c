"""Files for ParaView. Each cell has its own points, so the fields keep their jumps."""

import base64
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from xml.sax.saxutils import quoteattr

import firedrake as fd
import numpy as np

from mcsflow.common.files import FilePath, replacing, writable
from mcsflow.common.parallel import gather, on_root
from mcsflow.meshes import quadratic
from mcsflow.output import cellwise
from mcsflow.output.wall import Wall

ENDINGS = (".pvd",)

_CELL_TYPES = {3: 5, 4: 10, 10: 24}  # VTK's triangle, tetrahedron and quadratic tetrahedron
_VTK_NODES = np.array([0, 1, 2, 3, 9, 6, 8, 7, 5, 4])
_SHOWN = {
    "PointData": 'Scalars="pressure" Vectors="velocity" Tensors="stress"',
    "CellData": 'Vectors="wall_shear"',
}
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_BLOCK = 3 * 2**20  # a multiple of 3 bytes, which base64 encodes without padding
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)


def write(
    functions: Mapping[str, fd.Function],
    numbers: Mapping[str, float],
    wall: Wall | None,
    moment: tuple[str, float] | None,
    path: FilePath,
) -> None:
    """Write NAME.pvd with its data, and for a `wall` NAME_wall.pvd. Collective; rank 0 writes.

    `moment` is a run's name and a time. The data then join that run's earlier ones in a series.
    """
    mesh = functions["velocity"].function_space().mesh()
    comm = mesh.comm
    target = comm.bcast(on_root(comm, lambda: writable(path, ENDINGS)))
    on_root(comm, lambda: [writable(file) for file in first_files(target, wall is not None)])
    nodes = 4 if functions["velocity"].ufl_element().embedded_superdegree == 1 else 10
    corners = gather(comm, cellwise.raised(cellwise.positions(mesh), nodes))
    fields = {
        name: gather(comm, cellwise.raised(cellwise.cell_values(function), nodes))
        for name, function in functions.items()
    }
    on_root(comm, lambda: _collect(target, moment, _volume(corners, fields, numbers)))
    if wall is not None:
        on_root(comm, lambda: _collect(wall_file(target), moment, _surface(wall, numbers)))


def first_files(path: Path, wall: bool) -> list[Path]:
    """The files that a first `write` makes."""
    collections = [path, wall_file(path)] if wall else [path]
    return [*collections, *(data_file(file, 0) for file in collections)]


def data_file(path: Path, index: int) -> Path:
    """A file that a .pvd file points to. NAME.vtu could well be the user's mesh."""
    return path.with_name(f"{path.stem}_{index}.vtu")


def wall_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}_wall{path.suffix}")


@dataclass(frozen=True, eq=False)
class _Grid:
    """`fields` have a row for each point, or for each cell, as `place` says."""

    points: np.ndarray
    cells: np.ndarray
    place: str
    fields: Mapping[str, np.ndarray]
    numbers: Mapping[str, float]


def _volume(
    corners: np.ndarray, fields: dict[str, np.ndarray], numbers: Mapping[str, float]
) -> _Grid:
    count, nodes, _ = corners.shape
    orders = quadratic.reordering(np.array([[0, 1, 2, 3], [0, 1, 3, 2]]))[:, _VTK_NODES[:nodes]]
    inverted = np.linalg.det(corners[:, 1:4] - corners[:, :1]) < 0
    cells = nodes * np.arange(count, dtype=np.int64)[:, None] + orders[1 * inverted]
    rows = {name: values.reshape(cells.size, *values.shape[2:]) for name, values in fields.items()}
    return _Grid(corners.reshape(-1, 3), cells, "PointData", rows, numbers)


def _surface(wall: Wall, numbers: Mapping[str, float]) -> _Grid:
    points, cells = np.unique(wall.corners.reshape(-1, 3), axis=0, return_inverse=True)
    return _Grid(points, cells.reshape(-1, 3).astype(np.int64), "CellData", wall.fields, numbers)


def _collect(target: Path, moment: tuple[str, float] | None, grid: _Grid) -> None:
    """The .pvd file never names data that are not whole, or are of another time."""
    run, time = moment or ("", 0)
    listed = _times(target, run)
    times = [earlier for earlier in listed if earlier < time - 1e-12 * abs(time)]
    if times != listed:
        _write_collection(target, run, times)
    with replacing(data_file(target, len(times))) as file:
        _write_grid(file, grid)
    _write_collection(target, run, [*times, time])


def _times(path: Path, run: str) -> list[float]:
    """Those in a .pvd file, if it is the series of this run."""
    text = path.read_bytes() if run and path.exists() else b""
    if f'<Collection run="{run}">'.encode() not in text:
        return []
    return [float(time) for time in re.findall(rb'^<DataSet timestep="([-+.e\d]+)"', text, re.M)]


def _write_collection(path: Path, run: str, times: list[float]) -> None:
    entries = "".join(
        f'<DataSet timestep="{time!r}" part="0" file={quoteattr(data_file(path, i).name)}/>\n'
        for i, time in enumerate(times)
    )
    start = f'<Collection run="{run}">' if run else "<Collection>"
    text = f"{_HEAD.format('Collection')}{start}\n{entries}</Collection>\n</VTKFile>\n"
    with replacing(path) as file:
        file.write(text.encode(errors="surrogateescape"))


def _write_grid(file: IO[bytes], grid: _Grid) -> None:
    count, corners = grid.cells.shape
    file.write(f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid>\n<FieldData>\n".encode())
    for name, number in grid.numbers.items():
        _write_array(file, name, np.array([number], float), ' NumberOfTuples="1"')
    sizes = f'NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}"'
    file.write(f"</FieldData>\n<Piece {sizes}>\n<Points>\n".encode())
    _write_array(file, "points", grid.points)
    file.write(b"</Points>\n<Cells>\n")
    _write_array(file, "connectivity", grid.cells.ravel())
    _write_array(file, "offsets", corners * np.arange(1, count + 1, dtype=np.int64))
    _write_array(file, "types", np.full(count, _CELL_TYPES[corners], np.uint8))
    file.write(f"</Cells>\n<{grid.place} {_SHOWN[grid.place]}>\n".encode())
    for name, values in grid.fields.items():
        _write_array(file, name, values)
    file.write(f"</{grid.place}>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n".encode())


def _write_array(file: IO[bytes], name: str, values: np.ndarray, more: str = "") -> None:
    """One DataArray. The axes after the first are its components."""
    components = f' NumberOfComponents="{math.prod(values.shape[1:])}"' if values.ndim > 1 else ""
    kind = _TYPES[values.dtype.name]
    file.write(
        f'<DataArray Name="{name}" type="{kind}"{components}{more} format="binary">'.encode()
    )
    raw = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    raw = len(raw).to_bytes(8, "little") + raw
    for start in range(0, len(raw), _BLOCK):
        file.write(base64.b64encode(raw[start : start + _BLOCK]))
    file.write(b"</DataArray>\n")
