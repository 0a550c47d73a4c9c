"""A mesh as Mmg sees it: each cell has one region, and each triangle of a surface one face."""

from dataclasses import dataclass, replace

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes import quadratic
from mcsflow.meshes.checks import locate
from mcsflow.meshes.creases import SIDES
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE, among, components, row_keys
from mcsflow.meshes.tags import Names
from mcsflow.meshing.triangulation import Triangulation, dots

EDGE_BETWEEN = np.zeros((4, 4), int)
"""The number of a cell's edge between two of its corners, as `quadratic.ENDS` has them."""
EDGE_BETWEEN[*quadratic.ENDS[4].T] = EDGE_BETWEEN[*quadratic.ENDS[4].T[::-1]] = np.arange(6)


@dataclass(frozen=True, eq=False)
class Draft:
    """Cells and surfaces that share their points.

    Attributes:
        surface: the boundary, and the interfaces between regions.
        cells: (m, 4) indices into the surface's points.
        regions: the region of each cell. Volumes and tagged surfaces divide the regions. They
            count from 1, as the faces do.
        is_layer: whether each cell is in a wall layer.
        bulges: as in `MeshData`.
    """

    surface: Triangulation
    cells: np.ndarray
    regions: np.ndarray
    is_layer: np.ndarray
    bulges: np.ndarray | None = None

    @property
    def corners(self) -> np.ndarray:
        return self.surface.points[self.cells]


@dataclass(frozen=True, eq=False)
class Tags:
    """The user's tags and names. A tag covers some faces, or some regions."""

    faces: dict[int, np.ndarray]
    regions: dict[int, np.ndarray]
    names: Names

    def divided(self, old: np.ndarray, new: np.ndarray) -> "Tags":
        """Return the tags after the faces `old` of the triangles have been divided into `new`."""
        faces = {tag: np.unique(new[np.isin(old, own)]) for tag, own in self.faces.items()}
        return replace(self, faces=faces)

    def on(self, draft: Draft) -> MeshData:
        surface = draft.surface
        return MeshData(
            surface.points,
            draft.cells,
            {t: surface.triangles[np.isin(surface.faces, own)] for t, own in self.faces.items()},
            {t: np.flatnonzero(np.isin(draft.regions, own)) for t, own in self.regions.items()},
            self.names,
            bulges=draft.bulges,
        )


def volumes(corners: np.ndarray) -> np.ndarray:
    """Return the signed volume of each straight cell."""
    a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 2, 3))
    return dots(np.cross(a, b), c) / 6


def beyond(cells: np.ndarray) -> np.ndarray:
    """Return the cell beyond the facet opposite each corner of each cell, or −1."""
    keys = row_keys(np.sort(cells[:, OPPOSITE].reshape(-1, 3), axis=1))
    order = np.argsort(keys)
    first = np.flatnonzero(np.diff(keys[order]) == 0)
    others = np.full(len(keys), -1)
    others[order[first]] = order[first + 1] // 4
    others[order[first + 1]] = order[first] // 4
    return others.reshape(-1, 4)


def drafted(data: MeshData) -> tuple[Draft, Tags, np.ndarray]:
    """Return the draft of a mesh, its tags, and each triangle's cell, or −1 if it has two.

    A face has the triangles with the same tags, between the same regions. Its normals leave the
    higher region. It has no creases yet.
    """
    count = len(data.cells)
    others = beyond(data.cells).ravel()
    owners = np.arange(4 * count) // 4
    facets = data.cells[:, OPPOSITE].reshape(-1, 3)
    is_tagged = among(facets, np.concatenate([facets[:0], *data.surfaces.values()]))
    pieces = components(np.c_[owners, others][(others >= 0) & ~is_tagged], count)
    in_volume = {tag: np.isin(np.arange(count), cells) for tag, cells in data.volumes.items()}
    regions = _classes(pieces, in_volume)

    between = np.sort(np.c_[regions[owners], np.where(others < 0, 0, regions[others])], axis=1)
    is_border = between[:, 0] != between[:, 1]
    if len(loose := facets[(others < owners) & is_tagged & ~is_border]):
        raise InputError(
            f"It has tagged facets that divide no volume: {locate(data.points, loose)}. Mmg "
            "loses a surface that ends within the fluid: extend it to the boundary, or untag it."
        )
    chosen = np.flatnonzero(is_border & (regions[owners] == between[:, 1]))
    on_surface = {tag: among(facets[chosen], own) for tag, own in data.surfaces.items()}
    faces = _classes(row_keys(between[chosen]), on_surface)

    bulges = None
    if data.bulges is not None:
        ends = OPPOSITE[chosen % 4][:, SIDES]
        bulges = data.bulges[owners[chosen, None], EDGE_BETWEEN[ends[..., 0], ends[..., 1]]]
    surface = Triangulation(data.points, facets[chosen], faces, bulges=bulges)
    apexes = data.points[data.cells.ravel()[chosen]]
    surface = surface.flipped(dots(surface.vectors, apexes - surface.centres) > 0)
    tags = Tags(
        {tag: np.unique(faces[is_own]) for tag, is_own in on_surface.items()},
        {tag: np.unique(regions[is_own]) for tag, is_own in in_volume.items()},
        data.names,
    )
    draft = Draft(surface, data.cells, regions, np.zeros(count, bool))
    return draft, tags, np.where(others[chosen] < 0, owners[chosen], -1)


def _classes(keys: np.ndarray, members: dict[int, np.ndarray]) -> np.ndarray:
    """Number, from 1, the classes of items that agree in their key and in all their tags."""
    return (
        np.unique(row_keys(np.column_stack([keys, *members.values()])), return_inverse=True)[1] + 1
    )
