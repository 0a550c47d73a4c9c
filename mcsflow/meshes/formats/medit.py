"""Medit's .mesh and .meshb formats, in which each element has a reference number."""

import re
from collections.abc import Iterator
from pathlib import Path

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.markers import marker_tags
from mcsflow.meshes.formats.raw import RawMesh
from mcsflow.meshes.formats.source import Numbers, damaged, plain_text, read_bytes, without_comments

_ELEMENTS = {
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "pyramids": ("pyramid", 5),
    "pyramidsp2": ("pyramid", 14),
    "prisms": ("wedge", 6),
    "prismsp2": ("wedge", 18),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}
_BINARY_KEYWORDS = {
    3: "dimension",
    4: "vertices",
    6: "triangles",
    7: "quadrilaterals",
    8: "tetrahedra",
    9: "prisms",
    10: "hexahedra",
    24: "trianglesp2",
    30: "tetrahedrap2",
    33: "hexahedraq2",
    49: "pyramids",
    54: "end",
    86: "prismsp2",
    87: "pyramidsp2",
}
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_KEYWORD = re.compile(rb"\n[ \t]*(?!nan|inf)([a-z]\w*)", re.IGNORECASE)


def read_medit(path: Path) -> RawMesh:
    content = read_bytes(path)
    byte_order = _BYTE_ORDERS.get(content[:4])
    if byte_order:
        version = Numbers(content[4:8], "The header", byte_order).integer()
        sections = _binary_sections(content, byte_order, version)
    else:
        version = 2
        sections = _text_sections(content)
    real = "f4" if version == 1 else "f8"
    integer = "i8" if version == 4 else "i4"

    raw = RawMesh()
    dimension = 3
    for keyword, body in sections:
        if keyword == "end":
            return raw
        if keyword not in ("dimension", "vertices", *_ELEMENTS):
            continue
        numbers = Numbers(body, f"The section {keyword!r}", byte_order)
        if keyword == "dimension":
            dimension = numbers.integer()
        elif keyword == "vertices":
            points, _ = numbers.table(numbers.integer(integer), (real, dimension), (integer, 1))
            raw.set_points(points, first=1)
        else:
            shape, width = _ELEMENTS[keyword]
            nodes, marks = numbers.table(numbers.integer(integer), (integer, width), (integer, 1))
            raw.add(shape, nodes, marker_tags(raw, shape, marks[:, 0]))
        numbers.finish()
    if byte_order or not body.strip():
        raise damaged("There is no 'End'")
    if not content.rstrip(b" \t\x1a").endswith((b"\n", b"\r")):
        raw.warnings.append("It stops within a line, without 'End'. Check that it is not cut off.")
    return raw


def _text_sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    parts = _KEYWORD.split(without_comments(plain_text(content)))
    keywords = [word.decode().lower() for word in parts[1::2]]
    if "meshversionformatted" not in keywords:
        raise InputError("It has no 'MeshVersionFormatted'. Export it in Medit's format.")
    return zip(keywords, parts[2::2], strict=True)


def _binary_sections(content: bytes, byte_order: str, version: int) -> Iterator[tuple[str, bytes]]:
    """Yield each section's keyword and data. Its heading gives the position of the next."""
    pointer = 8 if version >= 3 else 4
    position = 8
    while position < len(content):
        start = position + 4 + pointer
        heading = Numbers(content[position:start], "A section heading", byte_order)
        keyword = _BINARY_KEYWORDS.get(heading.integer(), "")
        position = start if keyword == "end" else heading.integer(f"i{pointer}")
        if position < start:
            raise damaged("A section ends before it starts")
        yield keyword, content[start:position]
