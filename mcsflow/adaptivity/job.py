"""One remeshing, as the caller hands it to the program `remesher.py`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mcsflow.adaptivity.draft import Draft
from mcsflow.adaptivity.shape import Shape
from mcsflow.adaptivity.wall_layers import WallLayers
from mcsflow.meshing.job import Work


@dataclass(frozen=True, eq=False)
class Remeshing(Work):
    """The program makes a new draft of the `shape`, and pickles it to the `target`.

    Attributes:
        sizes: the wanted length of the edges at each point of the old `draft`.
        cells: about how many cells that makes.
        curved: whether the new cells are to follow curved faces.
    """

    draft: Draft
    shape: Shape
    layers: WallLayers
    sizes: np.ndarray
    cells: float
    curved: bool
    folder: Path

    @property
    def target(self) -> Path:
        return self.folder / "draft"
