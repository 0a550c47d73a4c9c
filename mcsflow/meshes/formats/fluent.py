"""Fluent's meshes, text and binary. They list faces, each with the cells on its two sides."""

import re
from collections.abc import Iterator

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.raw import CORNERS, FACE_SHAPES, SURFACE, VOLUME, RawMesh
from mcsflow.meshes.formats.source import Numbers, damaged, decode

_NODES = 10
_CELLS = 12
_FACES = 13
_HEADING = re.compile(rb"(?:^|(?<=[\r)]))[ \t]?\((\d{2,4})\s{0,9}\(([^()]{0,999})\)\s*(\(?)", re.M)
_INTERIOR = 2  # among the types of a zone of faces
_SHAPES = {(4, 0): "tetrahedron", (4, 1): "pyramid", (2, 3): "wedge", (0, 6): "hexahedron"}
"""By the numbers of triangles and quadrilaterals."""


def read_fluent(content: bytes) -> RawMesh:
    """Zones of cells are volumes, and zones of faces are boundaries, numbered from 1."""
    if not content.rstrip(b"\x1a").rstrip().endswith(b")"):
        raise damaged("Its last section is not closed")
    raw = RawMesh()
    numbers = [raw.numbers]
    points = [raw.points]
    faces = []
    surfaces = []
    volumes = []
    names = {}
    for index, words, body in _sections(content):
        if index in (39, 45):
            names[int(words[0])] = decode(words[2])
        elif index % 1000 in (58, 59):
            raise InputError("It has hanging nodes. Export a conforming mesh.")
        elif index % 1000 in (_NODES, _CELLS, _FACES) and int(words[0], 16):
            zone, first, last, kind, *rest = (int(word, 16) for word in words)
            count = last - first + 1
            if index % 1000 == _NODES and body:
                if rest == [2]:
                    raise InputError("It is a 2D mesh. Mesh the volume in 3D.")
                values = Numbers(body, "A zone of nodes", "<" if index > 1000 else None)
                points += values.table(count, ("f4" if index // 1000 == 2 else "f8", 3))
                numbers.append(first + np.arange(count))
                values.finish()
            elif index % 1000 == _CELLS:
                volumes.append((zone, first, last))
            elif index % 1000 == _FACES:
                for nodes, sides in _faces(body, index > 1000, count, rest[0]):
                    faces.append((nodes, sides))
                    if kind != _INTERIOR or not sides.all():
                        surfaces.append((zone, nodes))
    raw.numbers = np.concatenate(numbers)
    raw.points = np.concatenate(points)

    def tag(dimension: int, zone: int) -> int:
        return raw.tag_called(dimension, names.get(zone, f"zone-{zone}"))

    for zone, nodes in sorted(surfaces, key=lambda surface: surface[0]):
        raw.add(FACE_SHAPES[nodes.shape[1]], nodes, tag(SURFACE, zone))
    cells = list(_cells(faces))
    for zone, first, last in sorted(volumes):
        own = [(s, nodes[slice(*np.searchsorted(n, [first, last + 1]))]) for s, n, nodes in cells]
        if sum(len(nodes) for _, nodes in own) != last - first + 1:
            raise damaged(f"Some cells of zone {zone} have no faces")
        for shape, nodes in own:
            raw.add(shape, nodes, tag(VOLUME, zone))
    if sum(last - first + 1 for _, first, last in volumes) != sum(len(n) for _, n, _ in cells):
        raise damaged("Its zones of cells do not match its faces")
    return raw


def _sections(content: bytes) -> Iterator[tuple[int, list[bytes], bytes]]:
    """The index, the words of the heading and the data of each `(index (heading)(data))`."""
    position = 0
    while heading := _HEADING.search(content, position):
        index = int(heading[1])
        end = heading.end()
        if index > 4000:
            raise InputError(f"It has a section of Fluent type {index}. Export it as text.")
        if heading[3] and index > 1000:
            end = content.rindex(b")", end, content.index(b"End of Binary Section", end))
        elif heading[3]:
            end = content.index(b")", end)
        yield index, heading[2].split(), content[heading.end() : end]
        position = end


def _faces(body: bytes, binary: bool, count: int, width: int) -> Iterator[list[np.ndarray]]:
    """Runs of faces of one shape: their nodes, and their two cells. Cell 0 is none."""
    if not binary:
        body = np.fromiter((int(word, 16) for word in body.split()), "<i4").tobytes()
    numbers = Numbers(body, "A zone of faces", "<")
    lead = int(width in (0, 5))  # Then each face starts with its own width.
    while count > 0:
        width = numbers.peek(1)[0] if lead else width
        if width not in FACE_SHAPES:
            raise InputError(
                f"It has faces with {width} nodes. Export a 3D mesh before it is converted to "
                "polyhedra."
            )
        rows = numbers.run_length(width + 3, slice(0, 1), count) if lead else count
        yield numbers.table(rows, ("i4", lead), ("i4", width), ("i4", 2))[1:]
        count -= rows
    numbers.finish()


def _cells(
    faces: list[tuple[np.ndarray, np.ndarray]],
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each shape: the numbers of its cells, rising, and their corners."""
    (owners3, triangles), (owners4, quadrilaterals) = (_by_cell(faces, width) for width in (3, 4))
    cells = np.union1d(owners3, owners4)
    start3 = np.searchsorted(owners3, cells)
    start4 = np.searchsorted(owners4, cells)
    count3 = np.diff(start3, append=len(owners3))
    count4 = np.diff(start4, append=len(owners4))
    left = len(cells)
    for (n3, n4), shape in _SHAPES.items():
        own = (count3 == n3) & (count4 == n4)
        left -= own.sum()
        rims = [
            *triangles[start3[own] + np.arange(n3)[:, None]],
            *quadrilaterals[start4[own] + np.arange(n4)[:, None]],
        ]
        base = rims.pop(0 if shape in ("tetrahedron", "wedge") else -1)
        tops = [_above(corner, base, rims) for corner in base.T[: CORNERS[shape] - base.shape[1]]]
        yield shape, cells[own], np.column_stack([base, *tops])
    if left:
        raise InputError(
            f"{left:,} of its cells are polyhedra, or lack faces. Export it again, whole and "
            "before it is converted to polyhedra."
        )


def _by_cell(faces: list[tuple[np.ndarray, np.ndarray]], width: int) -> tuple[np.ndarray, ...]:
    """The faces of one shape, once for each of their cells, and sorted by those."""
    own = [(nodes, sides) for nodes, sides in faces if nodes.shape[1] == width]
    nodes = np.concatenate([np.empty((0, width), np.int64), *(nodes for nodes, _ in own)])
    cells = np.concatenate([np.empty(0, np.int64), *(sides.ravel() for _, sides in own)])
    order = np.argsort(cells, kind="stable")
    order = order[cells[order] != 0]
    return cells[order], nodes[order // 2]


def _above(corner: np.ndarray, base: np.ndarray, faces: list[np.ndarray]) -> np.ndarray:
    """For each cell, the node to which an edge leads from `corner` out of its base."""
    found = np.full(len(base), -1)
    for face in faces:
        outside = (face[:, :, None] != base[:, None]).all(axis=2)
        here = face == corner[:, None]
        cell, place = np.nonzero(outside & (np.roll(here, 1, 1) | np.roll(here, -1, 1)))
        found[cell] = face[cell, place]
    return found
