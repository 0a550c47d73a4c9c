"""The contents of a mesh file before any cleaning, in the one form that all readers return."""

import shlex
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.source import damaged

NO_TAG = -1
SURFACE = 2
VOLUME = 3

DIMENSION = {
    "point": 0,
    "line": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "polygon": 2,
    "tetrahedron": 3,
    "pyramid": 3,
    "wedge": 3,
    "hexahedron": 3,
    "polyhedron": 3,
}

CORNERS = {
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "pyramid": 5,
    "wedge": 6,
    "hexahedron": 8,
}
"""The shapes that can be used."""

FACES = {
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}
"""The corners round each face of a cell: the bottom, the top if there is one, and the sides."""

FACE_SHAPES = {3: "triangle", 4: "quadrilateral"}

_PREFIXES = {
    "tet": "tetrahedron",
    "tri": "triangle",
    "quad": "quadrilateral",
    "shell": "quadrilateral",
    "pixel": "quadrilateral",
    "polygon": "polygon",
    "pyr": "pyramid",
    "wedge": "wedge",
    "penta": "wedge",
    "hex": "hexahedron",
    "voxel": "hexahedron",
    "polyhedron": "polyhedron",
    "nfaced": "polyhedron",
}


def shape_called(name: str) -> str:
    """Translate an element type such as "TETRA10" to a shape. An unknown one counts as a line."""
    name = name.strip().lower()
    return next((shape for start, shape in _PREFIXES.items() if name.startswith(start)), "line")


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one shape: a row of node numbers, corners first, and a tag for each."""

    shape: str
    nodes: np.ndarray
    tags: np.ndarray


@dataclass(eq=False)
class RawMesh:
    """The contents of a file. An element with several tags is listed once for each.

    Attributes:
        points: the coordinates of the nodes.
        numbers: the number by which elements refer to each node.
        blocks: the elements.
        names: the name of each (SURFACE or VOLUME, tag) that has one.
        warnings: what the user should know about how the file was read.
        periodic: reads the pairs of node numbers that the file identifies.
        walls: the tags of the surfaces that no fluid may pass, even with cells on both sides.
        solids: the tags of the volumes that the file declares to be solid.
    """

    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    periodic: Callable[[], np.ndarray] | None = None
    walls: set[int] = field(default_factory=set)
    solids: set[int] = field(default_factory=set)
    _numbered: dict[int, dict[str, int]] = field(default_factory=dict)

    def set_points(self, points: np.ndarray, first: int) -> None:
        """Set nodes that are numbered consecutively from `first`."""
        self.points = np.asarray(points, float)
        self.numbers = first + np.arange(len(points))

    def add(self, shape: str, nodes: np.ndarray, tags: np.ndarray | int = NO_TAG) -> None:
        """Add elements with one tag each, or one for all. A negative tag is none."""
        if len(nodes):
            each = np.broadcast_to(np.maximum(np.asarray(tags, np.int64), NO_TAG), len(nodes))
            self.blocks.append(Block(shape, np.asarray(nodes, np.int64), each))

    def tag_called(self, dimension: int, name: str) -> int:
        """Return a name's tag, for formats that have no numbers. A new name gets the next tag."""
        tags = self._numbered.setdefault(dimension, {})
        tag = tags.setdefault(name, len(tags) + 1)
        self.names[dimension, tag] = name
        return tag

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        """Find the row of `points` for each node number, or -1 if there is no such node."""
        if len(self.numbers) == 0:
            raise damaged("It has no nodes")
        order = np.argsort(self.numbers, kind="stable")
        ascending = self.numbers[order]
        repeated = ascending[1:][np.diff(ascending) == 0]
        if len(repeated):
            raise damaged(f"Node {repeated[0]} is defined twice")
        gapless = ascending[-1] - ascending[0] == len(order) - 1
        places = numbers - ascending[0] if gapless else np.searchsorted(ascending, numbers)
        places = places.clip(0, len(order) - 1)
        return np.where(ascending[places] == numbers, order[places], -1)

    def of_shape(self, shape: str) -> list[Block]:
        return [block for block in self.blocks if block.shape == shape]

    def corners(self, shape: str) -> np.ndarray:
        """Collect the corner nodes of all elements of one shape."""
        count = CORNERS[shape]
        parts = [block.nodes[:, :count] for block in self.of_shape(shape)]
        return np.concatenate([np.empty((0, count), np.int64), *parts])

    def tags(self, shape: str) -> np.ndarray:
        """Collect the tag that goes with each row of `corners`."""
        return np.concatenate([np.empty(0, np.int64), *(b.tags for b in self.of_shape(shape))])


def tags_alone(name: str) -> InputError:
    """Make the error for a file that tags the facets of a mesh, and has no cells."""
    return InputError(
        "It has tags but no cells. Load the mesh that they belong to, and give "
        f"boundaries={name!r}, or --boundaries {shlex.quote(name)}"
    )


def zero_as_none(tags: np.ndarray) -> np.ndarray:
    """Replace the tag 0 by NO_TAG, for the formats in which 0 means "not marked"."""
    return np.where(tags == 0, NO_TAG, tags)
