"""The HDF5 layout of a saved flow, and its writing and reading. docs/output.md specifies it.

Every release must read every earlier version. Readers pass over entries that they do not know,
so only a change in the meaning of an entry, or its removal, needs a new VERSION.
"""

import io
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from mpi4py import MPI

from mcsflow import __version__
from mcsflow.backend import spread
from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path, replacing, writable
from mcsflow.common.parallel import OnRoot
from mcsflow.common.settings import Configuration, Setting
from mcsflow.meshes.formats.hdf5 import open_hdf5
from mcsflow.meshes.tags import Names
from mcsflow.output.records import BoundaryIntegrals, Report, RestartData, Results

FORMAT = "mcsflow flow"
VERSION = 2  # the newest. It only adds order 2, so a flow of order 1 is stored as version 1.
ENDINGS = (".h5", ".hdf5")
KINEMATIC = ("velocity", "facet_velocity", "vorticity")  # of a level in time; order 2 has two

_INDICES = {  # from which column on a dataset counts the rows of which other
    "mesh/cells": (0, "mesh/points"),
    "mesh/surfaces": (1, "mesh/points"),
    "mesh/volumes": (1, "mesh/cells"),
}
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, LookupError, RuntimeError, TypeError, ValueError)  # as h5py reports it


Arrays = Mapping[str, Callable[[], np.ndarray]]
"""For each dataset, a collective function that gives the rank's run of its rows."""


@dataclass(frozen=True, eq=False)
class Header:
    """What all ranks know of a stored flow. `history` has the rows of a run's totals."""

    names: Names
    results: Results
    history: np.ndarray | None = None


def checked_target(path: FilePath) -> Path:
    """Return the path of a flow file that can be written, and would replace no other HDF5 data."""
    target = writable(path, ENDINGS)
    try:
        with open_hdf5(target) as file:
            is_foreign = len(file) > 0 and not _is_flow(file)
    except _DAMAGE:  # There is no file, or none that could be read as a mesh.
        is_foreign = False
    if is_foreign:
        raise InputError(
            f"{target} holds other data than a saved flow, such as a mesh: choose another name, "
            "or remove the file."
        )
    return target


def write(comm: MPI.Comm, path: Path, header: Header, arrays: Arrays) -> None:
    """Collective. Rank 0 writes, and holds one piece at a time."""
    with OnRoot(comm, lambda: _created(path)) as file:
        file.do(_write_header, header)
        for name, make in arrays.items():
            own = make()
            file.do(_add_dataset, name, (comm.allreduce(len(own)), *own.shape[1:]), own.dtype)
            for span, piece in spread.pieces(comm, own):
                file.do(_write_rows, name, span, piece)


@contextmanager
def _created(path: Path) -> Iterator[h5py.File]:
    with replacing(path) as draft:
        patient = _Patient(draft)
        try:
            with h5py.File(patient, "w", libver=("v110", "v110")) as file:
                yield file
        finally:
            if patient.error:
                raise patient.error


class _Patient(io.RawIOBase):
    """A file that keeps its first error. HDF5 crashes the process if the disk fills up under it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.error: OSError | None = None

    def _tried(self, method: str, *arguments: Any) -> Any:
        try:
            return 0 if self.error else getattr(self.file, method)(*arguments)
        except OSError as error:
            self.error = error
            return 0

    def write(self, data: Any) -> int:
        return self._tried("write", data) or len(data)

    def readinto(self, buffer: Any) -> int:
        return self._tried("readinto", buffer)

    def seek(self, *place: int) -> int:  # type: ignore[override]
        return self._tried("seek", *place)

    def truncate(self, size: int | None = None) -> int:
        return self._tried("truncate", size)


def _write_header(file: h5py.File, header: Header) -> None:
    file.attrs["format"] = np.bytes_(FORMAT)
    file.attrs["format_version"] = header.results.report.order
    file.attrs["written_by"] = np.bytes_(f"mcsflow {__version__}")
    small = {
        "mesh/names": _to_json(asdict(header.names)),
        "results": _to_json(asdict(header.results)),
    }
    if header.history is not None:
        width = 1 + 5 * len(header.results.pieces)
        small["history"] = header.history[:, :width]
        if header.results.scalars:
            small["scalar_history"] = header.history[:, width:]
    for name, array in small.items():
        file.create_dataset(name, data=array, fletcher32=array.size > 0)


def _add_dataset(file: h5py.File, name: str, shape: tuple[int, ...], kind: np.dtype) -> None:
    chunk = (min(shape[0], spread.piece_rows(shape)), *shape[1:])
    file.create_dataset(
        name, shape, kind, **{"chunks": chunk, "fletcher32": True} if shape[0] else {}
    )


def _write_rows(file: h5py.File, name: str, span: slice, rows: np.ndarray) -> None:
    file[name][span] = rows


class Reader(OnRoot[h5py.File]):
    """An open flow file, of which rank 0 reads one piece at a time. Every call is collective.

    `shapes` has those of the datasets that this release knows, but the header's.
    """

    def __init__(self, comm: MPI.Comm, path: FilePath) -> None:
        super().__init__(comm, lambda: _opened(path))
        self.header: Header
        self.header, self.shapes = comm.bcast(self.do(_contents))

    def share(self, name: str) -> np.ndarray:
        """The rank's run of a dataset's rows. All datasets of one length are split alike."""
        kind = np.int64 if name == "mesh/cells" else float
        return spread.dealt(self.comm, self.shapes[name], kind, lambda s: self.do(_rows, name, s))

    def pieces(self, name: str) -> Iterator[np.ndarray]:
        """All of a dataset, for every rank."""
        for span in spread.spans(self.shapes[name]):
            yield self.comm.bcast(self.do(_rows, name, span))


@contextmanager
def _opened(path: FilePath) -> Iterator[h5py.File]:
    source = as_path(path)
    try:
        with source.open("rb") as raw:
            start = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    if not _SIGNATURE.startswith(start):
        raise _foreign(source)
    try:
        with open_hdf5(source) as file:
            _check_version(source, file)
            yield file
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{source} is cut off or damaged: copy or save it again. The reader says: {error}"
        ) from error


def _foreign(source: Path) -> InputError:
    return InputError(
        f"{source} is not a saved flow: load_flow reads what flow.save writes, and load_mesh "
        "reads meshes."
    )


def _is_flow(file: h5py.File) -> bool:
    return np.array_equal(file.attrs.get("format"), FORMAT.encode())


def _check_version(source: Path, file: h5py.File) -> None:
    if not _is_flow(file):
        raise _foreign(source)
    if (version := int(file.attrs["format_version"])) > VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than the version {VERSION} "
            f"of mcsflow {__version__}: upgrade mcsflow."
        )


def _contents(file: h5py.File) -> tuple[Header, dict[str, tuple[int, ...]]]:
    widths = {"mesh/points": 3, "mesh/cells": 4, "mesh/surfaces": 4, "mesh/volumes": 2}
    known = {name: _checked(file, name, None, width).shape for name, width in widths.items()}
    names = json.loads(file["mesh/names"][0])
    results = _results(json.loads(file["results"][0]))
    order = results.report.order
    lower, own = (1, 4) if order == 1 else (4, 10)  # the nodes for the pressure and the velocity
    kinematic = {"velocity": (own, 3), "facet_velocity": (4, 3 * order**2), "vorticity": (4, 3)}
    shapes: dict[str, tuple[int, ...]] = {
        "velocity": kinematic["velocity"],
        "pressure": (lower,),
        "vorticity": kinematic["vorticity"],
        "stress": (own if results.report.method == "mcs" else lower, 3, 3),
        "viscosity": (lower,),
        **({} if results.error_estimate is None else {"error_indicator": (1,)}),
    }
    if "fields/position" in file:
        shapes["position"] = (4 if file["fields/position"].shape[1:2] == (4,) else own, 3)
    if "fields/wall" in file:
        shapes |= {
            "wall": (4,),
            "wall_shear": (4, 3),
            "facet_velocity": kinematic["facet_velocity"],
        }
    scalars = {f"scalar_{k}": (own,) for k in range(len(results.scalars))}
    shapes |= scalars
    history = None
    if results.run:
        history = _checked(file, "history", None, 1 + 5 * len(results.pieces))[()]
        if scalars:
            width = len(scalars) * len(results.pieces)
            history = np.hstack([history, _checked(file, "scalar_history", len(history), width)])
        for i in range(1, len(results.run.times)):
            shapes |= {f"earlier_{i}/{name}": kinematic[name] for name in KINEMATIC[: 4 - order]}
            shapes |= {f"earlier_{i}/{name}": shape for name, shape in scalars.items()}
        shapes["shear_integrals"] = (4, 4)
        if "fields/mean_velocity" in file:
            shapes["mean_velocity"] = kinematic["velocity"]
    for name, shape in shapes.items():
        known[f"fields/{name}"] = _checked(
            file, f"fields/{name}", known["mesh/cells"][0], *shape
        ).shape
    return Header(Names(names["boundaries"], names["volumes"]), results, history), known


def _rows(file: h5py.File, name: str, span: slice) -> np.ndarray:
    rows = file[name][span]
    if name not in _INDICES:
        return np.asarray(rows, float)
    first, target = _INDICES[name]
    indices = rows[:, first:]
    if rows.dtype.kind != "i" or ((indices < 0) | (indices >= len(file[target]))).any():
        raise ValueError("the mesh refers to a point or a cell that it lacks")
    return rows


def _results(stored: dict[str, Any]) -> Results:
    settings = stored["report"].get("configuration", {}).get("settings", [])
    configuration = Configuration(tuple(_record(Setting, setting) for setting in settings))
    parts = {
        "report": _record(Report, stored["report"] | {"configuration": configuration}),
        "pieces": [_record(BoundaryIntegrals, piece) for piece in stored["pieces"]],
        "run": stored.get("run") and _record(RestartData, stored["run"]),
    }
    return _record(Results, stored | parts)


def _record(kind: type, entries: dict[str, Any]) -> Any:
    """A record of the entries that this release knows, with tuples for JSON's lists."""
    known = {field.name: entries[field.name] for field in fields(kind) if field.name in entries}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})


def _checked(file: h5py.File, name: str, rows: int | None, *shape: int) -> h5py.Dataset:
    dataset = file[name]
    if dataset.shape[1:] != shape or rows not in (None, len(dataset)):
        raise ValueError(f"{name} has the wrong shape {dataset.shape}")
    return dataset


def _to_json(entries: dict[str, Any]) -> np.ndarray:
    """An array of one string. Unlike a bare string, it can carry a checksum."""
    return np.array([json.dumps(entries, default=lambda number: number.item()).encode()])
