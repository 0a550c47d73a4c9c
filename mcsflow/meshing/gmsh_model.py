"""Gmsh's one model in the mesher's process, and its mesh as arrays."""

import gmsh
import numpy as np
from gmsh import model

# Gmsh's numbers for the element types.
TRIANGLE = 2
TETRAHEDRON = 4
QUADRATIC = {TRIANGLE: 9, TETRAHEDRON: 11}

EDGES = {
    TRIANGLE: np.array([[0, 1], [1, 2], [2, 0]]),
    TETRAHEDRON: np.array([[0, 1], [1, 2], [2, 0], [3, 0], [3, 2], [3, 1]]),
}
"""The edges in the order in which a quadratic element lists their nodes."""


def start() -> None:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    set_options(MeshSizeFromPoints=0)


def clear() -> None:
    """Start an empty model, whose sizes come from its boundary alone."""
    gmsh.clear()
    model.mesh.removeSizeCallback()
    set_options(MeshSizeFromCurvature=0, MeshSizeExtendFromBoundary=1)


def set_options(**values: float) -> None:
    for name, value in values.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def elements(kind: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all points by rising node tag, and the points and the entity of each such element."""
    _, dimension, _, width, *_ = model.mesh.getElementProperties(kind)
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    entities = [tag for _, tag in model.getEntities(dimension)]
    nodes = [model.mesh.getElementsByType(kind, tag)[1].astype(tags.dtype) for tag in entities]
    return (
        coordinates.reshape(-1, 3)[order],
        np.searchsorted(tags[order], np.concatenate(nodes)).reshape(-1, width),
        np.repeat(entities, [len(own) // width for own in nodes]),
    )
