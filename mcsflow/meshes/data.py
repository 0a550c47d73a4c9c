"""A tetrahedral mesh as plain arrays, between a file or a generator and Firedrake."""

from dataclasses import dataclass, field

import numpy as np

from mcsflow.meshes.tags import Names


@dataclass(frozen=True, eq=False)
class MeshData:
    """Vertices, tetrahedra and their tags. A facet or a cell may carry several tags, or none.

    Attributes:
        points: (n, 3) coordinates.
        cells: (m, 4) indices into `points`, of either orientation.
        surfaces: for each tag, the (k, 3) vertices of its boundary or interior facets.
        volumes: for each tag, the indices of its cells.
        names: the names of the tags that have one.
    """

    points: np.ndarray
    cells: np.ndarray
    surfaces: dict[int, np.ndarray] = field(default_factory=dict)
    volumes: dict[int, np.ndarray] = field(default_factory=dict)
    names: Names = field(default_factory=Names)
