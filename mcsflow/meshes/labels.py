"""The tags of a distributed mesh and their names, as its DMPlex holds them."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mcsflow.backend.internals import plex_of
from mcsflow.meshes.tags import UNTAGGED, Names

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"

_NAME = "mcsflow-name"


def attach_names(mesh: Any, names: Names) -> None:
    """Give `names` to `mesh`, and so to every mesh that Firedrake makes of it.

    Each is spelled out as the name of an empty label, because labels are what DMPlex hands on.
    """
    for kind, tags in asdict(names).items():
        for name, tag in tags.items():
            plex_of(mesh).createLabel(
                f"{_NAME} {kind} {tag} {name.encode(errors='surrogatepass').hex()}"
            )


def names_of(mesh: Any) -> Names:
    """Return the names of a mesh's tags. A plain Firedrake mesh has none."""
    plex = plex_of(mesh)
    names = Names()
    for i in range(plex.getNumLabels()):
        match plex.getLabelName(i).split(" "):
            case [first, kind, tag, name] if first == _NAME:
                getattr(names, kind)[bytes.fromhex(name).decode(errors="surrogatepass")] = int(tag)
    return names


def all_tags(mesh: Any, label: str) -> list[int]:
    """Return the tags that any rank has. Collective."""
    plex = plex_of(mesh)
    mine = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set(mesh.comm.allreduce(mine)))


def by_tag(mesh: Any, label: str, points: np.ndarray) -> dict[int | str, np.ndarray]:
    """Return the indices into `points` that carry each tag, and last UNTAGGED. Collective.

    All ranks get the same keys: the tags that any rank has among its points.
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
