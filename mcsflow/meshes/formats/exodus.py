"""Exodus II: side sets are boundaries, and element blocks are volumes."""

from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from mcsflow.meshes.contained import contained
from mcsflow.meshes.formats.markers import add_node_sets
from mcsflow.meshes.formats.raw import DIMENSION, FACE_SHAPES, FACES, SURFACE, RawMesh, shape_called
from mcsflow.meshes.formats.source import check_stored, damaged, decode, read_bytes

# Exodus counts the sides of a cell before its bottom and its top.
_SIDES = {shape: faces[2:] + faces[:2] for shape, faces in FACES.items()}
_SIDES |= {shape: FACES[shape][1:] + FACES[shape][:1] for shape in ("tetrahedron", "pyramid")}
_PADDING = 2**20  # bytes after a classic file, because netCDF reads ahead in blocks


def read_exodus(path: Path) -> RawMesh:
    content = read_bytes(path)
    return contained(lambda: _checked(content), len(content))


def _checked(content: bytes) -> RawMesh:
    classic = content.startswith(b"CDF")
    # netCDF reads past the end of a classic file without complaint. Only if the file is whole
    # do its arrays end the same way whatever follows it.
    if classic and _last_entries(content, b"\x00") != _last_entries(content, b"\xff"):
        raise damaged("Its header claims more than it holds")
    with _open(content + bytes(_PADDING) if classic else content) as file:
        for name, variable in file.variables.items():
            if name.startswith(("coord", "connect", "elem_ss", "side_ss", "node_ns")):
                claimed = int(variable.size) * variable.dtype.itemsize
                check_stored(claimed, len(content), repr(name), compressed=not classic)
        return _read(file)


def _open(content: bytes) -> netCDF4.Dataset:
    file = netCDF4.Dataset("mesh", memory=content)
    file.set_auto_mask(False)
    file.set_auto_chartostring(False)
    return file


def _last_entries(content: bytes, filler: bytes) -> list[bytes] | bytes:
    """Read each array's last entry with `filler` after the file. Return `filler` if that fails."""
    try:
        with _open(content + filler * _PADDING) as file:
            return [v[(-1,) * v.ndim].tobytes() for v in file.variables.values() if v.size]
    except (OSError, RuntimeError):
        return filler


def _read(file: netCDF4.Dataset) -> RawMesh:
    raw = RawMesh()
    if "coord" in file.variables:
        raw.set_points(file["coord"][:].T, first=1)
    else:
        axes = [file[name][:] for name in ("coordx", "coordy", "coordz") if name in file.variables]
        raw.set_points(np.column_stack(axes), first=1)

    side_sets = list(_groups(file, "ss", "elem_ss"))
    taken = {tag for _, tag, _ in side_sets}
    for index, tag, name in _groups(file, "eb", "connect"):
        connect = file[f"connect{index}"]
        shape = shape_called(connect.elem_type)
        if shape == "quadrilateral" and connect.shape[1] in (3, 6):  # A three-cornered SHELL.
            shape = "triangle"
        if DIMENSION[shape] == SURFACE:
            tag = max(taken) + 1 if tag in taken else tag
            taken.add(tag)
        raw.add(shape, connect[:], tag)
        raw.names[DIMENSION[shape], tag] = name

    n_blocks = len(raw.blocks)
    for index, tag, name in side_sets:
        _side_set(raw, n_blocks, file[f"elem_ss{index}"][:], file[f"side_ss{index}"][:], tag)
        raw.names[SURFACE, tag] = name
    if not side_sets:
        _node_sets(raw, file, taken)
    return raw


def _groups(file: netCDF4.Dataset, kind: str, array: str) -> Iterator[tuple[int, int, str]]:
    """Yield the position in the file, the id and the name of each block or set with members."""
    ids = file[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in file.variables else []
    names = file[f"{kind}_names"][:] if f"{kind}_names" in file.variables else []
    for index, tag in enumerate(ids, start=1):
        if f"{array}{index}" in file.variables:
            name = names[index - 1].tobytes().partition(b"\0")[0] if len(names) else b""
            yield index, tag, decode(name)


def _side_set(
    raw: RawMesh, n_blocks: int, elements: np.ndarray, sides: np.ndarray, tag: int
) -> None:
    """Add the facets of a side set. Elements count from 1 through all the blocks."""
    blocks = raw.blocks[:n_blocks]
    starts = np.cumsum([1, *(len(block.nodes) for block in blocks)])
    if ((elements < 1) | (elements >= starts[-1]) | (sides < 1)).any():
        raise damaged(f"Side set {tag} has an element or a side that does not exist")
    for block, start in zip(blocks, starts, strict=False):
        inside = (start <= elements) & (elements < start + len(block.nodes))
        nodes = block.nodes[elements[inside] - start]
        side = sides[inside]
        if block.shape in _SIDES:
            for number in np.unique(side):
                face = _SIDES[block.shape][number - 1]
                raw.add(FACE_SHAPES[len(face)], nodes[side == number][:, face], tag)
        elif DIMENSION[block.shape] == SURFACE:
            raw.add(block.shape, nodes[side <= 2], tag)  # Its other sides are edges.


def _node_sets(raw: RawMesh, file: netCDF4.Dataset, taken: set[int]) -> None:
    sets = {}
    for index, tag, name in _groups(file, "ns", "node_ns"):
        tag = max(taken) + 1 if tag in taken else tag
        taken.add(tag)
        sets[tag, name] = file[f"node_ns{index}"][:]
    add_node_sets(raw, sets)
