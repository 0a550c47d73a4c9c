"""The tags of a distributed mesh, as its DMPlex labels hold them."""

from typing import Any

import numpy as np

from mcsflow.meshes.tags import UNTAGGED

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"


def all_tags(mesh: Any, label: str) -> list[int]:
    """The tags that any rank has. Collective."""
    plex = mesh.topology_dm
    mine = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set(mesh.comm.allreduce(mine)))


def by_tag(mesh: Any, label: str, points: np.ndarray) -> dict[int | str, np.ndarray]:
    """The places in `points` that carry each tag, and then UNTAGGED. Collective.

    All ranks get the same keys: those for which some rank has a place.
    """
    plex = mesh.topology_dm
    found: dict[int | str, np.ndarray] = {}
    bare = np.ones(len(points), bool)
    for tag in all_tags(mesh, label):
        stratum = plex.getStratumIS(label, tag).indices if plex.getStratumSize(label, tag) else []
        found[tag] = np.flatnonzero(np.isin(points, stratum))
        bare[found[tag]] = False
    found[UNTAGGED] = np.flatnonzero(bare)
    sizes = mesh.comm.allreduce(np.array([len(places) for places in found.values()]))
    return {tag: places for (tag, places), n in zip(found.items(), sizes, strict=True) if n}
