"""Whatever happens to a file, reading gives a mesh or an InputError, soon and in little memory.

FUZZ_ROUNDS sets the number of damaged copies of each sample.
"""

import gzip
import os
import re
import time
import tracemalloc

import mesh_samples as samples
import meshio
import numpy as np
import pytest
import sphere_array
from mesh_samples import CELL_TAGS, CELLS, POINTS, TRIANGLE_TAGS, TRIANGLES, assert_refused

from mcsflow.common.errors import InputError
from mcsflow.meshes.contained import contained
from mcsflow.meshes.formats import source
from mcsflow.meshes.read import read_mesh

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 60))
COUNTS = (0, -1, 1, 13, 99_999, 2**31 - 1, 10**9, 10**13, 10**30)


def text(content):
    return lambda path: path.write_bytes(content if type(content) is bytes else content.encode())


def by_meshio(path):
    cells = [("triangle", TRIANGLES), ("tetra", CELLS)]
    options = {"data_format": "XML"} if path.suffix == ".xdmf" else {}
    meshio.Mesh(POINTS, cells, cell_data={"tag": [TRIANGLE_TAGS, CELL_TAGS]}).write(path, **options)


def by_gmsh(path):
    samples.write_with_gmsh(path, Binary=path.stem == "binary")


OURS = {
    **dict.fromkeys(("text.msh2", "binary.msh2", "text.msh4", "binary.msh4"), by_gmsh),
    **dict.fromkeys(("box.mesh", "box.meshb", "mixed.xdmf"), by_meshio),
    "periodic.msh": lambda path: sphere_array.write_cell(path, 0.3, 0.34),
    "grids.xdmf": text(samples.xdmf_grids()),
    "box.vol": text(samples.netgen()),
    "box.inp": text(samples.abaqus("1., 0., 0.\n0,0,0, 0,0,2, 90.\n")),
    "box.xml": text(samples.dolfin_xml(samples.dolfin_collections())),
    "fluent.msh": text(samples.fluent()),
    "fluent-binary.msh": text(samples.fluent(binary=True)),
    "box.msh.gz": text(gzip.compress(samples.gmsh22().encode(), mtime=0)),
}
THROUGH_LIBRARIES = {
    **dict.fromkeys(("box.vtu", "box.vtk", "box.med"), by_meshio),
    "box.h5": samples.write_dolfin_h5,
    "box.exo": lambda path: samples.write_exodus(path, "NETCDF3_CLASSIC"),
}


def damage(content, random):
    """Cut the end off or a piece out, change bytes, or change a count in text or in binary."""
    start = random.integers(len(content))
    count = COUNTS[random.integers(len(COUNTS))]
    match random.integers(5):
        case 0:
            return content[:start]
        case 1:
            return content[:start] + content[start + random.integers(1, 40) :]
        case 2:
            changed = np.frombuffer(content, np.uint8).copy()
            changed[random.integers(len(content), size=3)] = random.integers(256, size=3)
            return changed.tobytes()
        case 3:
            return content[:start] + re.sub(rb"\d+", b"%d" % count, content[start:], count=1)
    return content[:start] + (count % 2**32).to_bytes(4, "little") + content[start + 4 :]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*OURS, *THROUGH_LIBRARIES])
def test_a_damaged_file_gives_a_mesh_or_an_input_error(tmp_path, capfd, name):
    path, random = tmp_path / name, np.random.default_rng(list(name.encode()))
    (OURS | THROUGH_LIBRARIES)[name](path)
    options = {"periodic": name == "periodic.msh", "split": 40}
    assert len(read_mesh(path, **options)[0].cells) >= 12
    content, refusals = path.read_bytes(), 0
    capfd.readouterr()
    for _ in range(ROUNDS if name in OURS else ROUNDS // 4):
        path.write_bytes(damage(content, random))
        start = time.process_time()
        tracemalloc.start()
        try:
            read_mesh(path, **options)
        except InputError as error:
            refusals += 1
            assert name not in OURS or not isinstance(error.__cause__, MemoryError)
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert time.process_time() - start < 2 and peak < 40e6
    assert refusals > 0 and capfd.readouterr() == ("", "")


def test_a_library_that_crashes_or_takes_too_much_memory_does_no_harm():
    with pytest.raises(ChildProcessError):
        contained(os.abort)
    with pytest.raises(MemoryError):
        contained(lambda: np.ones(2**30, np.uint8), size=1000)


def test_a_small_file_cannot_expand_to_a_huge_one(tmp_path):
    assert_refused(tmp_path / "box.msh.gz", "expand", 1000 * gzip.compress(bytes(2**20)))
    (tmp_path / "0.inp").write_text("*Heading\n")
    for i in range(1, 9):
        (tmp_path / f"{i}.inp").write_text(10 * f"*Include, input={i - 1}.inp\n")
    assert_refused(tmp_path / "8.inp", "expand|needs more than")


def test_unzipped_and_included_bytes_count_against_the_free_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "available_memory", lambda: 10**8)
    digits = np.random.default_rng(0).integers(48, 50, 2**20, np.uint8).tobytes()
    assert_refused(tmp_path / "box.msh.gz", "0.1 GB that are free", 20 * gzip.compress(digits, 1))
    (tmp_path / "digits.inp").write_bytes(digits)
    assert_refused(
        tmp_path / "job.inp", "0.1 GB that are free", 20 * "*Include, input=digits.inp\n"
    )
