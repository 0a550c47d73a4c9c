"""Abaqus input files: surfaces and sets of triangles are boundaries, sets of cells volumes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mcsflow.common.errors import InputError
from mcsflow.meshes.facets import among, distinct
from mcsflow.meshes.formats.abaqus_cards import Card, read_cards
from mcsflow.meshes.formats.markers import add_node_sets, outer_faces
from mcsflow.meshes.formats.raw import CORNERS, DIMENSION, FACE_SHAPES, FACES, SURFACE, RawMesh
from mcsflow.meshes.formats.source import damaged, whole

_SOLID = re.compile(r"(?:[a-z]*C3D|F3D|SC|CSS)(\d+)", re.IGNORECASE)
_SHEET = re.compile(r"(?:D?S|CP[SE]|[DA]C2D|CAX|R3D|(?:SF)?M3D)(\d)|STRI(\d)", re.IGNORECASE)
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys((8, 20, 27), "hexahedron")
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import")

Surface = dict[str, np.ndarray]
"""A surface maps "triangle" and "quadrilateral" to the nodes of its faces of that shape."""


@dataclass(eq=False)
class _Scope:
    """The cards and names of the part or of the assembly. Case does not matter in a name.

    `named` has the pieces of each "nset", "elset" and "surface", by that keyword and the name.
    """

    cards: list[Card] = field(default_factory=list)
    named: dict[tuple[str, str], list] = field(default_factory=dict)
    spelling: dict[tuple[str, str], str] = field(default_factory=dict)
    helpers: set[tuple[str, str]] = field(default_factory=set)  # They only serve to make surfaces.

    def extend(self, kind: str, name: str, piece: np.ndarray | Surface) -> None:
        self.spelling.setdefault((kind, name.lower()), name)
        self.named.setdefault((kind, name.lower()), []).append(piece)


def read_abaqus(path: Path) -> RawMesh:
    return _Model(read_cards(path)).read()


class _Model:
    """A model of one part within an assembly. A file that declares neither is one part."""

    def __init__(self, cards: list[Card]) -> None:
        self.raw = RawMesh()
        self.part = _Scope()
        self.assembly = _Scope()
        self.instances = [card for card in cards if card.keyword == "instance"]
        if len(self.instances) > 1 or sum(card.keyword == "part" for card in cards) > 1:
            raise InputError("It has several parts or instances, which share no nodes. Merge them.")
        self.instance = self.instances[0].options.get("name", "") if self.instances else ""
        self.spelling: dict[tuple[int, str], str] = {}
        scope = self.part
        for card in cards:
            if card.keyword in _GENERATORS:
                raise _not_read(f"*{card.keyword.upper()}", "all nodes and elements listed")
            if card.keyword in ("part", "instance", "assembly", "end instance"):
                scope = self.part if card.keyword in ("part", "instance") else self.assembly
            scope.cards.append(card)
        # The assembly's own nodes and elements, such as reference points, have their own numbers.
        self.has_own = {card.keyword for card in self.assembly.cards}
        for card in self.assembly.cards:
            if card.keyword == "element" and _SOLID.match(_type(card)):
                raise _not_read("solid elements in the assembly", "all of them in one part")
            kind = {"node": "nset", "element": "elset"}.get(card.keyword)
            if kind in card.options:
                self.assembly.extend(kind, card.options[kind], np.empty(0, np.int64))

    def read(self) -> RawMesh:
        raw = self.raw
        self._nodes()
        self._elements()
        for scope in (self.part, self.assembly):
            for card in scope.cards:
                if card.keyword in ("nset", "elset"):
                    self._set(scope, card)
            for card in scope.cards:
                if card.keyword == "surface":
                    self._surface(scope, card)
        for name, pieces in self._all("surface"):
            tag = self._tag(SURFACE, name)
            for shape, nodes in _union(pieces).items():
                raw.add(shape, nodes, tag)
        for name, pieces in self._all("elset"):
            for shape, nodes in self._look_up(np.concatenate(pieces)):
                if shape != "quadrilateral" or len(self._outer[shape]):
                    raw.add(shape, nodes, self._tag(DIMENSION[shape], name))
        if not any(dimension == SURFACE for dimension, _ in raw.names):
            every = enumerate(self._all("nset"), start=1)
            sets = {(tag, name): np.unique(np.concatenate(p)) for tag, (name, p) in every}
            add_node_sets(raw, {k: n for k, n in sets.items() if len(n) < len(raw.numbers)})
        return raw

    def _tag(self, dimension: int, name: str) -> int:
        spelling = self.spelling.setdefault((dimension, name.lower()), name)
        return self.raw.tag_called(dimension, spelling)

    def _all(self, kind: str) -> Iterator[tuple[str, list]]:
        """Yield the sets or surfaces. A part's name that the assembly reuses is Instance.Name."""
        for scope in (self.part, self.assembly):
            for key, pieces in scope.named.items():
                if key[0] == kind and key not in scope.helpers:
                    is_hidden = scope is self.part and key in self.assembly.named
                    prefix = f"{self.instance}." if is_hidden else ""
                    yield prefix + scope.spelling[key], pieces

    def _nodes(self) -> None:
        numbers = [self.raw.numbers]
        points = [self.raw.points]
        origin = np.zeros(3)
        axes = np.eye(3)
        for card in self.part.cards:
            if card.keyword == "system":
                origin, axes = _system(card)
            elif card.keyword == "node":
                table = card.lines(4)
                numbers.append(whole(table[:, 0], "*NODE"))
                points.append(origin + _cartesian(card, table[:, 1:]) @ axes)
                if "nset" in card.options:
                    self.part.extend("nset", card.options["nset"], numbers[-1])
        self.raw.numbers = np.concatenate(numbers)
        self.raw.points = np.concatenate(points)
        for row in self.instances[0].rows() if self.instances else ():
            self.raw.points = _placed(self.raw.points, np.array([float(x) for x in row if x]))

    def _elements(self) -> None:
        tables: dict[str, list[np.ndarray]] = {}
        for card in self.part.cards:
            if card.keyword == "element" and card.body.strip():
                shape, table = _element_table(card)
                self.raw.add(shape, table[:, 1:])
                if shape in CORNERS:
                    tables.setdefault(shape, []).append(table[:, : 1 + CORNERS[shape]])
                if "elset" in card.options:
                    self.part.extend("elset", card.options["elset"], table[:, 0])
        joined = {shape: np.concatenate(parts) for shape, parts in tables.items()}
        self.tables = {shape: table[np.argsort(table[:, 0])] for shape, table in joined.items()}
        self.labels = {shape: table[:, 0].copy() for shape, table in self.tables.items()}

    def _look_up(self, members: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the corners of the elements with these numbers, shape by shape."""
        members = np.unique(members)
        for shape, labels in self.labels.items():
            rows = np.searchsorted(labels, members).clip(max=len(labels) - 1)
            if len(rows := rows[labels[rows] == members]):
                yield shape, self.tables[shape][rows, 1:]

    def _find(self, scope: _Scope, kind: str, word: str) -> tuple[_Scope, str]:
        """Find the scope and the key of the set or surface that `word` means in `scope`."""
        word = word.lower()
        places = [(scope, word), (self.part, word.split(".", 1)[-1]), (self.assembly, word)]
        for place, key in places:
            if (kind, key) in place.named:
                return place, key
        raise damaged(f"The {'surface' if kind == 'surface' else 'set'} {word!r} is not defined")

    def _members(self, scope: _Scope, kind: str, words: list[str]) -> np.ndarray:
        """Expand a list of numbers and names of sets into the part's node or element numbers."""
        numbers = []
        sets = []
        for word in dict.fromkeys(words):
            instance, _, number = word.rpartition(".")
            if not number.lstrip("-").isdecimal() or (kind, word.lower()) in scope.named:
                place, key = self._find(scope, kind, word)
                sets += place.named[kind, key]
            elif instance or self._means_part(scope, kind):
                numbers.append(int(number))
        return np.unique(np.concatenate([np.array(numbers, np.int64), *sets]))

    def _means_part(self, scope: _Scope, kind: str) -> bool:
        """Tell whether a number without an instance's name refers to the part."""
        return scope is self.part or {"nset": "node", "elset": "element"}[kind] not in self.has_own

    def _set(self, scope: _Scope, card: Card) -> None:
        kind = card.keyword
        name = card.options[card.keyword]
        source = self.part if "instance" in card.options else scope
        if kind == "nset" and "elset" in card.options:
            elements = self._look_up(self._members(source, "elset", [card.options["elset"]]))
            members = np.concatenate([np.empty(0, np.int64), *(n.ravel() for _, n in elements)])
        elif "generate" in card.options:
            known = [self._node_labels] if kind == "nset" else list(self.labels.values())
            members = _generated(card, known if self._means_part(source, kind) else [])
        else:
            members = self._members(source, kind, card.words())
        scope.extend(kind, name, members)
        if kind == "elset" and "internal" in card.options:
            scope.helpers.add((kind, name.lower()))

    @cached_property
    def _node_labels(self) -> np.ndarray:
        return np.sort(self.raw.numbers)

    @cached_property
    def _outer(self) -> Surface:
        return outer_faces(self.raw)

    def _surface(self, scope: _Scope, card: Card) -> None:
        name = card.options["name"]
        kind = card.options.get("type", "element").lower()
        if "crop" in card.options:
            raise _not_read("*SURFACE, CROP", "the faces listed")
        if "combine" in card.options:
            found = (self._find(scope, "surface", word) for word in card.words())
            parts = [_union(place.named["surface", key]) for place, key in found]
            scope.extend("surface", name, _combined(card.options["combine"].lower(), parts))
        elif kind == "element":
            scope.extend("surface", name, _union(list(self._faces(scope, card))))
        else:
            self.raw.warnings.append(
                f"The surface {name!r} of type {kind.upper()} is left out. Make it of elements."
            )

    def _faces(self, scope: _Scope, card: Card) -> Iterator[Surface]:
        by_side: dict[int | None, list[str]] = {}
        for word, label, *_ in (row + [""] for row in card.rows()):
            side = int(label[1]) - 1 if re.fullmatch("[sS][1-6]", label) else None
            by_side.setdefault(side, []).extend(filter(None, [word]))
            if side is not None and not word.rpartition(".")[2].isdecimal():
                place, key = self._find(scope, "elset", word)
                place.helpers.add(("elset", key))
        for side, words in by_side.items():
            for shape, nodes in self._look_up(self._members(scope, "elset", words)):
                if shape not in FACES:
                    yield {shape: nodes}
                elif side is None:  # Without a side, a line means all the outer ones.
                    for face in FACES[shape]:
                        kind = FACE_SHAPES[len(face)]
                        faces = nodes[:, face]
                        yield {kind: faces[among(faces, self._outer[kind])]}
                elif side < len(FACES[shape]):
                    yield {FACE_SHAPES[len(FACES[shape][side])]: nodes[:, FACES[shape][side]]}
                else:
                    raise damaged(f"A surface has side S{side + 1} of a {shape}")


def _not_read(what: str, cure: str) -> InputError:
    return InputError(f"It has {what}, which mcsflow does not read. Export it with {cure}.")


def _type(card: Card) -> str:
    return card.options.get("type", "")


def _element_table(card: Card) -> tuple[str, np.ndarray]:
    """Return the shape of a card's elements, and a row with each one's number and nodes."""
    if (solid := _SOLID.match(_type(card))) and int(solid[1]) in _SOLIDS:
        shape = _SOLIDS[int(solid[1])]
        table = card.table(1 + int(solid[1]))
    elif sheet := _SHEET.match(_type(card)):
        n_nodes = int(sheet[1] or sheet[2])
        shape = "triangle" if n_nodes in (3, 6) else "quadrilateral" if n_nodes > 3 else "line"
        table = card.table(1 + n_nodes)
    elif solid or re.search(r"3D([4-9]|\d\d)", _type(card), re.IGNORECASE):
        raise _not_read(f"elements of type {_type(card)}", "C3D4 elements")
    else:
        shape = "line"
        table = np.array([[int(row[0]), 0] for row in card.rows()])
    return shape, whole(table, "*ELEMENT")


def _generated(card: Card, ascending: list[np.ndarray]) -> np.ndarray:
    """Select the existing numbers that lie in a card's ranges `first, last, step`."""
    pieces = [np.empty(0, np.int64)]
    for first, last, step in set(map(tuple, whole(card.lines(3), "GENERATE").tolist())):
        for labels in ascending:
            within = labels[np.searchsorted(labels, first) : np.searchsorted(labels, last, "right")]
            pieces.append(within[(within - first) % max(step, 1) == 0])
    return np.unique(np.concatenate(pieces))


def _union(surfaces: list[Surface]) -> Surface:
    union = {}
    for width, shape in FACE_SHAPES.items():
        pieces = (surface[shape] for surface in surfaces if shape in surface)
        faces = np.concatenate([np.empty((0, width), np.int64), *pieces])
        union[shape] = faces[distinct(faces)[0]]
    return union


def _combined(how: str, surfaces: list[Surface]) -> Surface:
    if how == "union":
        return _union(surfaces)
    if how not in ("intersection", "difference") or len(surfaces) != 2:
        raise _not_read(f"COMBINE={how.upper()} of {len(surfaces)} surfaces", "the faces listed")
    first, second = surfaces
    return {
        s: faces[among(faces, second[s]) == (how != "difference")] for s, faces in first.items()
    }


def _system(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Compute the origin and axes of a *SYSTEM from its points: origin, x axis and xy plane."""
    rows = card.rows()
    table = card.lines(6)
    origin = table[0, :3] if rows else np.zeros(3)
    if not rows or not any(rows[0][3:]):
        return origin, np.eye(3)
    x = table[0, 3:] - origin
    z = np.cross(x, table[1, :3] - origin) if len(rows) > 1 else np.array([0, 0, 1])
    y = np.cross(z, x)
    if not y.any():
        raise damaged("The points of a *SYSTEM give no axes")
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _cartesian(card: Card, coordinates: np.ndarray) -> np.ndarray:
    system = card.options.get("system", "R").upper()
    if system == "R":
        return coordinates
    if system != "C":
        raise _not_read(f"*NODE, SYSTEM={system}", "Cartesian coordinates")
    radius, angle, z = coordinates.T
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])


def _placed(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Shift the points, or turn them about an axis, as a line of *INSTANCE says."""
    if len(values) != 7:
        return points + values
    origin = values[:3]
    axis = values[3:6] - values[:3]
    angle = np.radians(values[6])
    return origin + Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).apply(points - origin)
