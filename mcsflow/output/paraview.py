"""Files for ParaView. Each cell has its own points, so the fields keep their jumps."""

import base64
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from xml.sax.saxutils import quoteattr

import firedrake as fd
import numpy as np
from mpi4py import MPI

from mcsflow.backend import spread
from mcsflow.common.files import FilePath, replacing, writable
from mcsflow.common.parallel import OnRoot, on_root
from mcsflow.meshes import cellwise, quadratic
from mcsflow.output.wall import Wall

ENDINGS = (".pvd",)

_CELL_TYPES = {3: 5, 4: 10, 10: 24}  # VTK's triangle, tetrahedron and quadratic tetrahedron
_VTK_NODES = np.array([0, 1, 2, 3, 9, 6, 8, 7, 5, 4])
_SHOWN = {
    "PointData": 'Scalars="pressure" Vectors="velocity" Tensors="stress"',
    "CellData": 'Vectors="wall_shear"',
}
_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
)
_GRID_HEAD = f"{_HEAD.format('UnstructuredGrid')}<UnstructuredGrid>\n<FieldData>\n"
_ENTRY = re.compile(rb'^<DataSet timestep="([-+.e\d]+)".*_(\d+)\.vtu', re.MULTILINE)
_SAME_TIME = 1e-12  # Two times with a smaller relative difference differ only by rounding.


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
    _collect(comm, target, moment, _volume(functions, numbers))
    if wall is not None:
        _collect(comm, wall_file(target), moment, _surface(wall, numbers))


def first_files(path: Path, wall: bool) -> list[Path]:
    """List the files that a first `write` makes."""
    collections = [path, wall_file(path)] if wall else [path]
    return [*collections, *(data_file(file, 0) for file in collections)]


def data_file(path: Path, index: int) -> Path:
    """Name a data file of a .pvd file. It has a number, since NAME.vtu may be the user's mesh."""
    return path.with_name(f"{path.stem}_{index}.vtu")


def wall_file(path: Path) -> Path:
    return path.with_name(f"{path.stem}_wall{path.suffix}")


@dataclass(frozen=True, eq=False)
class _Grid:
    """A rank's cells, and its own points.

    Each of `fields` is a collective function that gives a row for each point, or for each cell, as
    `place` says.
    """

    points: np.ndarray
    cells: np.ndarray
    place: str
    fields: Mapping[str, Callable[[], np.ndarray]]
    numbers: Mapping[str, float]


def _volume(functions: Mapping[str, fd.Function], numbers: Mapping[str, float]) -> _Grid:
    velocity = functions["velocity"]
    nodes = 4 if velocity.ufl_element().embedded_superdegree == 1 else 10
    x = cellwise.raised(cellwise.positions(velocity.function_space().mesh()), nodes)
    orders = quadratic.reordering(np.array([[0, 1, 2, 3], [0, 1, 3, 2]]))[:, _VTK_NODES[:nodes]]
    inverted = np.linalg.det(x[:, 1:4] - x[:, :1]) < 0
    cells = nodes * np.arange(len(x), dtype=np.int64)[:, None] + orders[np.where(inverted, 1, 0)]

    def at_points(function: fd.Function) -> np.ndarray:
        values = cellwise.raised(cellwise.cell_values(function), nodes)
        return values.reshape(cells.size, *values.shape[2:])

    fields = {name: partial(at_points, function) for name, function in functions.items()}
    return _Grid(x.reshape(-1, 3), cells, "PointData", fields, numbers)


def _surface(wall: Wall, numbers: Mapping[str, float]) -> _Grid:
    points, cells = np.unique(wall.corners.reshape(-1, 3), axis=0, return_inverse=True)
    fields = {name: values.copy for name, values in wall.fields.items()}
    return _Grid(points, cells.reshape(-1, 3).astype(np.int64), "CellData", fields, numbers)


def _collect(comm: MPI.Comm, target: Path, moment: tuple[str, float] | None, grid: _Grid) -> None:
    """Add a grid to a .pvd file, which never names data that are not whole or of another time."""
    run, time = moment or ("", 0)
    listed = comm.bcast(on_root(comm, lambda: _entries(target, run)))
    kept = {index: t for index, t in listed.items() if t < time - _SAME_TIME * abs(time)}
    if kept != listed:
        on_root(comm, lambda: _write_collection(target, run, kept))
    index = comm.bcast(on_root(comm, lambda: _free_index(target, max(kept, default=-1) + 1)))
    with OnRoot(comm, lambda: replacing(data_file(target, index))) as file:
        for text in _grid_text(comm, grid):
            file.do(lambda draft, text: draft.write(text), text)
    on_root(comm, lambda: _write_collection(target, run, kept | {index: time}))


def _free_index(path: Path, first: int) -> int:
    """Find the first index from `first` whose data file would replace nothing but a result."""
    return next(i for i in itertools.count(first) if not _is_foreign(data_file(path, i)))


def _is_foreign(path: Path) -> bool:
    """Tell whether a file exists that `write` did not make, such as the user's mesh."""
    signature = f"{_GRID_HEAD}<DataArray Name=".encode()  # VTK and meshio put the type first.
    try:
        with path.open("rb") as file:
            return file.read(len(signature)) != signature
    except OSError:
        return os.path.exists(path)


def _entries(path: Path, run: str) -> dict[int, float]:
    """Read the time of each data file, by its index, if a .pvd file is the series of this run."""
    text = path.read_bytes() if run and path.exists() else b""
    if f'<Collection run="{run}">'.encode() not in text:
        return {}
    return {int(index): float(time) for time, index in _ENTRY.findall(text)}


def _write_collection(path: Path, run: str, times: Mapping[int, float]) -> None:
    entries = "".join(
        f'<DataSet timestep="{time!r}" part="0" file={quoteattr(data_file(path, i).name)}/>\n'
        for i, time in times.items()
    )
    start = f'<Collection run="{run}">' if run else "<Collection>"
    text = f"{_HEAD.format('Collection')}{start}\n{entries}</Collection>\n</VTKFile>\n"
    with replacing(path) as file:
        file.write(text.encode(errors="surrogateescape"))


def _grid_text(comm: MPI.Comm, grid: _Grid) -> Iterator[bytes]:
    """Yield a .vtu file on rank 0, piece by piece. The other ranks get as many pieces."""
    corners = grid.cells.shape[1]
    array = partial(_array_text, comm)
    points = spread.bounds(comm, len(grid.points))
    cells = spread.bounds(comm, len(grid.cells))
    own = np.arange(*cells[comm.rank : comm.rank + 2], dtype=np.int64)
    yield _GRID_HEAD.encode()
    for name, number in grid.numbers.items():
        yield from array(
            name, np.full(1 if comm.rank == 0 else 0, number, float), ' NumberOfTuples="1"'
        )
    sizes = f'NumberOfPoints="{points[-1]}" NumberOfCells="{cells[-1]}"'
    yield f"</FieldData>\n<Piece {sizes}>\n<Points>\n".encode()
    yield from array("points", grid.points)
    yield b"</Points>\n<Cells>\n"
    yield from array("connectivity", points[comm.rank] + grid.cells.ravel())
    yield from array("offsets", corners * (own + 1))
    yield from array("types", np.full(len(own), _CELL_TYPES[corners], np.uint8))
    yield f"</Cells>\n<{grid.place} {_SHOWN[grid.place]}>\n".encode()
    for name, make in grid.fields.items():
        yield from array(name, make())
    yield f"</{grid.place}>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n".encode()


def _array_text(comm: MPI.Comm, name: str, values: np.ndarray, more: str = "") -> Iterator[bytes]:
    """Yield one DataArray in pieces. The axes of `values` after the first are its components."""
    components = f' NumberOfComponents="{math.prod(values.shape[1:])}"' if values.ndim > 1 else ""
    kind = _TYPES[values.dtype.name]
    attributes = f'Name={quoteattr(name)} type="{kind}"{components}{more}'
    yield f'<DataArray {attributes} format="binary">'.encode()
    raw = comm.allreduce(values.nbytes).to_bytes(8, "little")
    for _, piece in spread.pieces(comm, values):
        raw += piece.astype(piece.dtype.newbyteorder("<"), copy=False).tobytes()
        whole = len(raw) - len(raw) % 3  # which base64 encodes without padding
        yield base64.b64encode(raw[:whole])
        raw = raw[whole:]
    yield base64.b64encode(raw) + b"</DataArray>\n"
