"""The zones of a Fluent file, and the mesh that they make.

Fluent lists no cells. It lists faces, each with the numbers of the cells on its two sides, and the
corners of a cell follow from its faces.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.raw import CORNERS, FACE_SHAPES, SURFACE, VOLUME, RawMesh
from mcsflow.meshes.formats.source import damaged

# Fluent's codes for the types of zones. A zone's kind, which is a word, can overrule its code.
_FACE_KINDS = {2: "interior", 3: "wall", 14: "porous-jump"}
_CELL_KINDS = {17: "solid"}
_DEAD = 0
_JUMPS = ("porous-jump", "fan")
_SHAPES = {(4, 0): "tetrahedron", (4, 1): "pyramid", (2, 3): "wedge", (0, 6): "hexahedron"}
"""The shape of a cell, by its numbers of triangles and quadrilaterals."""


@dataclass(frozen=True, eq=False)
class Faces:
    """Faces of one shape and one zone, with their `nodes` and their two `cells`. Cell 0 is none."""

    zone: int
    code: int
    nodes: np.ndarray
    cells: np.ndarray

    def chosen(self, rows: np.ndarray) -> "Faces":
        return replace(self, nodes=self.nodes[rows], cells=self.cells[rows])


@dataclass(frozen=True, order=True)
class Cells:
    """The cells of one zone, which have the numbers from `first` to `last`."""

    zone: int
    first: int
    last: int
    code: int


@dataclass(eq=False)
class Zones:
    """The contents of a Fluent file.

    Attributes:
        nodes: for each zone of nodes, the number of its first node and the coordinates.
        names, kinds: the name and the kind, such as "wall", of each zone that declares them.
    """

    nodes: list[tuple[int, np.ndarray]] = field(default_factory=list)
    faces: list[Faces] = field(default_factory=list)
    cells: list[Cells] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    kinds: dict[int, str] = field(default_factory=dict)

    def name(self, zone: int) -> str:
        return self.names.get(zone, f"zone-{zone}")

    def kind(self, part: Faces | Cells) -> str | None:
        by_code = _FACE_KINDS if isinstance(part, Faces) else _CELL_KINDS
        return self.kinds.get(part.zone, by_code.get(part.code))


def face_width(width: int) -> int:
    """Return the number of a face's nodes, or refuse a face of a polyhedron."""
    if width not in FACE_SHAPES:
        raise InputError(
            f"It has faces with {width} nodes. Export a 3D mesh before it is converted to "
            "polyhedra."
        )
    return width


def hanging_nodes() -> InputError:
    return InputError("It has hanging nodes. Export a conforming mesh.")


def two_dimensional() -> InputError:
    return InputError("It is a 2D mesh. Mesh the volume in 3D.")


def mesh_of(zones: Zones) -> RawMesh:
    """Make volumes of the zones of cells and boundaries of those of faces, with tags from 1."""
    raw = RawMesh()
    raw.points = np.concatenate([raw.points, *(points for _, points in zones.nodes)])
    numbers = (first + np.arange(len(points)) for first, points in zones.nodes)
    raw.numbers = np.concatenate([raw.numbers, *numbers])
    zones = _without_dead_cells(zones, raw.warnings)
    _add_surfaces(raw, zones)
    _add_volumes(raw, zones)
    return raw


def _without_dead_cells(zones: Zones, warnings: list[str]) -> Zones:
    """Leave out the dead zones, as Fluent does, unless the file has no others."""
    dead = [cells for cells in zones.cells if cells.code == _DEAD or zones.kind(cells) == "dead"]
    if len(dead) in (0, len(zones.cells)):
        return zones
    names = ", ".join(repr(zones.name(cells.zone)) for cells in dead)
    warnings.append(f"The dead zones {names} are left out, as they are in Fluent.")
    faces = []
    for group in zones.faces:
        sides = group.cells.copy()
        for cells in dead:
            sides[(cells.first <= sides) & (sides <= cells.last)] = 0
        faces.append(replace(group, cells=sides).chosen(sides.max(axis=1) > 0))
    return replace(zones, faces=faces, cells=[cells for cells in zones.cells if cells not in dead])


def _add_surfaces(raw: RawMesh, zones: Zones) -> None:
    for faces in sorted(zones.faces, key=lambda faces: faces.zone):
        is_interior = _FACE_KINDS.get(faces.code) == "interior"
        if is_interior:  # Such a zone is a boundary only where the cell on one side is missing.
            faces = faces.chosen(faces.cells.min(axis=1) == 0)
        if len(faces.nodes) == 0:
            continue
        name = zones.name(faces.zone)
        tag = raw.tag_called(SURFACE, name)
        raw.add(FACE_SHAPES[faces.nodes.shape[1]], faces.nodes, tag)
        if zones.kind(faces) == "wall":
            raw.walls.add(tag)
        elif zones.kind(faces) in _JUMPS:
            raw.warnings.append(
                f"The zone {name!r} is a fan or a porous jump. Its jump in pressure is not read, "
                "so the fluid passes it freely."
            )


def _add_volumes(raw: RawMesh, zones: Zones) -> None:
    shapes = list(_corners(zones.faces))
    for cells in sorted(zones.cells):
        found = 0
        tag = raw.tag_called(VOLUME, zones.name(cells.zone))
        for shape, numbers, corners in shapes:
            start, stop = np.searchsorted(numbers, [cells.first, cells.last + 1])
            raw.add(shape, corners[start:stop], tag)
            found += stop - start
        if found != cells.last - cells.first + 1:
            raise damaged(f"Some cells of zone {cells.zone} have no faces")
        if zones.kind(cells) == "solid":
            raw.solids.add(tag)
    claimed = sum(cells.last - cells.first + 1 for cells in zones.cells)
    if claimed != sum(len(numbers) for _, numbers, _ in shapes):
        raise damaged("Its zones of cells do not match its faces")


def _corners(faces: list[Faces]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each shape, with the numbers of its cells in ascending order and their corners."""
    owners3, triangles = _by_cell(faces, 3)
    owners4, quadrilaterals = _by_cell(faces, 4)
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


def _by_cell(faces: list[Faces], width: int) -> tuple[np.ndarray, ...]:
    """Return the cell and the nodes of each face of one shape, once a side, sorted by cell."""
    own = [group for group in faces if group.nodes.shape[1] == width]
    nodes = np.concatenate([np.empty((0, width), np.int64), *(group.nodes for group in own)])
    cells = np.concatenate([np.empty(0, np.int64), *(group.cells.ravel() for group in own)])
    order = np.argsort(cells, kind="stable")
    order = order[cells[order] != 0]
    return cells[order], nodes[order // 2]


def _above(corner: np.ndarray, base: np.ndarray, faces: list[np.ndarray]) -> np.ndarray:
    """Find, for each cell, the node to which an edge leads from `corner` out of its base."""
    found = np.full(len(base), -1)
    for face in faces:
        outside = (face[:, :, None] != base[:, None]).all(axis=2)
        here = face == corner[:, None]
        cell, place = np.nonzero(outside & (np.roll(here, 1, 1) | np.roll(here, -1, 1)))
        found[cell] = face[cell, place]
    return found
