"""The text of `mcsflow info`: a mesh's size, quality, boundaries and volumes."""

import numpy as np
from firedrake import FunctionSpace, MeshGeometry

from mcsflow.backend.internals import CELL, closures
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, on_root, smallest, total
from mcsflow.meshes.checks import EDGES
from mcsflow.meshes.creases import area_vectors
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.meshes.labels import CELL_LABEL, by_tag, names_of
from mcsflow.meshes.surfaces import Surface, cell_corners, surfaces_of
from mcsflow.meshes.tags import HOW_TO_TAG, UNTAGGED

Rows = dict[int | str, tuple[str, ...]]


def mesh_info(mesh: MeshGeometry) -> str:
    """Return a description of a tetrahedral mesh, alike on any number of ranks. Collective."""
    if mesh.ufl_cell().cellname != "tetrahedron":
        raise InputError(f"The mesh has cells of type {mesh.ufl_cell().cellname}, not tetrahedra.")
    comm = mesh.comm
    names = names_of(mesh)
    cells = closures(mesh)[:, CELL]
    corners = cell_corners(mesh)[: len(cells)]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
    overview = _overview(mesh, corners, volumes)
    boundaries = surfaces_of(mesh)
    surfaces = surfaces_of(mesh, interior=True)
    regions: Rows = {
        tag: (f"{total(comm, len(own)):,}", f"{total(comm, volumes[own].sum()):.6g}")
        for tag, own in by_tag(mesh, CELL_LABEL, cells).items()
    }

    def text() -> str:
        outer: Rows = {tag: (*_size(part), *_shape(part)) for tag, part in boundaries.items()}
        inner: Rows = {tag: _size(part) for tag, part in surfaces.items()}
        shape = ("Centre", "Mean normal", "Out of plane")
        sections = [
            overview,
            _table(("Boundary", "Name", "Facets", "Area", *shape), outer, names.boundaries),
            HOW_TO_TAG if list(outer) == [UNTAGGED] else "",
            _table(("Interior surface", "Name", "Facets", "Area"), inner, names.boundaries),
            _table(("Volume", "Name", "Cells", "Size"), regions, names.volumes),
        ]
        return "\n\n".join(filter(None, sections))

    return comm.bcast(on_root(comm, text))


def _overview(mesh: MeshGeometry, corners: np.ndarray, volumes: np.ndarray) -> str:
    comm = mesh.comm
    n_cells = total(comm, len(corners))
    squares = np.array([((corners[:, i] - corners[:, j]) ** 2).sum(axis=1) for i, j in EDGES])
    # The mean ratio: 1 for a regular tetrahedron, 0 for a flat one.
    quality = 12 * (3 * volumes) ** (2 / 3) / squares.sum(axis=0)
    longest = np.sqrt(squares.max(axis=0))
    areas = [np.linalg.norm(area_vectors(corners[:, facet]), axis=1) for facet in OPPOSITE]
    aspect = longest * np.max(areas, axis=0) / (3 * volumes)

    def spread(values: np.ndarray) -> str:
        mean = total(comm, values.sum()) / n_cells
        low = smallest(comm, values)
        high = largest(comm, values)
        return "{:g} to {:g}, mean {:g}".format(*(float(f"{x:.3g}") for x in (low, high, mean)))

    box = " x ".join(f"[{smallest(comm, x):.6g}, {largest(comm, x):.6g}]" for x in corners.T)
    lines = {
        "Cells": f"{n_cells:,}",
        "Vertices": f"{FunctionSpace(mesh, 'CG', 1).dim():,}",
        "Bounding box": box,
        "Total volume": f"{total(comm, volumes.sum()):.6g}",
        "Cell size": f"{spread(longest)} (longest edge)",
        "Quality": f"{spread(quality)} (1 is regular, 0 is flat)",
        "Aspect ratio": f"{spread(aspect)} (longest edge over least height)",
    }
    return "\n".join(f"{label:<14}{text}" for label, text in lines.items())


def _size(surface: Surface) -> tuple[str, ...]:
    return f"{len(surface.areas):,}", f"{surface.areas.sum():.6g}"


def _shape(surface: Surface) -> tuple[str, ...]:
    """Return as text the centre, to a thousandth of the radius, the mean normal and flatness."""
    centre = surface.centre.round(3 - int(np.floor(np.log10(surface.radius)))) + 0.0
    normal = surface.normal.round(2) + 0.0
    vectors = (f"({', '.join(f'{x:g}' for x in vector)})" for vector in (centre, normal))
    return *vectors, f"{surface.deviation:.1%}"


def _table(heading: tuple[str, ...], rows: Rows, names: dict[str, int]) -> str:
    """Return a table whose rows begin with a tag and its names, or no text if it has no rows."""
    lines = [heading]
    for tag, row in rows.items():
        lines.append((str(tag), ", ".join(name for name in names if names[name] == tag), *row))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    layout = "  ".join(f"{{:{side}{n}}}" for side, n in zip("<<>><<>", widths, strict=False))
    return "\n".join(layout.format(*line) for line in lines) if rows else ""
