"""A domain that can be meshed again and again: what must survive, and the latest mesh of it."""

import pickle
import tempfile
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from mcsflow.adaptivity.draft import Draft, Tags, drafted, volumes
from mcsflow.adaptivity.job import Remeshing
from mcsflow.adaptivity.recovery import shape_of
from mcsflow.adaptivity.shape import Shape
from mcsflow.adaptivity.wall_layers import NEARLY_FLAT, WallLayers, layers_of
from mcsflow.common.errors import InputError
from mcsflow.meshes import quadratic
from mcsflow.meshes.checks import locate
from mcsflow.meshes.data import MeshData
from mcsflow.meshing.job import GMSH, MMG
from mcsflow.meshing.layers import allowed_steps

CELLS_IN_A_CUBE = 9.5
"""Mmg puts about this many cells into a cube whose side is the size."""

SIZES_PER_OCTAVE = 8
"""Sizes are rounded to so many in a factor of 2. Mmg would make another mesh of any difference,
such as the solver's on another number of ranks."""

FINEST = 1e-7
"""No size is a lower share of the domain's extent, so that rounding cannot flatten a cell."""

MOST_STRETCHED = 0.25
"""A mesh may have this share of stretched cells outside its layers. They become regular ones.
A coarse mesh has some by chance, where its sizes change abruptly."""


@dataclass(frozen=True, eq=False)
class Domain:
    """It lives on one rank. `curved` tells whether new cells are to follow curved faces."""

    shape: Shape
    tags: Tags
    layers: WallLayers
    curved: bool
    draft: Draft

    @property
    def data(self) -> MeshData:
        return self.tags.on(self.draft)

    def remeshed(self, children: np.ndarray) -> tuple["Domain", list[str]]:
        """Mesh it so that each cell becomes about so many. Also return warnings for the user."""
        with tempfile.TemporaryDirectory() as folder:
            sizes = self._sizes(children)
            job = Remeshing(
                self.draft,
                self.shape,
                self.layers,
                sizes,
                children.sum(),
                self.curved,
                Path(folder),
            )
            job.run("mcsflow.adaptivity.remesher", GMSH)
            draft = pickle.loads(job.target.read_bytes())
            return replace(self, draft=draft), job.reported("warning")

    def _sizes(self, children: np.ndarray) -> np.ndarray:
        """Return the size at each vertex, from the new cells per volume round it."""
        draft = self.draft
        corners = draft.corners
        spaces = abs(volumes(corners))
        # A layer's cell stands for a regular one, since the wall's edges set its height.
        edges = np.diff(corners[draft.is_layer][:, quadratic.ENDS[4]], axis=2)[:, :, 0]
        widths = np.median(np.linalg.norm(edges, axis=2), axis=1)
        spaces[draft.is_layer] = widths**3 / CELLS_IN_A_CUBE
        vertices = draft.cells.ravel()
        each = np.bincount(vertices, spaces.repeat(4)) / np.bincount(vertices, children.repeat(4))
        sizes = np.cbrt(CELLS_IN_A_CUBE * each)
        extent = self.shape.surface.extent
        octaves = np.log2((sizes / extent).clip(FINEST, 1))
        return extent * 2 ** (np.round(SIZES_PER_OCTAVE * octaves) / SIZES_PER_OCTAVE)


def domain_of(data: MeshData, is_stretched: np.ndarray, curved: bool) -> Domain:
    """Find what must survive of a mesh, and refuse what cannot. `is_stretched` is for each cell."""
    for module, advice in (("mmgpy", MMG), ("gmsh", GMSH)):
        if find_spec(module) is None:
            raise InputError(advice.format(f"there is no module {module}"))
    _, first, counts = np.unique(data.points, axis=0, return_index=True, return_counts=True)
    if len(doubled := first[counts > 1, None]):
        raise InputError(
            "It has a thin wall, whose two sides have the same points: "
            f"{locate(data.points, doubled)}. Mmg cannot keep that: give the wall a thickness."
        )
    draft, tags, owners = drafted(data)
    shape = shape_of(draft.surface)
    tags = tags.divided(draft.surface.faces, shape.surface.faces)
    draft = replace(draft, surface=replace(shape.surface, bulges=None))
    layers, is_layer = layers_of(draft, owners)
    if np.mean(is_stretched & ~is_layer) > MOST_STRETCHED:
        cells = draft.cells[is_stretched & ~is_layer]
        raise InputError(
            f"It has stretched cells that are in no wall layer: {locate(data.points, cells)}. "
            "Remeshing makes only regular cells, and layers that cover whole faces: start from "
            "such a mesh, or refine this one by hand."
        )
    if layers.walls:
        _check_layers(draft, layers)
    return Domain(shape, tags, layers, curved, replace(draft, is_layer=is_layer))


def _check_layers(draft: Draft, layers: WallLayers) -> None:
    """Refuse layers that could not be grown again."""
    surface = draft.surface
    if draft.regions.max() > 1:
        raise InputError(
            "It has both wall layers and interior surfaces or several volumes, and remeshing "
            "cannot keep both: start from a mesh without layers."
        )
    try:
        allowed_steps(surface, np.isin(surface.faces, layers.walls), NEARLY_FLAT)
    except InputError:
        raise InputError(
            "Its wall layers end on a curved face, where they cannot be grown again: start from "
            "a mesh with layers on all curved faces, or on none."
        ) from None
