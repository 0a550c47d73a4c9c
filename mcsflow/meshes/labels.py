"""The tags of a distributed mesh and their names, as its DMPlex holds them."""

from typing import Any

import numpy as np

from mcsflow.common.internals import levels, plex_of
from mcsflow.meshes.tags import UNTAGGED, Names

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"

_ATTRIBUTE = "mcsflow_names"


def attach_names(mesh: Any, names: Names) -> None:
    """Give `names` to `mesh`, and so to its refinements and to moved copies of it."""
    plex_of(mesh).setAttr(_ATTRIBUTE, names)


def names_of(mesh: Any) -> Names:
    """The names of a mesh's tags. A plain Firedrake mesh has none."""
    for relative in (mesh, *levels(mesh)):
        if (names := plex_of(relative).getAttr(_ATTRIBUTE)) is not None:
            return names
    return Names()


def all_tags(mesh: Any, label: str) -> list[int]:
    """The tags that any rank has. Collective."""
    plex = plex_of(mesh)
    mine = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set(mesh.comm.allreduce(mine)))


def by_tag(mesh: Any, label: str, points: np.ndarray) -> dict[int | str, np.ndarray]:
    """The places in `points` that carry each tag, and then UNTAGGED. Collective.

    All ranks get the same keys: those for which some rank has a place.
    """
    plex = plex_of(mesh)
    found: dict[int | str, np.ndarray] = {}
    bare = np.ones(len(points), bool)
    for tag in all_tags(mesh, label):
        stratum = plex.getStratumIS(label, tag).indices if plex.getStratumSize(label, tag) else []
        found[tag] = np.flatnonzero(np.isin(points, stratum))
        bare[found[tag]] = False
    found[UNTAGGED] = np.flatnonzero(bare)
    sizes = mesh.comm.allreduce(np.array([len(places) for places in found.values()]))
    return {tag: places for (tag, places), n in zip(found.items(), sizes, strict=True) if n}
