"""The HDF5 layout of a saved flow, in NumPy alone. docs/output.md specifies it.

Every release must read every earlier version. Readers pass over entries that they do not know,
so only a change in the meaning of an entry, or its removal, needs a new VERSION.
"""

import io
import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcsflow import __version__
from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path, replacing
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.tags import Names
from mcsflow.output.records import Memory, Piece, Report, Results

FORMAT = "mcsflow flow"
VERSION = 2  # the newest. It only adds order 2, so a flow of order 1 is stored as version 1.
ENDINGS = (".h5", ".hdf5")
KINEMATIC = ("velocity", "facet_velocity", "vorticity")  # of a level in time; order 2 has two

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True, eq=False)
class Contents:
    """What a file holds.

    Attributes:
        mesh: with its tags and names.
        fields: for each cell, the values at 1, 4 or 10 nodes. A periodic or a curved mesh adds
            the field "position".
        history: the rows of a run's totals, or None.
    """

    mesh: MeshData
    fields: dict[str, np.ndarray]
    results: Results
    history: np.ndarray | None = None


def write(path: Path, contents: Contents) -> None:
    mesh = contents.mesh
    names = {"boundaries": mesh.names.boundaries, "volumes": mesh.names.volumes}
    arrays = {
        "mesh/points": mesh.points,
        "mesh/cells": mesh.cells,
        "mesh/surfaces": _tag_rows(mesh.surfaces, 3),
        "mesh/volumes": _tag_rows(mesh.volumes, 1),
        "mesh/names": _to_json(names),
        "results": _to_json(asdict(contents.results)),
        **{f"fields/{name}": values for name, values in contents.fields.items()},
        **({} if contents.history is None else {"history": contents.history}),
    }
    image = io.BytesIO()  # HDF5 crashes the process if the disk fills up under it.
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["format_version"] = contents.results.report.order
        file.attrs["written_by"] = np.bytes_(f"mcsflow {__version__}")
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=array.size > 0)
    with replacing(path) as draft:
        draft.write(image.getbuffer())


def read(path: FilePath) -> Contents:
    source = as_path(path)
    try:
        with source.open("rb") as raw:
            start = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    if not _SIGNATURE.startswith(start):
        raise _foreign(source)
    try:
        with h5py.File(source, "r", locking=False) as file:
            _check_version(source, file)
            return _contents(file)
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{source} is cut off or damaged: copy or save it again. The reader says: {error}"
        ) from error


def _foreign(source: Path) -> InputError:
    return InputError(
        f"{source} is not a saved flow: load_flow reads what flow.save writes, and load_mesh "
        "reads meshes."
    )


def _check_version(source: Path, file: h5py.File) -> None:
    if not np.array_equal(file.attrs.get("format"), FORMAT.encode()):
        raise _foreign(source)
    if (version := int(file.attrs["format_version"])) > VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than the version {VERSION} "
            f"of mcsflow {__version__}: upgrade mcsflow."
        )


def _contents(file: h5py.File) -> Contents:
    points = _array(file, "mesh/points", None, 3)
    cells = _array(file, "mesh/cells", None, 4)
    surfaces = _array(file, "mesh/surfaces", None, 4)
    volumes = _array(file, "mesh/volumes", None, 2)
    for indices, rows in ((cells, points), (surfaces[:, 1:], points), (volumes[:, 1], cells)):
        if indices.dtype.kind != "i" or ((indices < 0) | (indices >= len(rows))).any():
            raise ValueError("the mesh refers to a point or a cell that it lacks")
    names = json.loads(file["mesh/names"][0])
    mesh = MeshData(
        points,
        cells,
        _by_tag(surfaces[:, 0], surfaces[:, 1:]),
        _by_tag(volumes[:, 0], volumes[:, 1]),
        Names(names["boundaries"], names["volumes"]),
    )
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
    history = None
    if results.run:
        history = _array(file, "history", None, 1 + 5 * len(results.pieces))
        for i in range(1, len(results.run.times)):
            shapes |= {f"earlier_{i}/{name}": kinematic[name] for name in KINEMATIC[: 4 - order]}
        shapes["shear_integrals"] = (4, 4)
    values = {name: _array(file, f"fields/{name}", len(cells), *s) for name, s in shapes.items()}
    return Contents(mesh, values, results, history)


def _results(stored: dict[str, Any]) -> Results:
    parts = {
        "report": _record(Report, stored["report"]),
        "pieces": [_record(Piece, piece) for piece in stored["pieces"]],
        "run": stored.get("run") and _record(Memory, stored["run"]),
    }
    return _record(Results, stored | parts)


def _record(kind: type, entries: dict[str, Any]) -> Any:
    """A record of the entries that this release knows, with tuples for JSON's lists."""
    known = {field.name: entries[field.name] for field in fields(kind) if field.name in entries}
    return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in known.items()})


def _array(file: h5py.File, name: str, rows: int | None, *shape: int) -> np.ndarray:
    dataset = file[name]
    if dataset.shape[1:] != shape or rows not in (None, len(dataset)):
        raise ValueError(f"{name} has the wrong shape {dataset.shape}")
    return dataset[()]


def _tag_rows(groups: dict[int, np.ndarray], width: int) -> np.ndarray:
    """A row for each member of each group: its tag, then its `width` indices."""
    rows = [np.column_stack([np.full(len(group), tag), group]) for tag, group in groups.items()]
    return np.concatenate([np.empty((0, 1 + width), np.int64), *rows])


def _by_tag(tags: np.ndarray, members: np.ndarray) -> dict[int, np.ndarray]:
    return {tag: members[tags == tag] for tag in np.unique(tags).tolist()}


def _to_json(entries: dict[str, Any]) -> np.ndarray:
    """An array of one string. Unlike a bare string, it can carry a checksum."""
    return np.array([json.dumps(entries, default=lambda number: number.item()).encode()])
