"""Abaqus input files: surfaces and sets of triangles are boundaries, sets of cells volumes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from mcsflow.common.errors import InputError
from mcsflow.meshes.facets import are_facets
from mcsflow.meshes.formats.markers import add_node_sets, outer_facets
from mcsflow.meshes.formats.raw import DIMENSION, SURFACE, RawMesh
from mcsflow.meshes.formats.source import (
    damaged,
    decode,
    parse_numbers,
    plain_text,
    read_bytes,
    whole,
)

_FACES = {"s1": (0, 1, 2), "s2": (0, 1, 3), "s3": (1, 2, 3), "s4": (0, 2, 3)}
_SOLID = re.compile(r"(?:[a-z]*C3D|F3D|SC|CSS)(\d+)", re.IGNORECASE)
_SHEET = re.compile(r"(?:D?S|CP[SE]|[DA]C2D|CAX|R3D|(?:SF)?M3D)(\d)|STRI(\d)", re.IGNORECASE)
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "wedge", 15: "wedge"}


@dataclass(frozen=True)
class _Card:
    """A keyword line and the data lines under it."""

    keyword: str
    options: dict[str, str]
    body: bytes

    def rows(self) -> list[list[str]]:
        lines = filter(bytes.strip, self.body.splitlines())
        return [[_unquote(word) for word in decode(line).split(",")] for line in lines]

    def table(self, width: int) -> np.ndarray:
        values = parse_numbers(self.body.replace(b",", b" "), f"*{self.keyword.upper()}")
        if len(values) % width:
            raise damaged(f"*{self.keyword.upper()} has an incomplete line")
        return values.reshape(-1, width)


class _Sets:
    """Named sets of element or node numbers. Abaqus ignores the case of their names."""

    def __init__(self) -> None:
        self.members: dict[str, np.ndarray] = {}
        self.spelling: dict[str, str] = {}

    def extend(self, name: str, numbers: np.ndarray) -> None:
        self.spelling.setdefault(name.lower(), name)
        self.members[name.lower()] = np.union1d(self.members.get(name.lower(), numbers), numbers)

    def key(self, word: str) -> str:
        """The key of a set, which `word` may prefix with the name of an instance."""
        return word.lower() if word.lower() in self.members else word.lower().split(".", 1)[-1]

    def look_up(self, words: list[str]) -> np.ndarray:
        """The numbers that a list of numbers and set names stands for."""
        numbers, sets = [], []
        for word in filter(None, words):
            if self.key(word).lstrip("-").isdecimal():
                numbers.append(int(self.key(word)))
            elif self.key(word) in self.members:
                sets.append(self.members[self.key(word)])
            else:
                raise damaged(f"The set {word!r} is used but not defined")
        return np.concatenate([np.array(numbers, np.int64), *sets])

    def read(self, card: _Card, existing: np.ndarray) -> None:
        name = card.options[card.keyword]
        if "generate" not in card.options:
            self.extend(name, self.look_up([word for row in card.rows() for word in row]))
            return
        for row in card.rows():
            first, last, step, *_ = *map(int, filter(None, row)), 1
            within = existing[(first <= existing) & (existing <= last)]
            self.extend(name, within[(within - first) % max(step, 1) == 0])


def read_abaqus(path: Path) -> RawMesh:
    cards = list(_cards(_text(path)))
    raw, node_sets, element_sets = RawMesh(), _Sets(), _Sets()
    labels = [np.empty(0, np.int64)]
    for card in cards:
        if card.keyword == "node" and card.body.strip():
            _nodes(raw, card, node_sets)
        elif card.keyword == "element" and card.body.strip():
            labels.append(_elements(raw, card, element_sets))
    _place(raw, cards)
    for card in cards:
        if card.keyword == "nset":
            node_sets.read(card, raw.numbers)
        elif card.keyword == "elset":
            element_sets.read(card, np.concatenate(labels))

    elements = [(b.shape, b.nodes, label) for b, label in zip(raw.blocks, labels[1:], strict=True)]
    surfaces = [card for card in cards if card.keyword == "surface"]
    helpers = {
        card.options.get("elset", "").lower() for card in cards if "internal" in card.options
    }
    for card in surfaces:
        if card.options.get("type", "element").lower() == "element":
            helpers |= {element_sets.key(row[0]) for row in card.rows() if _face(row)}
            _surface(raw, card, element_sets, elements)
    for key, members in element_sets.members.items():
        for shape, nodes, label in elements if key not in helpers else ():
            inside = nodes[np.isin(label, members)]
            if len(inside) and shape in ("triangle", "tetrahedron"):
                raw.add(shape, inside, _tag(raw, DIMENSION[shape], element_sets.spelling[key]))
    if not any(dimension == SURFACE for dimension, _ in raw.names):
        names = dict(enumerate(node_sets.spelling.values(), start=1))
        sets = {tag: node_sets.members[name.lower()] for tag, name in names.items()}
        proper = {tag: nodes for tag, nodes in sets.items() if len(nodes) < len(raw.numbers)}
        raw.names.update({(SURFACE, tag): names[tag] for tag in add_node_sets(raw, proper)})
    return raw


def _text(path: Path, including: tuple[Path, ...] = ()) -> bytes:
    """The file without its comments, and with the files that it includes."""
    if path.resolve() in including:
        raise InputError(f"{path.name} includes itself. Remove that *INCLUDE.")

    def include(line: re.Match[bytes]) -> bytes:
        other = path.parent / _unquote(decode(line[1])).replace("\\", "/")
        return _text(other, (*including, path.resolve()))

    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + plain_text(read_bytes(path)))
    return re.sub(rb"\n[ \t]*\*include\s*,\s*input\s*=([^\n]*)", include, text, flags=re.I)


def _cards(text: bytes) -> Iterator[_Card]:
    parts = re.split(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*\w+[ \t]*=))*[^\n]*)", text)
    for heading, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', decode(heading)) or [""]
        pairs = (option.partition("=") for option in options)
        settings = {name.strip().lower(): _unquote(value) for name, _, value in pairs}
        yield _Card(keyword.strip().lower(), settings, body)


def _unquote(word: str) -> str:
    return word.strip().strip('"')


def _nodes(raw: RawMesh, card: _Card, sets: _Sets) -> None:
    first_line = card.body.lstrip().partition(b"\n")[0]
    table = card.table(len(first_line.replace(b",", b" ").split()))
    labels, points = whole(table[:, 0], "*NODE"), table[:, 1:4]
    raw.numbers = np.concatenate([raw.numbers, labels])
    raw.points = np.concatenate([raw.points, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))])
    if "nset" in card.options:
        sets.extend(card.options["nset"], labels)


def _elements(raw: RawMesh, card: _Card, sets: _Sets) -> np.ndarray:
    """Add one block of elements, and return their numbers."""
    kind = card.options.get("type", "")
    if solid := _SOLID.match(kind):
        shape = _SOLIDS.get(int(solid[1]), "hexahedron")
        table = card.table(1 + int(solid[1]))
    elif sheet := _SHEET.match(kind):
        n_nodes = int(sheet[1] or sheet[2])
        shape = "triangle" if n_nodes in (3, 6) else "quadrilateral"
        table = card.table(1 + n_nodes)
    else:
        shape, table = "line", np.array([[int(row[0]), 0] for row in card.rows()])
    table = whole(table, "*ELEMENT")
    raw.add(shape, table[:, 1:])
    if "elset" in card.options:
        sets.extend(card.options["elset"], table[:, 0])
    return table[:, 0]


def _place(raw: RawMesh, cards: list[_Card]) -> None:
    """Shift, and then turn, the part as its instance says."""
    instances = [card for card in cards if card.keyword == "instance"]
    if len(instances) > 1 or sum(card.keyword == "part" for card in cards) > 1:
        raise InputError("It has several parts or instances, which share no nodes. Merge them.")
    for row in instances[0].rows() if instances else ():
        values = np.array([float(word) for word in row if word])
        if len(values) == 7:
            origin, axis, angle = values[:3], values[3:6] - values[:3], np.radians(values[6])
            turn = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis))
            raw.points = origin + turn.apply(raw.points - origin)
        else:
            raw.points = raw.points + values


def _face(row: list[str]) -> str | None:
    """Which face of its tetrahedra a line of a *SURFACE means, if it names one."""
    return row[1].lower() if len(row) > 1 and row[1].lower() in _FACES else None


def _surface(
    raw: RawMesh, card: _Card, sets: _Sets, elements: list[tuple[str, np.ndarray, np.ndarray]]
) -> None:
    tag = _tag(raw, SURFACE, card.options["name"])
    rows = card.rows()
    for face in dict.fromkeys(map(_face, rows)):
        members = sets.look_up([row[0] for row in rows if _face(row) == face])
        for shape, nodes, labels in elements:
            inside = nodes[np.isin(labels, members)]
            if shape == "triangle":
                raw.add(shape, inside, tag)
            elif shape == "tetrahedron" and face:
                raw.add("triangle", inside[:, _FACES[face]], tag)
            elif shape == "tetrahedron":  # Without a face, a line means all the outer ones.
                outer = outer_facets(raw)
                raw.add("triangle", outer[are_facets(outer, inside[:, :4])], tag)


def _tag(raw: RawMesh, dimension: int, name: str) -> int:
    """The tag of a name. Abaqus has no numbers, so names get the next free one."""
    tags = {known.lower(): tag for (d, tag), known in raw.names.items() if d == dimension}
    tag = tags.get(name.lower(), len(tags) + 1)
    raw.names.setdefault((dimension, tag), name)
    return tag
