"""A bad file raises InputError, which names the file and the cause."""

import mesh_samples as samples
import meshio
import numpy as np
import pytest
from mesh_samples import CELL_TAGS, CELLS, POINTS, TRIANGLE_TAGS, TRIANGLES, assert_refused, gmsh22

from mcsflow.common.errors import InputError
from mcsflow.meshes.checks import check_size
from mcsflow.meshes.files import ENDINGS
from mcsflow.meshes.read import read_mesh


def moved(vertex, position):
    points = POINTS.copy()
    points[vertex] = position
    return points


def test_paths_that_lead_to_no_mesh_are_refused(tmp_path):
    assert_refused(tmp_path / "absent.msh", "no such file")
    assert_refused(tmp_path, "directory")
    assert_refused(tmp_path / "empty.msh", "is empty", "")
    assert_refused(tmp_path / "box.txt", r"none of \.msh", gmsh22())
    assert_refused(tmp_path / "box.STEP", "mcsflow mesh .* --size S", "ISO-10303-21;")
    assert_refused(tmp_path / "box.geo", "gmsh -3", "Box(1) = {0, 0, 0, 1, 1, 1};")


@pytest.mark.parametrize("ending", [endings[0] for endings in ENDINGS.values()])
def test_other_content_is_refused_without_printing(tmp_path, capfd, ending):
    assert_refused(tmp_path / f"text{ending}", "Cannot load", "<html>Not found</html>\n")
    assert_refused(tmp_path / f"noise{ending}", "Cannot load", np.random.default_rng(0).bytes(999))
    assert capfd.readouterr() == ("", "")


def write_sample(path):
    if path.suffix in (".msh2", ".msh4"):
        samples.write_with_gmsh(path, Binary=path.stem == "binary")
    elif path.suffix == ".xml":
        path.write_text(samples.dolfin_xml())
    elif path.suffix == ".vol":
        path.write_text(samples.netgen().partition("\n\nTextOut")[0])
    elif path.suffix == ".exo":
        samples.write_exodus(path, "NETCDF3_CLASSIC" if path.stem == "classic" else "NETCDF4")
    else:
        cells = [("triangle", TRIANGLES), ("tetra", CELLS)]
        meshio.Mesh(POINTS, cells, cell_data={"tag": [TRIANGLE_TAGS, CELL_TAGS]}).write(path)


@pytest.mark.parametrize(
    "name",
    ["text.msh2", "binary.msh2", "text.msh4", "binary.msh4", "classic.exo", "hdf.exo"]
    + ["box.vol", "box.meshb", "box.vtu", "box.xdmf", "box.med", "box.xml"],
)
def test_a_file_cut_off_anywhere_is_refused(tmp_path, name):
    path = tmp_path / name
    write_sample(path)
    assert len(read_mesh(path)[0].cells) >= 12
    content = path.read_bytes()
    spare = 8 if path.suffix == ".meshb" else 0  # A position follows the closing keyword.
    for length in np.linspace(1, len(content) - spare - 3, 40, dtype=int):
        assert_refused(path, "Cannot load", content[:length])


@pytest.mark.parametrize(
    "name, text, honest",
    [
        ("box.msh", gmsh22(), "$Nodes\n12"),
        ("box.msh", gmsh22(), "$Elements\n18"),
        ("box.vol", samples.netgen(), "volumeelements\n12"),
        ("box.xdmf", samples.xdmf_grids(), 'Dimensions="12'),
    ],
    ids=["nodes", "elements", "netgen", "xdmf"],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, name, text, honest):
    assert_refused(tmp_path / name, "claims", text.replace(honest, honest + "0" * 12))


BAD_GMSH = {
    "holds more entries": gmsh22().replace("$Elements\n18", "$Elements\n17"),
    "'zero' where a number belongs": gmsh22().replace("0.5", "zero"),
    "decimal points": gmsh22().replace("0.5", "0,5"),
    "version 2.2 or 4.1": gmsh22().replace("2.2 0 8", "5.0 0 8"),
    "node 99, which does not exist": gmsh22(extra=("4 0 1 2 3 99",)),
    "Node 1 is defined twice": gmsh22(numbers=np.array([1, *range(1, 12)])),
    "NaN or infinite at 1 ": gmsh22(moved(3, np.inf)),
    "duplicate cells: 1 ": gmsh22(cells=np.vstack([CELLS, CELLS[0, ::-1]]), cell_tags=1),
    "more than two cells": gmsh22(
        np.vstack([POINTS, [1, 0.5, 1]]), np.vstack([CELLS, [4, 5, 7, 12]]), cell_tags=1
    ),
    "tangled": gmsh22(moved(7, [-1, 1, 3])),
    "Gmsh type 140": gmsh22(extra=("140 0 1 2 3 5",)),
    "beyond 32 bits": gmsh22(cell_tags=2**40),
}


@pytest.mark.parametrize("cause", BAD_GMSH)
def test_the_message_names_the_fault(tmp_path, cause):
    assert_refused(tmp_path / "box.msh", cause, BAD_GMSH[cause])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_flat_cells_are_refused_and_thin_ones_are_not_at_any_size(tmp_path, unit):
    path = tmp_path / "box.msh"
    assert_refused(path, "flat cells", gmsh22(unit * moved(7, [1e-15, 1, 3])))
    path.write_bytes(gmsh22(unit * POINTS * [1e-7, 1, 1]).encode())
    assert len(read_mesh(path)[0].cells) == 12


@pytest.mark.parametrize("ending", [".vtu", ".xdmf", ".inp", ".vol"])
def test_surface_meshes_are_refused(tmp_path, ending):
    path = tmp_path / f"mesh{ending}"
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(path)
    assert_refused(path, "2D or surface")


def test_files_that_a_mesh_points_to_must_be_there(tmp_path):
    write_sample(tmp_path / "box.xdmf")
    (tmp_path / "box.h5").unlink()
    assert_refused(tmp_path / "box.xdmf", "box.h5 is missing")
    assert_refused(tmp_path / "job.inp", "part.inp", "*Include, input=part.inp")
    assert_refused(tmp_path / "job.inp", "includes itself", "*Include, input=job.inp")


@pytest.mark.parametrize("scale", [0, -1, np.nan, np.inf, "1e-3", None, True, (1, 1, 1), 1e-200])
def test_a_bad_scale_is_refused(tmp_path, scale):
    (tmp_path / "box.msh").write_bytes(gmsh22().encode())
    with pytest.raises(InputError, match="scale"):
        read_mesh(tmp_path / "box.msh", scale)


def test_a_mesh_beyond_32_bit_indices_is_refused():
    with pytest.raises(InputError, match="32-bit"):
        check_size(2**31 // 12)
