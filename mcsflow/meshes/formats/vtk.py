"""VTK's unstructured grids, .vtu and legacy .vtk, read by meshio."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.meshes.formats.markers import add_marked
from mcsflow.meshes.formats.raw import RawMesh, shape_called
from mcsflow.meshes.formats.source import check_stored, plain_text, read_bytes


def read_vtk(path: Path) -> RawMesh:
    content = read_bytes(path)
    legacy = content.lstrip().startswith(b"# vtk")
    content = _prepare_legacy(content) if legacy else _prepare_xml(content)
    claimed = re.findall(rb"(?:\nCELL_TYPES +|NumberOfCells\s*=\s*[\"']\s*)(\d+)", content)
    mesh = _through_meshio(content, legacy)
    # meshio passes over cells of types that it does not know, and over all pieces but one.
    found, expected = sum(len(block) for block in mesh.cells), sum(map(int, claimed))
    if found != expected:
        raise InputError(
            f"It claims {expected:,} elements, of which {found:,} can be read. Export it again "
            "as one piece with tetrahedra and triangles only."
        )

    raw = RawMesh()
    raw.set_points(mesh.points, first=0)
    for kind in dict.fromkeys(block.type for block in mesh.cells):
        own = [i for i, block in enumerate(mesh.cells) if block.type == kind]
        shape = shape_called(kind.removeprefix("VTK_LAGRANGE_"))
        if shape in ("polygon", "polyhedron"):  # Their nodes make no table, and are not needed.
            raw.add(shape, np.zeros((sum(len(mesh.cells[i]) for i in own), 1)))
            continue
        data = {
            name: np.concatenate([parts[i] for i in own]) for name, parts in mesh.cell_data.items()
        }
        add_marked(raw, shape, np.concatenate([mesh.cells[i].data for i in own]), data)
    return raw


def _prepare_legacy(content: bytes) -> bytes:
    for keyword, count in re.findall(rb"\n(POINTS|CELLS|CELL_TYPES) +(\d+)", content):
        check_stored(int(count), len(content), keyword.decode(), compressed=False)
    if re.search(rb"[\r\n]\s*ASCII\s", content[:1000]):
        content = plain_text(content).lstrip()
    if not content.startswith(b"# vtk DataFile Version 5"):
        content = content.replace(b" vtktypeint64\n", b" long\n")  # meshio's name for the type
    return content


def _prepare_xml(content: bytes) -> bytes:
    if b"vtkLZ4DataCompressor" in content[:1000]:
        raise InputError("It is compressed with LZ4. Export it with zlib or without compression.")
    # meshio refuses version 2, which differs from 1 in nothing that concerns tetrahedra.
    return re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)


def _through_meshio(content: bytes, legacy: bool) -> meshio.Mesh:
    """Call the format's own reader, quietly: `meshio.read` ends the process if it fails."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh")
        copy.write_bytes(content)
        return (meshio.vtk if legacy else meshio.vtu).read(str(copy))
