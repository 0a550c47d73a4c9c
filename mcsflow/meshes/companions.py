"""Tags that come in other files than the mesh: finding those files, and taking their tags."""

import os
import re
import shlex
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.trees import tree_of
from mcsflow.meshes.formats.raw import CORNERS, DIMENSION, SURFACE, VOLUME, RawMesh

FACES_FOLDER = "mesh-surfaces"

TOLERANCE = 1e-5
"""A node matches within this share of the largest coordinate, since text may keep six digits."""

_SEARCHED_BYTES = 2**26  # of each neighbouring file, so that mere advice takes little time


def in_folder(folder: Path) -> tuple[Path, list[Path]]:
    """Find the file of the mesh and the files of its faces in a SimVascular folder."""
    meshes = sorted(folder.glob("*.mesh.vtu")) or sorted(folder.glob("*.vtu"))
    faces = sorted((folder / FACES_FOLDER).glob("*.vtp"))
    if len(meshes) != 1 or not faces:
        raise InputError(
            f"It is a directory, but not SimVascular's, with a .vtu and {FACES_FOLDER}/*.vtp. "
            "Give the path of a mesh file."
        )
    return meshes[0], faces


def advice(path: Path) -> str | None:
    """Tell the user how to load the tags that seem to lie beside an untagged mesh, if any do."""
    name = path.name.lower().removesuffix(".gz")
    folder = path.parent
    if name.endswith(".vtu") and any((folder / FACES_FOLDER).glob("*.vtp")):
        return f"It has no boundary tags. To get those in {FACES_FOLDER}, load the folder {folder}"
    stem = Path(path.name.removesuffix(".gz")).stem
    others = sorted(other for other in folder.glob("*") if other != path)
    found = [other for other in others if other.name.startswith(f"{stem}_facet_region.xml")]
    if name.endswith((".xdmf", ".xmf")):
        found += filter(_has_facets_alone, others)
    if not found:
        return None
    best = max(found, key=lambda other: len(os.path.commonprefix([other.name, path.name])))
    return (
        f"It has no boundary tags. To get those in {best.name}, give boundaries={str(best)!r}, or "
        f"--boundaries {shlex.quote(str(best))}"
    )


def _has_facets_alone(path: Path) -> bool:
    if path.suffix.lower() not in (".xdmf", ".xmf") or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(_SEARCHED_BYTES)
    except OSError:
        return False
    kinds = re.findall(rb"<Topology[^>]{0,200}Type\s*=\s*[\"'](\w{3})", start)
    return {kind.lower() for kind in kinds} == {b"tri"}


def take_tags(raw: RawMesh, other: RawMesh) -> None:
    """Add the tagged surface elements of `other`, and its tagged cells if `raw` has none."""
    has_volumes = any(DIMENSION[b.shape] == VOLUME and (b.tags >= 0).any() for b in raw.blocks)
    wanted = (SURFACE,) if has_volumes else (SURFACE, VOLUME)
    shapes = [s for s in CORNERS if DIMENSION[s] in wanted and (other.tags(s) >= 0).any()]
    if not shapes:
        raise InputError("It marks no facets. Give a file with a marker on its triangles.")
    renamed = _free_tags(raw, other)
    for shape in shapes:
        tags = other.tags(shape)
        nodes = other.corners(shape)[tags >= 0]
        tags = tags[tags >= 0]
        values, which = np.unique(tags, return_inverse=True)
        keys = [(DIMENSION[shape], tag) for tag in values.tolist()]
        new = [renamed.get(key, key[1]) for key in keys]
        raw.add(shape, _numbers_in(raw, other, nodes), np.array(new)[which])
        named = zip(keys, new, strict=True)
        raw.names.update({(k[0], tag): other.names[k] for k, tag in named if k in other.names})
    raw.warnings += other.warnings


def _free_tags(raw: RawMesh, other: RawMesh) -> dict[tuple[int, int], int]:
    """Choose a new tag for each named surface of `other` whose tag means another in `raw`."""
    taken = _surface_tags(raw)
    own = _surface_tags(other)
    clashing = [
        key
        for key, name in other.names.items()
        if key[0] == SURFACE and key[1] in taken and raw.names.get(key) != name
    ]
    return {key: tag for tag, key in enumerate(clashing, start=max(taken | own, default=0) + 1)}


def _surface_tags(raw: RawMesh) -> set[int]:
    return set(np.union1d(raw.tags("triangle"), raw.tags("quadrilateral")).tolist())


def _numbers_in(raw: RawMesh, other: RawMesh, nodes: np.ndarray) -> np.ndarray:
    """Translate nodes of `other` to the mesh's numbers: by position or, without points, by row."""
    if len(other.points) == 0:
        return raw.numbers[_existing(np.where(nodes < len(raw.numbers), nodes, -1))]
    rows = _existing(other.rows(nodes))
    if np.array_equal(other.points, raw.points):
        return raw.numbers[rows]
    cells = [b.nodes.ravel() for b in raw.blocks if DIMENSION[b.shape] == VOLUME]
    used = _existing(raw.rows(np.unique(np.concatenate(cells))))
    positions = other.points[rows]
    if positions.shape[2] != 3 or not np.isfinite(positions).all():
        raise InputError("Its nodes are not points in 3D. Give the tags of this very mesh.")
    distance, nearest = tree_of(raw.points[used]).query(positions)
    if distance.max() > TOLERANCE * abs(raw.points[used]).max():
        raise InputError(
            f"Its nodes are up to {distance.max():.3g} away from the mesh's. Give the tags of this "
            "very mesh, in the same units."
        )
    return raw.numbers[used[nearest]]


def _existing(rows: np.ndarray) -> np.ndarray:
    if (rows < 0).any():
        raise InputError("It refers to nodes that do not exist. Give the tags of this very mesh.")
    return rows
