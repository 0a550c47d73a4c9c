"""Salome's MED format. Each element is in one family, and each family in any number of groups."""

from pathlib import Path

import h5py
import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.hdf5 import array, from_hdf5
from mcsflow.meshes.formats.markers import add_node_sets
from mcsflow.meshes.formats.raw import DIMENSION, SURFACE, RawMesh
from mcsflow.meshes.formats.source import decode, whole

_SHAPES = {
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quadrilateral"),
    **dict.fromkeys(("TE4", "T10"), "tetrahedron"),
    **dict.fromkeys(("PY5", "P13"), "pyramid"),
    **dict.fromkeys(("PE6", "P15", "P18"), "wedge"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
}
_POINTS_AND_LINES = ("PO1", "SE2", "SE3", "SE4")


def read_med(path: Path) -> RawMesh:
    return from_hdf5(path, _read)


def _read(file: h5py.File) -> RawMesh:
    if len(meshes := list(file["ENS_MAA"])) != 1:
        raise InputError(f"It holds {len(meshes)} meshes. Export one alone.")
    mesh = file["ENS_MAA"][meshes[0]]
    families = mesh.get("FAS") or file.get(f"FAS/{meshes[0]}", {})
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    raw = RawMesh()
    raw.set_points(_table(step["NOE/COO"]), first=1)

    listed = []
    for kind, elements in step["MAI"].items():
        if kind in _SHAPES:
            nodes = whole(_table(elements["NOD"]), kind)
            listed.append((_SHAPES[kind], nodes, _family(elements, len(nodes))))
            raw.add(_SHAPES[kind], nodes)
        elif kind not in _POINTS_AND_LINES:
            raise InputError(f"It has elements of MED type {kind}. Mesh it with tetrahedra.")
    for name, members in _groups(families.get("ELEME", {})).items():
        for shape, nodes, family in listed:
            if (inside := np.isin(family, members)).any():
                raw.add(shape, nodes[inside], raw.tag_called(DIMENSION[shape], name))
    if not any(dimension == SURFACE for dimension, _ in raw.names):
        family = _family(step["NOE"], len(raw.points))
        groups = enumerate(_groups(families.get("NOEUD", {})).items(), start=1)
        add_node_sets(raw, {(i, name): raw.numbers[np.isin(family, m)] for i, (name, m) in groups})
    return raw


def _table(dataset: h5py.Dataset) -> np.ndarray:
    """Read a table, which MED stores column by column."""
    return array(dataset).reshape(-1, int(dataset.attrs["NBR"])).T


def _family(entities: h5py.Group, count: int) -> np.ndarray:
    return array(entities["FAM"]) if "FAM" in entities else np.zeros(count, int)


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """List the families of each group, in the order in which Salome made them."""
    groups: dict[str, list[int]] = {}
    for family in sorted(families.values(), key=lambda family: abs(family.attrs["NUM"])):
        for name in array(family["GRO/NOM"]) if "GRO" in family else ():
            text = decode(name.tobytes().partition(b"\0")[0])
            groups.setdefault(text, []).append(family.attrs["NUM"])
    return groups
