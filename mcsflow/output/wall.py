"""The wall as a surface of its own, with values on its triangles."""

from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from mcsflow.backend.spread import gather
from mcsflow.meshes.cellwise import cell_values, evaluated
from mcsflow.meshes.topology import Topology


@dataclass(frozen=True, eq=False)
class Wall:
    """The wall's triangles, with corners anticlockwise from outside, and each field's values."""

    corners: np.ndarray
    fields: dict[str, np.ndarray]


def gather_wall(marker: fd.Function, functions: Mapping[str, fd.Function]) -> Wall:
    """Return the marked facets on rank 0, each with its least tag, or 0. Collective.

    A function in the trace space gives its value on the facet. Any other is evaluated at the
    facet's centre.
    """
    topology = Topology(marker.function_space().mesh())
    facets = np.flatnonzero(marker.dat.data_ro)
    corners = topology.points[topology.facet_corners[facets]]
    corners = np.where(topology.sense(facets)[:, None, None] > 0, corners, corners[:, ::-1])
    tags = np.zeros(topology.facets.owned, np.int64)
    for tag in sorted((tag for tag in topology.boundaries if isinstance(tag, int)), reverse=True):
        tags[topology.boundaries[tag]] = tag
    fields = {"tag": tags[facets]}
    for name, function in functions.items():
        if function.ufl_element().family() == "HDiv Trace":
            fields[name] = function.dat.data_ro[facets]
        else:
            cells, sides = (index[facets] for index in topology.facets.holders)
            fields[name] = evaluated(cell_values(function)[cells], (1 - np.eye(4)[sides]) / 3)
    comm = topology.comm
    return Wall(gather(comm, corners), {name: gather(comm, v) for name, v in fields.items()})
