"""Fluent's .msh.h5 and .cas.h5 files, in its Common Fluids Format."""

from collections.abc import Iterator

import h5py
import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.fluent import zones_in
from mcsflow.meshes.formats.fluent_zones import (
    Cells,
    Faces,
    Zones,
    face_width,
    hanging_nodes,
    mesh_of,
    two_dimensional,
)
from mcsflow.meshes.formats.hdf5 import array
from mcsflow.meshes.formats.raw import RawMesh
from mcsflow.meshes.formats.source import damaged, decode

_DECLARATIONS = "settings/Thread Variables"  # the sections that give each zone's kind, as text
_ACTIVE = 1  # the code of a zone of cells that is in use


def is_fluent_hdf5(file: h5py.File) -> bool:
    return "meshes/1/nodes" in file


def read_fluent_hdf5(file: h5py.File) -> RawMesh:
    mesh = file["meshes/1"]
    if _integer(mesh, "dimension") != 3:
        raise two_dimensional()
    if "cells/zoneTopology" not in mesh:
        raise InputError("It has no cells: it is a surface mesh. Fill the volume in Fluent.")
    if "cells/tree" in mesh or "faces/tree" in mesh:
        raise hanging_nodes()
    zones = zones_in(_text(file[_DECLARATIONS])) if _DECLARATIONS in file else Zones()
    zones.nodes = [(_integer(part, "minId"), array(part)) for part in _parts(mesh["nodes/coords"])]
    for topology in (mesh["cells/zoneTopology"], mesh["faces/zoneTopology"]):
        names = map(decode, _text(topology["name"]).split(b";"))
        zones.names.update(zip(array(topology["id"]).tolist(), names, strict=False))
    for zone, first, last in _rows(mesh["cells/zoneTopology"], "id", "minId", "maxId"):
        zones.cells.append(Cells(zone, first, last, _ACTIVE))
    zones.faces = list(_faces(mesh["faces"]))
    return mesh_of(zones)


def _faces(group: h5py.Group) -> Iterator[Faces]:
    """Yield the faces of each zone, shape by shape. The parts of an array need not be zones."""
    parts = _parts(group["nodes"])
    widths = np.concatenate([array(part["nnodes"]) for part in parts]).astype(np.int64)
    nodes = np.concatenate([array(part["nodes"]) for part in parts]).astype(np.int64)
    if len(widths) != _integer(parts[-1], "maxId") or widths.sum() != len(nodes):
        raise damaged("Its faces do not have the nodes that it claims")
    starts = np.cumsum(widths) - widths
    cells = np.zeros((len(widths), 2), np.int64)
    for side, name in enumerate(("c0", "c1")):
        for part in _parts(group[name]):
            cells[_integer(part, "minId") - 1 : _integer(part, "maxId"), side] = array(part)
    for zone, first, last, code in _rows(group["zoneTopology"], "id", "minId", "maxId", "zoneType"):
        own = widths[first - 1 : last]
        for width in map(face_width, np.unique(own).tolist()):
            rows = first - 1 + np.flatnonzero(own == width)
            yield Faces(zone, code, nodes[starts[rows, None] + np.arange(width)], cells[rows])


def _parts(group: h5py.Group) -> list[h5py.HLObject]:
    """List the parts of an array in order. Each holds the entries from its minId to its maxId."""
    return sorted(group.values(), key=lambda part: _integer(part, "minId"))


def _rows(topology: h5py.Group, *columns: str) -> Iterator[tuple[int, ...]]:
    return zip(*(array(topology[column]).tolist() for column in columns), strict=True)


def _integer(holder: h5py.HLObject, name: str) -> int:
    return int(np.ravel(holder.attrs[name])[0])


def _text(dataset: h5py.Dataset) -> bytes:
    return b";".join(np.ravel(array(dataset)).tolist())
