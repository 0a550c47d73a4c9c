"""What a reader finds in a file, before any cleaning. All formats meet here."""

from dataclasses import dataclass, field

import numpy as np

NO_TAG = -1
SURFACE, VOLUME = 2, 3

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
    """The shape that a format calls "TETRA10", say. Points and all else count as lines."""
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
    """

    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def set_points(self, points: np.ndarray, first: int) -> None:
        """Set nodes that are numbered consecutively from `first`."""
        self.points = np.asarray(points, float)
        self.numbers = first + np.arange(len(points))

    def add(self, shape: str, nodes: np.ndarray, tags: np.ndarray | int = NO_TAG) -> None:
        """Add elements with one tag each, or one for all. A negative tag is none."""
        if len(nodes):
            each = np.broadcast_to(np.maximum(np.asarray(tags, np.int64), NO_TAG), len(nodes))
            self.blocks.append(Block(shape, np.asarray(nodes, np.int64), each))

    def of_shape(self, shape: str) -> list[Block]:
        return [block for block in self.blocks if block.shape == shape]

    def corners(self, shape: str, count: int) -> np.ndarray:
        """The first `count` nodes of all elements of one shape."""
        parts = [block.nodes[:, :count] for block in self.of_shape(shape)]
        return np.concatenate([np.empty((0, count), np.int64), *parts])

    def tags(self, shape: str) -> np.ndarray:
        """The tag that goes with each row of `corners`."""
        return np.concatenate([np.empty(0, np.int64), *(b.tags for b in self.of_shape(shape))])


def zero_as_none(tags: np.ndarray) -> np.ndarray:
    """For the formats in which 0 means "not marked"."""
    return np.where(tags == 0, NO_TAG, tags)
