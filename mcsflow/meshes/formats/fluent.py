"""Fluent's mesh and case files, text and binary. They are lists of numbered sections."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.fluent_zones import (
    Cells,
    Faces,
    Zones,
    face_width,
    hanging_nodes,
    mesh_of,
    two_dimensional,
)
from mcsflow.meshes.formats.raw import RawMesh
from mcsflow.meshes.formats.source import Numbers, damaged, decode, read_bytes

# The indices of sections. A binary one adds 2000 for single precision, or 3000 for double.
_COMMENTS = (0, 1)
_NODES = 10
_CELLS = 12
_FACES = 13
_DECLARATIONS = (39, 45)
_TREES = (58, 59)  # of cells and faces that have been refined with hanging nodes
_BINARY = range(2000, 4000)
_MIXED = (0, 5)  # the types of face with which each face gives its own number of nodes

_START = re.compile(rb'(?:^|(?<=[\r)]))[ \t]?\((\d{1,4})(?=[\s("])', re.MULTILINE)
_HEADING = re.compile(rb"\s{0,9}\(([^()]{0,999})\)\s*(\(?)")
_QUOTED = re.compile(rb'\s*"[^"]*"\s*\)')
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*+"|#\\.|[()]', re.DOTALL)  # of Scheme, as settings are


def is_fluent(content: bytes) -> bool:
    return bool(re.match(rb"\s*\(\d", content))


def read_case(path: Path) -> RawMesh:
    """Read the mesh of a case file, and none of its settings."""
    content = read_bytes(path)
    if not is_fluent(content):
        raise InputError("It is not a Fluent case. Write it from Fluent, as .cas or .cas.h5.")
    return read_fluent(content)


def read_fluent(content: bytes) -> RawMesh:
    if not content.rstrip(b"\x1a").rstrip().endswith(b")"):
        raise damaged("Its last section is not closed")
    return mesh_of(zones_in(content))


def zones_in(content: bytes) -> Zones:
    """Read the zones that the sections in `content` define or declare."""
    zones = Zones()
    for index, words, body in _sections(content):
        subject = index % 1000
        if index in _DECLARATIONS:
            zones.kinds[int(words[0])] = decode(words[1])
            zones.names[int(words[0])] = decode(words[2])
        elif subject in _TREES:
            raise hanging_nodes()
        elif subject in (_NODES, _CELLS, _FACES) and int(words[0], 16):  # Zone 0 gives totals.
            zone, first, last, code, *rest = (int(word, 16) for word in words)
            count = last - first + 1
            if subject == _NODES and body:
                if rest == [2]:
                    raise two_dimensional()
                zones.nodes.append((first, _points(body, index, count)))
            elif subject == _CELLS:
                zones.cells.append(Cells(zone, first, last, code))
            elif subject == _FACES:
                runs = _faces(body, index in _BINARY, count, rest[0])
                zones.faces += [Faces(zone, code, nodes, cells) for nodes, cells in runs]
    return zones


def _sections(content: bytes) -> Iterator[tuple[int, list[bytes], bytes]]:
    """Yield the index, the words of the heading and the data of each `(index (heading)(data))`.

    Settings and comments are passed over whole, since a list inside them can look like a section.
    """
    position = 0
    while start := _START.search(content, position):
        index = int(start[1])
        heading = _HEADING.match(content, start.end())
        if index in _COMMENTS:  # Their text need be neither quoted nor balanced.
            position = (_QUOTED.match(content, start.end()) or start).end()
        elif heading and index >= _BINARY.stop:
            raise InputError(f"It has a section of Fluent type {index}. Export it as text.")
        elif heading and (index in _BINARY or index in (_NODES, _CELLS, _FACES)):
            position = heading.end()
            if heading[2] and index in _BINARY:
                closing = content.index(b"End of Binary Section", position)
                position = content.rindex(b")", position, closing)
            elif heading[2]:
                position = content.index(b")", position)
            yield index, heading[1].split(), content[heading.end() : position]
        else:
            position = _end_of_list(content, start.end())
            if heading:
                yield index, heading[1].split(), b""


def _end_of_list(content: bytes, position: int) -> int:
    """Find the position after the parenthesis that closes the list that is open at `position`."""
    depth = 1
    for token in _TOKEN.finditer(content, position):
        depth += {b"(": 1, b")": -1}.get(token[0], 0)
        if depth == 0:
            return token.end()
    raise damaged("One of its sections is not closed")


def _points(body: bytes, index: int, count: int) -> np.ndarray:
    values = Numbers(body, "A zone of nodes", "<" if index in _BINARY else None)
    (points,) = values.table(count, ("f4" if index // 1000 == 2 else "f8", 3))
    values.finish()
    return points


def _faces(body: bytes, binary: bool, count: int, width: int) -> Iterator[list[np.ndarray]]:
    """Yield the nodes and the two cells of each run of faces that have one shape."""
    if not binary:
        body = np.fromiter((int(word, 16) for word in body.split()), "<i4").tobytes()
    numbers = Numbers(body, "A zone of faces", "<")
    is_mixed = width in _MIXED
    while count > 0:
        width = face_width(numbers.peek(1)[0] if is_mixed else width)
        rows = numbers.run_length(width + 3, slice(0, 1), count) if is_mixed else count
        yield numbers.table(rows, ("i4", 1 if is_mixed else 0), ("i4", width), ("i4", 2))[1:]
        count -= rows
    numbers.finish()
