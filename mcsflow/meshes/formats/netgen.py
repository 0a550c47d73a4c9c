"""Netgen's .vol format, with boundary condition numbers, `bcnames` and `materials`."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.raw import SURFACE, VOLUME, RawMesh, zero_as_none
from mcsflow.meshes.formats.source import (
    Numbers,
    damaged,
    decode,
    plain_text,
    read_bytes,
    without_comments,
)

_KEYWORD = re.compile(rb"\n[ \t]*(?!nan|inf)([a-z]\w*)", re.IGNORECASE)
_SURFACE_SHAPES = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_VOLUME_SHAPES = {
    **dict.fromkeys((4, 10), "tetrahedron"),
    **dict.fromkeys((5, 13), "pyramid"),
    **dict.fromkeys((6, 12, 15), "wedge"),
    **dict.fromkeys((8, 20), "hexahedron"),
}
# How many numbers for each node follow a surface element, to place it on the geometry.
_PARAMETERS = {"surfaceelements": 0, "surfaceelementsgi": 1, "surfaceelementsuv": 2}
_PERIODIC = 2  # among the types of identification


def read_netgen(path: Path) -> RawMesh:
    text, end, _ = without_comments(plain_text(read_bytes(path))).partition(b"endmesh")
    parts = _KEYWORD.split(text)
    if parts[1:2] != [b"mesh3d"]:
        raise InputError("It does not start with 'mesh3d'. Save it from Netgen as a .vol file.")
    if not end:
        raise damaged("There is no 'endmesh'")
    raw = RawMesh()
    sections = list(zip(map(bytes.decode, parts[1::2]), parts[2::2], strict=True))
    raw.periodic = partial(_periodic, {k: body for k, body in sections if k.startswith("ident")})
    for keyword, body in sections:
        where = f"The section {keyword!r}"
        if keyword == "points":
            numbers = Numbers(body, where)
            raw.set_points(numbers.table(numbers.integer(), ("f8", 3))[0], first=1)
            numbers.finish()
        elif keyword == "volumeelements":
            _elements(raw, Numbers(body, where), _VOLUME_SHAPES, lead=2, tag=0)
        elif keyword in _PARAMETERS:
            extra = _PARAMETERS[keyword]
            _elements(raw, Numbers(body, where), _SURFACE_SHAPES, lead=5, tag=1, extra=extra)
        elif keyword in ("bcnames", "materials"):
            dimension = SURFACE if keyword == "bcnames" else VOLUME
            for tag, name in re.findall(rb"^[ \t]*(\d+)[ \t]+(\S.*)", body, re.MULTILINE):
                raw.names[dimension, int(tag)] = decode(name)
    return raw


def _periodic(sections: dict[str, bytes]) -> np.ndarray:
    """Read the identified pairs of nodes, without those that only span a layer of prisms."""
    numbers = Numbers(sections.get("identifications", b"0"), "The section 'identifications'")
    pairs, number = numbers.table(numbers.integer(), ("i4", 2), ("i4", 1))
    types = Numbers(sections.get("identificationtypes", b"0"), "The section 'identificationtypes'")
    periodic = 1 + np.flatnonzero(np.equal(types.take(types.integer()), _PERIODIC))
    return pairs[np.isin(number[:, 0], periodic)]


def _elements(
    raw: RawMesh, numbers: Numbers, shapes: dict[int, str], lead: int, tag: int, extra: int = 0
) -> None:
    """Read rows of `lead` integers, the last of which counts the nodes that follow."""
    count = numbers.integer()
    while count > 0:
        n_nodes = numbers.peek(lead)[-1]
        if n_nodes not in shapes:
            raise damaged(f"{numbers.where} has an element with {n_nodes} nodes")
        rows = numbers.run_length(lead + (1 + extra) * n_nodes, slice(lead - 1, lead), count)
        heads, nodes, _ = numbers.table(
            rows, ("i4", lead), ("i4", n_nodes), ("f8", extra * n_nodes)
        )
        raw.add(shapes[n_nodes], nodes, zero_as_none(heads[:, tag]))
        count -= rows
    numbers.finish()
