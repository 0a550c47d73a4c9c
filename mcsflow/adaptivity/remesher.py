"""The program that remeshes. It reads a pickled `Remeshing` from its standard input.

without layers   Mmg remeshes the cells and the surfaces, and the new vertices move onto the shape
with layers      Mmg remeshes the surface, new layers grow on it, Gmsh fills the core, and Mmg
                 gives the core its sizes
"""

import pickle
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mmgpy import MmgMesh3D
from scipy.spatial import KDTree

from mcsflow.adaptivity.draft import EDGE_BETWEEN, Draft, volumes
from mcsflow.adaptivity.job import Remeshing
from mcsflow.adaptivity.recovery import with_borders
from mcsflow.adaptivity.shape import STRAIGHT
from mcsflow.adaptivity.wall_layers import NEARLY_FLAT
from mcsflow.common.errors import InputError
from mcsflow.meshes import quadratic
from mcsflow.meshes.checks import check_cells, locate
from mcsflow.meshes.creases import SIDES
from mcsflow.meshes.facets import among
from mcsflow.meshes.files import leading
from mcsflow.meshing import filling, gmsh_model
from mcsflow.meshing.curving import with_edge_nodes
from mcsflow.meshing.gmsh_model import EDGES, TETRAHEDRON
from mcsflow.meshing.layers import Layers, grow
from mcsflow.meshing.remeshing import by_mmg, give_surface, run_mmg, safely_moved, surface_of
from mcsflow.meshing.sizes import Sizes
from mcsflow.meshing.triangulation import Triangulation

GRADATION = 2.0
"""Neighbouring edges differ by at most this factor. The error's own grading is to decide."""

PER_CIRCLE = {False: 24, True: 12}
"""Straight and curved cells are coarsened to no fewer than so many round a circle. The estimate
does not see the error of the geometry."""

SECONDS_PER_CELL = 2e-3
"""The time allowed for each old and each new cell. It is ample for a slow machine."""

FAIR_QUALITY = 0.2
KEPT_QUALITY = 0.7
"""Moving its vertices onto the shape leaves a cell that quality, or else this share of its own."""

HALVINGS = 4
"""The steps that do a cell more harm are halved so many times, and then left out."""

PASSES = 5
"""Mmg knows the sizes only at the vertices that it is given, and so needs several passes to repair
a very uneven mesh. One is the rule."""

POOR_QUALITY = 0.05
"""A cell of a lower quality asks for another pass. A regular cell has 1."""

MOST_SWELLING = 2
"""The passes end once they have multiplied the cells by this."""

SHRINKING = 0.6
"""Where cells cannot follow the shape, a pass lowers their size by this factor."""

SLIDING = 2 * NEARLY_FLAT
"""Layers slide on faces that are this flat. New triangles may be steeper than the first ones."""

RESERVED_BYTES = 2**30
"""Mmg reserves arrays for six million cells, even for a small mesh. They take less than this."""

CURE = "Start from a finer mesh, with more cells round its curves."


@dataclass(frozen=True, eq=False)
class _Pass:
    """A new draft, and the sizes at its points.

    Attributes:
        surface, layers: what it was made of. Without layers, the surface is the draft's.
        astray: the (k, 3) places where it is not on the shape.
    """

    draft: Draft
    sizes: np.ndarray
    surface: Triangulation
    layers: Layers
    astray: np.ndarray

    @property
    def is_on_shape(self) -> bool:
        return len(self.astray) == 0

    @cached_property
    def quality(self) -> float:
        """The least quality outside the layers. Bending lowers it by min det J / max det J."""
        draft = self.draft
        corners = draft.corners[~draft.is_layer]
        qualities = abs(_qualities(corners))
        if draft.bulges is not None:
            bulges = draft.bulges[~draft.is_layer]
            widths = np.ptp(corners, axis=1).max(axis=1)
            bent = np.flatnonzero(abs(bulges).max(axis=(1, 2)) > STRAIGHT * widths)
            nodes = quadratic.with_midpoints(corners[bent])
            nodes[:, 4:] += bulges[bent]
            determinants = abs(quadratic.determinants(nodes, quadratic.lattice(2)))
            qualities[bent] *= determinants.min(axis=1) / determinants.max(axis=1)
        return float(qualities.min())


def main(job: Remeshing) -> None:
    """Write the job's draft, or report why there is none."""

    def write() -> None:
        job.target.write_bytes(pickle.dumps(_remeshed(job)))

    job.attempt(write, "Check that Mmg works.", RESERVED_BYTES)


def _remeshed(job: Remeshing) -> Draft:
    """Return the first sound pass, or else the one whose worst cell is best."""
    passes: list[_Pass] = []
    try:
        for made in _passes(job):
            if made.is_on_shape and made.quality >= POOR_QUALITY:
                return made.draft
            if made.is_on_shape and any(p.is_on_shape and p.quality > made.quality for p in passes):
                break  # The shape itself has a sharp wedge.
            passes.append(made)
            if len(made.draft.cells) > MOST_SWELLING * len(passes[0].draft.cells):
                break
    except InputError:
        if not passes:
            raise
    made = max(passes, key=lambda made: (made.is_on_shape, made.quality))
    if not made.is_on_shape:
        job.warn(
            "The new mesh stays off the smooth wall at some places, where cells would be crushed: "
            f"{locate(made.astray, np.arange(len(made.astray))[:, None])}."
        )
    return made.draft


def _passes(job: Remeshing) -> Iterator[_Pass]:
    """Remesh again and again. From the third pass on, cells shrink where they are off the shape."""
    draft = job.draft
    sizes = job.sizes
    largest = job.shape.sizes(PER_CIRCLE[job.curved])
    for number in range(PASSES):
        job.begin("remeshing", CURE, SECONDS_PER_CELL * (len(draft.cells) + job.cells))
        outer = np.unique(draft.surface.triangles)
        sizes[outer] = np.minimum(sizes[outer], largest.at(draft.surface.points[outer]))
        made = (_with_layers if job.layers.walls else _plain)(job, draft, sizes)
        with leading("Mmg has made no sound mesh."):
            check_cells(made.draft.surface.points, made.draft.cells)
        if job.curved:
            made = _curved(job, made)
        yield made
        draft = made.draft
        sizes = made.sizes
        if number and not made.is_on_shape:
            near = KDTree(draft.surface.points).query(made.astray)[1]
            sizes[draft.cells[np.isin(draft.cells, near).any(axis=1)]] *= SHRINKING


def _plain(job: Remeshing, draft: Draft, sizes: np.ndarray) -> _Pass:
    draft, sizes = _by_mmg(draft, sizes, job.shape.corners_of(draft.surface))
    draft, held = _moved(draft, job.shape.steps(draft.surface))
    surface = draft.surface
    return _Pass(draft, sizes, surface, grow(surface, [], np.empty(0)), surface.points[held])


def _by_mmg(
    draft: Draft, sizes: np.ndarray, corners: np.ndarray, **options: int
) -> tuple[Draft, np.ndarray]:
    """Return Mmg's mesh, and the sizes at its points."""
    surface = draft.surface
    cells = draft.cells.astype(np.int32)
    is_reversed = volumes(draft.corners) < 0
    cells[is_reversed] = cells[is_reversed][:, [1, 0, 2, 3]]
    mesh = MmgMesh3D()
    mesh.set_mesh_size(
        vertices=len(surface.points),
        tetrahedra=len(cells),
        triangles=len(surface.triangles),
        edges=len(surface.creases),
    )
    give_surface(mesh, surface, corners)
    mesh.set_tetrahedra(cells, draft.regions.astype(np.int64))
    run_mmg(mesh, sizes, sizes.max(), GRADATION, **options)
    cells, regions = mesh.get_tetrahedra_with_refs()
    new = Draft(
        with_borders(surface_of(mesh)), cells.astype(np.int64), regions, np.zeros(len(cells), bool)
    )
    return new, mesh["metric"][:, 0]


def _moved(draft: Draft, steps: np.ndarray) -> tuple[Draft, np.ndarray]:
    """Move the vertices by `steps`, as far as their cells allow. Also return those held back."""
    points = draft.surface.points
    cells = draft.cells[steps[draft.cells].any(axis=(1, 2))]
    before = _qualities(points[cells])
    least = np.minimum(FAIR_QUALITY / abs(before), KEPT_QUALITY)
    shares = np.ones((len(points), 1))
    while len(crushed := cells[_qualities((points + shares * steps)[cells]) / before < least]):
        shares[crushed] /= 2
        shares[shares < 0.5**HALVINGS] = 0
    surface = replace(draft.surface, points=points + shares * steps)
    return replace(draft, surface=surface), np.flatnonzero(((1 - shares) * steps).any(axis=1))


def _qualities(corners: np.ndarray) -> np.ndarray:
    """Return each signed volume over that of the regular cell with the same mean square edge."""
    squares = (np.diff(corners[:, quadratic.ENDS[4]], axis=2) ** 2).sum(axis=(1, 2, 3)) / 6
    return 72**0.5 * volumes(corners) / squares**1.5


def _with_layers(job: Remeshing, draft: Draft, sizes: np.ndarray) -> _Pass:
    old = KDTree(draft.surface.points)

    def sizes_at(points: np.ndarray) -> np.ndarray:
        return sizes[old.query(points)[1]]

    surface = draft.surface.compact()
    corners = job.shape.corners_of(surface)
    surface = with_borders(by_mmg(surface, sizes_at(surface.points), sizes.max(), corners))
    surface = safely_moved(surface, job.shape.steps(surface))
    layers = grow(surface, job.layers.walls, job.layers.heights, SLIDING)

    gmsh_model.start()
    solids = [np.unique(surface.faces).tolist()]
    boundary = filling.Boundary(surface, solids, {}, Sizes(sizes.max(), {}, {}))
    points, core, _ = filling.fill(boundary, layers)
    points, core = _resized(layers, points, core, sizes_at(points))
    cells = np.vstack([core, layers.cells])
    filling.check_fit(points, cells, layers.boundary.triangles)

    # A crease within a face lies at the foot of its columns.
    outer = layers.boundary
    columns = layers.columns[outer.sides]
    is_foot = (layers.shares[outer.sides] == 0) | (np.bincount(layers.columns)[columns] == 1)
    is_crease = np.all(is_foot, axis=1) & among(columns, surface.creases)
    outer = with_borders(replace(outer, points=points, creases=outer.sides[is_crease]))
    draft = Draft(outer, cells, np.ones(len(cells), int), np.arange(len(cells)) >= len(core))
    draft, held = _moved(draft, job.shape.steps(outer))  # Points have slid off uneven faces.
    return _Pass(draft, sizes_at(points), surface, layers, points[held])


def _resized(
    layers: Layers, points: np.ndarray, core: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Remesh the core within its triangles. The layers' points stay the first."""
    used, cells = np.unique(core, return_inverse=True)
    surface = Triangulation(points[used], layers.core.triangles, layers.core.faces)
    ones = np.ones(len(core), int)
    draft = Draft(surface, cells.reshape(-1, 4), ones, ones < 0)
    draft, _ = _by_mmg(draft, sizes[used], np.empty(0, int), nosurf=1)

    known = layers.boundary.points
    new = draft.surface.points
    numbers = np.full(len(new), -1)
    numbers[KDTree(new).query(layers.core.points)[1]] = np.arange(len(layers.core.points))
    inner = np.flatnonzero(numbers < 0)
    numbers[inner] = len(known) + np.arange(len(inner))
    return np.vstack([known, new[inner]]), numbers[draft.cells]


def _curved(job: Remeshing, made: _Pass) -> _Pass:
    """Bend the cells on curved faces. A side is astray if it is bent less, to save its cells."""
    surface = job.shape.with_bulges(made.surface)
    assert surface.bulges is not None
    if not surface.bulges.any():
        return made
    draft = made.draft
    points, triangles, cells = with_edge_nodes(
        surface, made.layers, draft.surface.points, draft.cells
    )
    bulges = np.empty((len(cells), 6, 3))
    bulges[:, EDGE_BETWEEN[*EDGES[TETRAHEDRON].T]] = points[cells[:, 4:]]
    bulges -= draft.corners[:, quadratic.ENDS[4]].mean(axis=2)

    nodes = points[triangles[: len(surface.triangles)]]
    own = nodes[:, 3:] - nodes[:, SIDES].mean(axis=2)
    is_flattened = np.linalg.norm(own - surface.bulges, axis=2) > STRAIGHT * surface.lengths
    astray = np.vstack([made.astray, nodes[:, 3:][is_flattened]])
    return replace(made, draft=replace(draft, bulges=bulges), astray=astray)


if __name__ == "__main__":
    main(pickle.load(sys.stdin.buffer))
