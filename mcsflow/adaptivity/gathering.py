"""A distributed mesh as arrays on rank 0, since Mmg is serial."""

import numpy as np

from mcsflow.backend import spread
from mcsflow.meshes import cellwise, quadratic
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.topology import Topology
from mcsflow.output.storage import arrays_of


def gathered(topology: Topology) -> MeshData:
    """Return a mesh that is not periodic on rank 0, and an empty one elsewhere. Collective.

    Points and cells are sorted by their positions, so that any number of ranks gives the same.
    """
    comm = topology.comm
    arrays = arrays_of(topology, {})
    points, cells, surfaces, volumes = (
        spread.gather(comm, arrays[f"mesh/{name}"]())
        for name in ("points", "cells", "surfaces", "volumes")
    )
    by_position = np.lexsort(points.T)
    number = np.argsort(by_position)
    corners = np.argsort(number[cells], axis=1)
    cells = np.sort(number[cells], axis=1)
    order = np.lexsort(cells.T)
    place = np.argsort(order)

    bulges = None
    if topology.is_curved:
        nodes = spread.gather(comm, cellwise.positions(topology.mesh))
        nodes = np.take_along_axis(nodes, quadratic.reordering(corners)[..., None], axis=1)[order]
        bulges = (nodes - quadratic.with_midpoints(nodes[:, :4]))[:, 4:]
    return MeshData(
        points[by_position],
        cells[order],
        {tag: number[rows] for tag, rows in _by_tag(surfaces).items()},
        {tag: place[rows[:, 0]] for tag, rows in _by_tag(volumes).items()},
        names_of(topology.mesh),
        bulges=bulges,
    )


def _by_tag(rows: np.ndarray) -> dict[int, np.ndarray]:
    return {tag: rows[rows[:, 0] == tag, 1:] for tag in np.unique(rows[:, 0]).tolist()}
