"""Gmsh's MSH format: versions 2, 4.0 and 4.1, text and binary."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.fluent import is_fluent, read_fluent
from mcsflow.meshes.formats.raw import NO_TAG, RawMesh, zero_as_none
from mcsflow.meshes.formats.source import Numbers, damaged, decode, plain_text, read_bytes

# For each shape, Gmsh's element types and their numbers of nodes.
_TYPES = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quadrilateral": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_HEADING = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t]*(?:\r\n?|\n)(.{4})", re.S)
_NAME = re.compile(rb'\s*(\d)\s+-?(\d+)\s+"?(.*?)"?\s*')

Groups = dict[tuple[int, int], set[int]]
"""The physical tags of each (dimension, entity)."""


def read_gmsh(path: Path) -> RawMesh:
    content = read_bytes(path)
    if is_fluent(content):  # Fluent uses the same ending.
        return read_fluent(content)
    header = _FORMAT.search(content)
    if header is None and b"$MeshFormat" in content:
        raise damaged("$MeshFormat gives no version, file type and data size")
    if header is None or not 2 <= (version := float(header[1])) <= 4.1 or int(version) == 3:
        raise InputError("It is not a Gmsh mesh of version 2.2 or 4.1. Export it as one of them.")
    byte_order = None if header[2] == b"0" else "<" if header[4][0] == 1 else ">"
    size = f"i{int(header[3])}"

    raw = RawMesh()
    groups: Groups = {}
    seen = set()
    for name, body in _sections(content if byte_order else plain_text(content)):
        seen.add(name)
        if name == "PhysicalNames":
            raw.names.update(_names(body))
        elif name == "Periodic":
            raw.periodic = partial(_periodic, body, version, byte_order, size)
        elif name in ("Nodes", "ParametricNodes", "Elements", "Entities", "PartitionedEntities"):
            if version < 4:
                _read_version2(raw, name, body, byte_order)
            else:
                numbers = Numbers(body, f"${name}", byte_order)
                _read_version4(raw, groups, numbers, size, old=version < 4.1)
                numbers.finish()
    if "Elements" not in seen:
        raise damaged("There is no $Elements section")
    return raw


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while heading := _HEADING.search(content, position):
        name = heading[1].decode()
        closing = b"$End" + heading[1]
        end = content.find(closing, heading.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        yield name, content[heading.end() : end]
        position = end + len(closing)


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in filter(bytes.strip, body.strip().splitlines()[1:]):
        entry = _NAME.fullmatch(line)
        if entry is None:
            raise damaged(f"$PhysicalNames has the line {decode(line[:60])!r}")
        names[int(entry[1]), int(entry[2])] = decode(entry[3])
    return names


def _periodic(body: bytes, version: float, byte_order: str | None, size: str) -> np.ndarray:
    """Read the pairs of periodic nodes from a list of entities, their masters and their maps."""
    if version < 4.1:  # These give a map as an optional line of text.
        body = re.sub(rb"Affine[^\n]*", b"", body)
    numbers = Numbers(body, "$Periodic", byte_order if version >= 4.1 else None)
    pairs = [np.empty((0, 2), np.int64)]
    for _ in range(numbers.integer(size)):
        numbers.take(3)
        if version >= 4.1:
            numbers.take(numbers.integer(size), "f8")
        pairs += numbers.table(numbers.integer(size), (size, 2))
    numbers.finish()
    return np.concatenate(pairs)


def _element(code: int) -> tuple[str, int]:
    """Look up the shape and the number of nodes of an element type."""
    for shape, types in _TYPES.items():
        if code in types:
            return shape, types[code]
    raise InputError(f"It has elements of Gmsh type {code}. Mesh with first-order tetrahedra.")


def _read_version2(raw: RawMesh, name: str, body: bytes, byte_order: str | None) -> None:
    if name not in ("Nodes", "Elements"):
        raise InputError(f"${name} is not read in version 2. Export the mesh as version 4.1.")
    first_line, _, body = body.lstrip().partition(b"\n")
    count = Numbers(first_line, f"${name}").integer()
    numbers = Numbers(body, f"${name}", byte_order)
    if name == "Nodes":
        labels, raw.points = numbers.table(count, ("i4", 1), ("f8", 3))
        raw.numbers = labels[:, 0]
    else:
        while count > 0:
            shape, tags, nodes = (_binary_run if byte_order else _text_run)(numbers, count)
            raw.add(shape, nodes, zero_as_none(abs(tags[:, 0])) if tags.size else NO_TAG)
            count -= len(nodes)
    numbers.finish()


def _text_run(numbers: Numbers, limit: int) -> tuple[str, np.ndarray, np.ndarray]:
    """Read the next lines `number type n_tags tags... nodes...` that have one layout."""
    _, code, n_tags = numbers.peek(3)
    shape, n_nodes = _element(code)
    rows = numbers.run_length(3 + abs(n_tags) + n_nodes, slice(1, 3), limit)
    _, tags, nodes = numbers.table(rows, ("i4", 3), ("i4", n_tags), ("i4", n_nodes))
    return shape, tags, nodes


def _binary_run(numbers: Numbers, limit: int) -> tuple[str, np.ndarray, np.ndarray]:
    """Read the next elements that have one layout. Gmsh repeats `type 1 n_tags` before each."""
    code, rows, n_tags = numbers.peek(3)
    shape, n_nodes = _element(code)
    if rows == 1:
        rows = numbers.run_length(4 + abs(n_tags) + n_nodes, slice(0, 3), limit)
        lead = 4
    else:
        numbers.take(3)
        lead = 1
    _, tags, nodes = numbers.table(rows, ("i4", lead), ("i4", n_tags), ("i4", n_nodes))
    return shape, tags, nodes


def _read_version4(raw: RawMesh, groups: Groups, numbers: Numbers, size: str, old: bool) -> None:
    """Read one section. `size` is the type of counts, and `old` means version 4.0."""
    if numbers.where == "$Nodes":
        _nodes(raw, numbers, size, old)
    elif numbers.where == "$Elements":
        _elements(raw, groups, numbers, size, old)
    else:
        groups.update(_entities(numbers, size, old))


def _entities(numbers: Numbers, size: str, old: bool) -> Groups:
    partitioned = numbers.where == "$PartitionedEntities"
    if partitioned:
        numbers.integer(size)
        numbers.take(2 * numbers.integer(size))
    groups = {}
    for dimension, count in enumerate(numbers.take(4, size)):
        for _ in range(count):
            entity = numbers.integer()
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _ = numbers.take(2)
                numbers.take(numbers.integer(size))
            numbers.take(6 if dimension > 0 or old else 3, "f8")
            physical = {abs(tag) for tag in numbers.take(numbers.integer(size))}
            if dimension > 0:
                numbers.take(numbers.integer(size))
            # A cut between two partitions inherits the tags of the volume that it cuts.
            if parent_dimension == dimension:
                groups[dimension, entity] = physical - {0}
    return groups


def _blocks(numbers: Numbers, size: str, old: bool) -> Iterator[tuple[int, int, int, int]]:
    """Yield the heading of each block of nodes or elements: dimension, entity, type and count."""
    n_blocks, claimed, *_ = numbers.take(2 if old else 4, size)
    found = 0
    for _ in range(n_blocks):
        first, second, code = numbers.take(3)
        count = numbers.integer(size)
        found += count
        yield (second, first, code, count) if old else (first, second, code, count)
    if found != claimed:
        raise damaged(f"{numbers.where} claims {claimed:,} entries and holds {found:,}")


def _nodes(raw: RawMesh, numbers: Numbers, size: str, old: bool) -> None:
    all_labels = [raw.numbers]
    all_points = [raw.points]
    for dimension, _, parametric, count in _blocks(numbers, size, old):
        position = ("f8", 3 + dimension if parametric else 3)
        if old:
            labels, points = numbers.table(count, ("i4", 1), position)
        else:
            (labels,) = numbers.table(count, (size, 1))
            (points,) = numbers.table(count, position)
        all_labels.append(labels[:, 0])
        all_points.append(points[:, :3])
    raw.numbers = np.concatenate(all_labels)
    raw.points = np.concatenate(all_points)


def _elements(raw: RawMesh, groups: Groups, numbers: Numbers, size: str, old: bool) -> None:
    index = "i4" if old else size
    for dimension, entity, code, count in _blocks(numbers, size, old):
        shape, n_nodes = _element(code)
        _, nodes = numbers.table(count, (index, 1), (index, n_nodes))
        for tag in groups.get((dimension, entity)) or (NO_TAG,):
            raw.add(shape, nodes, tag)
