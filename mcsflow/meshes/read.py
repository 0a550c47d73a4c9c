"""Reading a mesh of any supported format into clean arrays, on one rank and without Firedrake."""

import dataclasses
import math
import os
from collections.abc import Collection, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.files import FilePath, as_path
from mcsflow.meshes import companions
from mcsflow.meshes.baffles import baffles_among, count_pieces, cut_open
from mcsflow.meshes.clean import check_shapes, clean
from mcsflow.meshes.creases import split_at_creases
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.files import explaining, leading, read_file
from mcsflow.meshes.formats.raw import SURFACE, VOLUME, RawMesh
from mcsflow.meshes.periodic import check_periodic
from mcsflow.meshes.tags import UNTAGGED, resolve

EXTENTS = (1e-30, 1e30)
"""The sizes of domain for which powers of the cell size stay well inside floating point."""

MANY_PATCHES = 100
"""More patches than this suggest that `split` has cut a smooth wall along its facets."""


def read_mesh(
    path: FilePath,
    scale: float = 1.0,
    *,
    boundaries: FilePath | Sequence[FilePath] | None = None,
    volume: object = None,
    split: float | None = None,
    periodic: bool = False,
    curved: bool = False,
) -> tuple[MeshData, list[str]]:
    """Read the mesh that `load_mesh` describes, and return it with the warnings for the user."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load_mesh needs the path of a file, not a {type(path).__name__}.")
    check_scale(scale)
    if split is not None:
        check_angle(split)
    check_flag("periodic", periodic)
    check_flag("curved", curved)
    others: Any = [] if boundaries is None else boundaries
    others = others if isinstance(others, list | tuple) else [others]

    with leading(f"Cannot load the mesh {os.fspath(path)}."):
        source, raw = _gather(as_path(path), [as_path(other) for other in others])
        with explaining(source):
            data = clean(raw, periodic, curved)
        if not data.surfaces and split is None and (advice := companions.advice(source)):
            raw.warnings.append(advice)
        if volume is not None:
            data = _only(data, volume)
        elif raw.solids:
            raw.warnings.append(
                f"The solid zones {_listed(raw, VOLUME, raw.solids)} count as fluid. To leave them "
                "out, name the fluid with volume=, or --volume."
            )
        if baffles := baffles_among(data, raw.walls):
            data = _cut(data, baffles, raw)
        if periodic:
            check_periodic(data)
        data = _scaled(data, float(scale))
        if split is not None:
            data = _split(data, float(split), raw.warnings)
    return data, [f"{os.fspath(path)}: {warning}" for warning in dict.fromkeys(raw.warnings)]


def check_positive(name: str, value: object, advice: str, below: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        kind = "positive, finite number" if below == math.inf else f"number between 0 and {below}"
        raise InputError(f"{name} must be a {kind}, not {value!r}. {advice}")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}: give True or False.")


def check_scale(scale: object) -> None:
    check_positive("scale", scale, "For a mesh in millimetres and a flow in metres, use 1e-3.")


def check_angle(split: object) -> None:
    check_positive("split", split, "It is an angle in degrees, such as 40.", below=180)


def _gather(path: Path, others: list[Path]) -> tuple[Path, RawMesh]:
    """Return the file with the cells, and its contents with the tags of all the other files."""
    if os.path.isdir(path):
        path, faces = companions.in_folder(path)
        others = faces + others
    raw = read_file(path)
    check_shapes(raw, path)
    for other in others:
        with leading(f"Cannot take tags from {other}."), explaining(other):
            companions.take_tags(raw, read_file(other, raw))
    return path, raw


def _cut(data: MeshData, baffles: list[int], raw: RawMesh) -> MeshData:
    """Cut the mesh open along its thin walls, and tell the user what follows from that."""
    cut = cut_open(data, baffles)
    walls = f"The walls {_listed(raw, SURFACE, baffles)} have cells on both sides"
    cure = "If the fluid should pass, make them interior zones."
    pieces = count_pieces(cut)
    if pieces == count_pieces(data):
        raw.warnings.append(f"{walls}. Both sides become a boundary, with one condition. {cure}")
    elif len(data.volumes) > 1:
        raw.warnings.append(
            f"{walls}, and cut the mesh into {pieces} parts. To solve on one, name its volumes "
            f"with volume=, or --volume. {cure}"
        )
    else:
        raise InputError(
            f"{walls}, and cut the fluid into {pieces} parts that no flow connects. Give each part "
            f"a zone of its own, and choose one with volume=, or --volume. {cure}"
        )
    return cut


def _listed(raw: RawMesh, dimension: int, tags: Collection[int]) -> str:
    return ", ".join(repr(raw.names[dimension, tag]) for tag in sorted(tags))


def _only(data: MeshData, volume: object) -> MeshData:
    groups: dict[int | str, np.ndarray] = dict(data.volumes.items())
    bare = np.ones(len(data.cells), bool)
    for cells in groups.values():
        bare[cells] = False
    if bare.any():
        groups[UNTAGGED] = np.flatnonzero(bare)
    tags = resolve(volume, groups, data.names.volumes, "volume")
    return data.restricted(np.unique(np.concatenate([groups[tag] for tag in tags])))


def _split(data: MeshData, angle: float, warnings: list[str]) -> MeshData:
    tagged = split_at_creases(data, angle)
    count = len(tagged.surfaces) - len(data.surfaces)
    if count == 0:
        warnings.append("All its boundary is tagged already, so there is nothing to split.")
    elif count > MANY_PATCHES:
        warnings.append(f"Creases over {angle:g}° make {count:,} boundaries. Try a larger angle.")
    return tagged


def _scaled(data: MeshData, scale: float) -> MeshData:
    extent = scale * float(np.ptp(data.points, axis=0).max())
    if not EXTENTS[0] <= extent <= EXTENTS[1]:
        raise InputError(
            f"With scale={scale:g} it is {extent:g} across. Choose a scale that brings this "
            f"between {EXTENTS[0]:g} and {EXTENTS[1]:g}."
        )
    bulges = None if data.bulges is None else scale * data.bulges
    return dataclasses.replace(data, points=scale * data.points, bulges=bulges)
