"""The text of `mcsflow info`: a mesh's size, quality, boundaries and volumes."""

import numpy as np
from firedrake import FunctionSpace, MeshGeometry
from mpi4py import MPI

from mcsflow.common.errors import InputError
from mcsflow.common.internals import CELL, closures, owned_facets
from mcsflow.common.parallel import largest, smallest, total
from mcsflow.meshes.checks import EDGES
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.labels import CELL_LABEL, FACET_LABEL, by_tag, names_of
from mcsflow.meshes.tags import UNTAGGED

Parts = dict[int | str, np.ndarray]
"""For each tag, the area or volume of each of its facets or cells that this rank owns."""


def mesh_info(mesh: MeshGeometry) -> str:
    """A description of a tetrahedral mesh. Collective, and the same on any number of ranks."""
    if mesh.ufl_cell().cellname != "tetrahedron":
        raise InputError(f"The mesh has cells of type {mesh.ufl_cell().cellname}, not tetrahedra.")
    comm, names = mesh.comm, names_of(mesh)
    nodes = mesh.coordinates.cell_node_map().values_with_halo[:, :4]
    corners = mesh.coordinates.dat.data_ro_with_halos[nodes]
    cells = closures(mesh)[:, CELL]
    owned = corners[: len(cells)]
    volumes = np.abs(np.linalg.det(owned[:, 1:] - owned[:, :1])) / 6

    boundaries = _facet_parts(mesh, corners, interior=False)
    surfaces = _facet_parts(mesh, corners, interior=True)
    surfaces.pop(UNTAGGED, None)
    regions = _parts(mesh, CELL_LABEL, cells, volumes)
    sections = [
        _overview(mesh, owned, volumes),
        _table(comm, ("Boundary", "Name", "Facets", "Area"), boundaries, names.boundaries),
        _table(comm, ("Interior surface", "Name", "Facets", "Area"), surfaces, names.boundaries),
        _table(comm, ("Volume", "Name", "Cells", "Size"), regions, names.volumes),
    ]
    return "\n\n".join(filter(None, sections))


def _overview(mesh: MeshGeometry, corners: np.ndarray, volumes: np.ndarray) -> str:
    comm = mesh.comm
    n_cells = total(comm, len(corners))
    squares = np.array([((corners[:, i] - corners[:, j]) ** 2).sum(axis=1) for i, j in EDGES])
    # The mean ratio: 1 for a regular tetrahedron, 0 for a flat one.
    quality = 12 * (3 * volumes) ** (2 / 3) / squares.sum(axis=0)

    def spread(values: np.ndarray) -> str:
        mean = total(comm, values.sum()) / n_cells
        return f"{smallest(comm, values):.3g} to {largest(comm, values):.3g}, mean {mean:.3g}"

    box = " x ".join(f"[{smallest(comm, x):.6g}, {largest(comm, x):.6g}]" for x in corners.T)
    lines = {
        "Cells": f"{n_cells:,}",
        "Vertices": f"{FunctionSpace(mesh, 'CG', 1).dim():,}",
        "Bounding box": box,
        "Total volume": f"{total(comm, volumes.sum()):.6g}",
        "Cell size": f"{spread(np.sqrt(squares.max(axis=0)))} (longest edge)",
        "Quality": f"{spread(quality)} (1 is regular, 0 is flat)",
    }
    return "\n".join(f"{label:<14}{text}" for label, text in lines.items())


def _facet_parts(mesh: MeshGeometry, corners: np.ndarray, interior: bool) -> Parts:
    points, cells, sides = owned_facets(mesh, interior)
    a, b, c = corners[cells[:, None], OPPOSITE[sides]].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    return _parts(mesh, FACET_LABEL, points, areas)


def _parts(mesh: MeshGeometry, label: str, points: np.ndarray, measures: np.ndarray) -> Parts:
    """Split the `measures` of DMPlex `points` by tag. All ranks get the same keys."""
    return {tag: measures[places] for tag, places in by_tag(mesh, label, points).items()}


def _table(comm: MPI.Comm, heading: tuple[str, ...], parts: Parts, names: dict[str, int]) -> str:
    """A row for each part that is not empty, or no text at all."""
    rows = [heading]
    for tag, measures in parts.items():
        if count := total(comm, len(measures)):
            name = ", ".join(name for name in names if names[name] == tag)
            rows.append((str(tag), name, f"{count:,}", f"{total(comm, measures.sum()):.6g}"))
    if len(rows) == 1:
        return ""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip("<<>>", widths, strict=True))
    return "\n".join(layout.format(*row) for row in rows)
