"""Converting a distributed mesh and its fields to the arrays of a flow file, and back.

All public functions are collective.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.backend import spread
from mcsflow.backend.internals import CELL, FACETS, closures
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest
from mcsflow.meshes import cellwise
from mcsflow.meshes.build import build_from_shares
from mcsflow.meshes.coordinates import placed
from mcsflow.meshes.data import MeshData, surfaces_on
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, by_tag
from mcsflow.meshes.matching import Match
from mcsflow.meshes.topology import Topology
from mcsflow.output import flowfile

NODE_TOLERANCE = 1e-12
"""Two meshes have the same nodes if they differ by round-off: this share of the coordinates."""


def arrays_of(topology: Topology, functions: Mapping[str, fd.Function]) -> flowfile.Arrays:
    """Return, for each array of a flow file, a function that computes this rank's rows."""
    vertices = topology.vertices
    arrays: dict[str, Callable[[], np.ndarray]] = {
        "mesh/points": lambda: topology.vertex_points[: vertices.owned],
        "mesh/cells": lambda: vertices.numbers[vertices.of_cells].astype(np.int64),
        "mesh/surfaces": partial(_surfaces, topology),
        "mesh/volumes": partial(_volumes, topology),
    }
    if topology.is_periodic or topology.is_curved:
        arrays["fields/position"] = partial(cellwise.positions, topology.mesh)
    return arrays | {f"fields/{n}": partial(cellwise.cell_values, f) for n, f in functions.items()}


def _surfaces(topology: Topology) -> np.ndarray:
    points = closures(topology.mesh)[:, FACETS][topology.facets.holders]
    triples = topology.vertices.numbers[topology.facet_vertices]
    return _tag_rows(by_tag(topology.mesh, FACET_LABEL, points), triples)


def _volumes(topology: Topology) -> np.ndarray:
    points = closures(topology.mesh)[:, CELL]
    comm = topology.comm
    cells = spread.bounds(comm, len(points))[comm.rank] + np.arange(len(points))
    return _tag_rows(by_tag(topology.mesh, CELL_LABEL, points), cells[:, None])


def _tag_rows(groups: dict[int | str, np.ndarray], members: np.ndarray) -> np.ndarray:
    """Return a row for each member of each group: its tag, followed by its indices."""
    rows = [
        np.column_stack([np.full(len(places), tag), members[places]])
        for tag, places in groups.items()
        if isinstance(tag, int)
    ]
    return np.concatenate([np.empty((0, 1 + members.shape[1]), np.int64), *rows])


def new_mesh(file: flowfile.Reader) -> tuple[fd.MeshGeometry, flowfile.Arrays]:
    """Return the mesh of a file, and its fields in the order of that mesh's cells."""
    comm = file.comm
    points = file.share("mesh/points")
    cells = file.share("mesh/cells")
    first = spread.bounds(comm, len(cells))[comm.rank]
    used = np.unique(cells)
    near = _by_tag(file, "mesh/surfaces", lambda triples: np.isin(triples, used).all(axis=1))
    surfaces = surfaces_on(cells, near)
    volumes = _by_tag(
        file, "mesh/volumes", lambda c: ((c >= first) & (c < first + len(cells)))[:, 0]
    )
    volumes = {tag: numbers[:, 0] - first for tag, numbers in volumes.items()}
    mesh = build_from_shares(MeshData(points, cells, surfaces, volumes, file.header.names), comm)

    own = cellwise.corners(mesh)
    match = Match.of(comm, spread.picked(comm, points, cells.ravel()).reshape(-1, 4, 3), own)
    if match is None:
        raise InputError("The file's cells make no mesh: copy or save it again.")
    fields = _moved(match, {name: partial(file.share, name) for name in file.shapes})
    if "fields/position" in fields:
        nodes = fields["fields/position"]()
        mesh = placed(mesh, nodes, comm.allreduce(not np.array_equal(nodes[:, :4], own)))
    return mesh, fields


def _by_tag(
    file: flowfile.Reader, name: str, wanted: Callable[[np.ndarray], Any]
) -> dict[int, np.ndarray]:
    found = defaultdict(list)
    for piece in file.pieces(name):
        rows = piece[wanted(piece[:, 1:])]
        for tag in np.unique(rows[:, 0]).tolist():
            found[tag].append(rows[rows[:, 0] == tag, 1:])
    return {tag: np.concatenate(groups) for tag, groups in found.items()}


def fields_on(
    mesh: fd.MeshGeometry, old: fd.MeshGeometry, arrays: flowfile.Arrays
) -> flowfile.Arrays | None:
    """Return the fields of an `old` mesh in the cell order of `mesh`, or None if cells differ."""
    comm = mesh.comm
    # If each rank has an old mesh of its own, rank 0's counts.
    counted = slice(0 if old.comm.size == 1 and comm.rank else None)
    stored = cellwise.positions(old)[counted]
    nodes = cellwise.positions(mesh)
    match = Match.of(comm, stored[:, :4], nodes[:, :4])
    if match is None or stored.shape[1] != nodes.shape[1]:
        return None
    if largest(comm, abs(match.moved(stored) - nodes)) > NODE_TOLERANCE * largest(comm, abs(nodes)):
        return None
    return _moved(match, arrays, counted)


def _moved(match: Match, arrays: flowfile.Arrays, rows: slice = slice(None)) -> flowfile.Arrays:
    def moved(name: str) -> np.ndarray:
        return match.moved(arrays[name]()[rows])

    return {name: partial(moved, name) for name in arrays if name.startswith("fields/")}
