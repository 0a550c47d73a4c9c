"""Each format gives the box of mesh_samples, with the areas and volumes of its parts."""

import gzip
import unicodedata

import mesh_samples as samples
import meshio
import numpy as np
import pytest
from mesh_samples import AREAS, CELL_TAGS, CELLS, POINTS, TRIANGLE_TAGS, TRIANGLES, VOLUMES
from pytest import approx

from mcsflow.meshes.read import read_mesh
from mcsflow.meshes.tags import Names


def read_quietly(path, content=None):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    data, warnings = read_mesh(path)
    assert warnings == []
    return data


def assert_is_the_box(data):
    assert (len(data.points), len(data.cells)) == (12, 12)
    assert samples.areas(data) == approx(AREAS)
    assert samples.volumes(data) == approx(VOLUMES)


def assert_is_gmshs_box(data):
    assert samples.areas(data) == approx({1: 3, 2: 3, 3: 6, 5: 3})
    assert samples.volumes(data) == approx({1: 1.5, 2: 4.5, 9: 6})
    assert len(data.cells) == len(data.volumes[9])
    assert data.names == Names(
        {"inlet": 1, "outlet": 2, "ends": 3, "cut": 5}, {"oil": 1, "water": 2, "fluid": 9}
    )


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2},
        {"MshFileVersion": 2.2, "partitions": 3},
        {"MshFileVersion": 4.1},
        {"MshFileVersion": 4.1, "SaveAll": 1, "SaveParametric": 1},
        {"MshFileVersion": 4.1, "partitions": 3},
    ],
    ids=str,
)
def test_gmsh_files_keep_every_physical_group(tmp_path, options, binary):
    path = samples.write_with_gmsh(tmp_path / "box.msh", Binary=binary, **options)
    assert_is_gmshs_box(read_quietly(path))


def test_gmsh_4_0_is_read(tmp_path):
    path = samples.write_with_gmsh(tmp_path / "box.msh", MshFileVersion=4.0)
    assert_is_gmshs_box(read_quietly(path))


@pytest.mark.parametrize("ending", [".msh", ".msh2", ".inp", ".mesh", ".vtk"])
def test_second_order_cells_are_straightened_with_a_warning(tmp_path, ending):
    path = samples.write_with_gmsh(tmp_path / f"box{ending}", ElementOrder=2)
    data, warnings = read_mesh(path)
    first_order = read_quietly(samples.write_with_gmsh(tmp_path / "first.msh"))
    assert len(warnings) == 1 and "straightened" in warnings[0]
    assert data.points.shape == first_order.points.shape
    assert sum(samples.volumes(data)[tag] for tag in (1, 2)) == approx(6)


def test_a_warning_tells_when_saving_all_elements_has_lost_the_groups(tmp_path):
    data, warnings = read_mesh(samples.write_with_gmsh(tmp_path / "box.msh2", SaveAll=1))
    assert data.surfaces == {} and "'inlet'" in warnings[0]


@pytest.mark.parametrize(
    "name, save",
    [
        ("BOX.MSH", str.encode),
        ("box.msh2", lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")),
        ("box.msh4", lambda text: text.replace("\n", " \r").encode("cp1252")),
        ("my box.v2.msh", lambda text: text.rstrip().encode("utf-16")),
        ("box.msh", lambda text: unicodedata.normalize("NFD", text).encode()),
        ("box.msh.gz", lambda text: gzip.compress(text.encode())),
    ],
)
def test_endings_encodings_and_line_ends_change_nothing(tmp_path, name, save):
    data = read_quietly(tmp_path / name, save(samples.gmsh22()))
    assert_is_the_box(data)
    assert data.names == Names({"entrée d'eau": 1}, {"oil": 1})


def test_unused_nodes_gaps_and_stray_elements_are_dropped(tmp_path):
    points = np.vstack([POINTS, [[9, 9, 9], [np.nan, 0, 0]]])
    numbers = 10**12 - 7 * np.arange(14)
    a, b, unused = numbers[[0, 1, 12]]
    stray = (f"15 2 4 1 {unused}", f"1 3 4 1 0 {a} {unused}", f"2 0 {a} {b} {unused}")
    text = samples.gmsh22(points, numbers=numbers, extra=stray)
    assert_is_the_box(read_quietly(tmp_path / "box.msh", text))


def test_a_tagged_triangle_off_the_cells_is_dropped_with_a_warning(tmp_path):
    path = tmp_path / "box.msh"
    path.write_bytes(samples.gmsh22(extra=("2 2 44 1 1 2 12",)).encode())
    data, warnings = read_mesh(path)
    assert_is_the_box(data)
    assert "tags 44" in warnings[0]


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1000])
def test_scale_multiplies_the_coordinates(tmp_path, scale):
    path = tmp_path / "box.msh"
    path.write_bytes(samples.gmsh22().encode())
    assert np.array_equal(read_mesh(path, scale)[0].points, scale * POINTS)


@pytest.mark.parametrize("name, save", [("box.vol", bytes), ("box.vol.gz", gzip.compress)])
def test_a_netgen_name_covers_all_the_faces_that_share_it(tmp_path, name, save):
    data = read_quietly(tmp_path / name, save(samples.netgen().encode()))
    assert samples.areas(data) == approx({1: 3, 7: 0.5, 8: 1.5, 9: 2})
    assert samples.volumes(data) == approx(VOLUMES)
    assert data.names == Names({"inlet": 1, "floor": 9}, {"light oil": 1, "water": 2})


def marked_box(**cell_data):
    cells = [("triangle", TRIANGLES), ("tetra", CELLS)]
    return meshio.Mesh(POINTS, cells, cell_data=cell_data)


@pytest.mark.parametrize(
    "ending, options",
    [
        (".vtu", {}),
        (".vtu", {"binary": False}),
        (".vtk", {}),
        (".vtk", {"binary": False}),
        (".xdmf", {}),
        (".xdmf", {"data_format": "XML"}),
        (".mesh", {}),
        (".meshb", {}),
    ],
)
def test_markers_on_elements_become_tags(tmp_path, ending, options):
    path = tmp_path / f"box{ending}"
    marked_box(**{"medit:ref": [TRIANGLE_TAGS, CELL_TAGS]}).write(path, **options)
    assert_is_the_box(read_quietly(path))


def test_markers_are_told_from_other_cell_data(tmp_path):
    marked_box(
        speed=[np.full(6, 0.5), np.full(12, 0.5)],
        index=[np.arange(6), np.arange(12)],
        facet_tags=[TRIANGLE_TAGS, 0 * CELL_TAGS],
        material=[0 * TRIANGLE_TAGS, CELL_TAGS],
    ).write(tmp_path / "box.vtu")
    assert_is_the_box(read_quietly(tmp_path / "box.vtu"))


def test_a_warning_tells_which_of_two_likely_markers_was_used(tmp_path):
    marked_box(a=[TRIANGLE_TAGS, CELL_TAGS], b=[TRIANGLE_TAGS + 1, CELL_TAGS]).write(
        tmp_path / "box.vtu"
    )
    data, warnings = read_mesh(tmp_path / "box.vtu")
    assert_is_the_box(data)
    assert "'a' is used" in warnings[0]


def test_marker_zero_is_no_boundary_but_is_a_material(tmp_path):
    marked_box(tags=[TRIANGLE_TAGS - 1, CELL_TAGS - 1]).write(tmp_path / "box.xdmf")
    data = read_quietly(tmp_path / "box.xdmf")
    assert samples.areas(data) == approx({6: 2})
    assert samples.volumes(data) == approx({0: 1.5, 1: 4.5})


def test_xdmf_tags_may_be_in_grids_of_their_own(tmp_path):
    assert_is_the_box(read_quietly(tmp_path / "box.xdmf", samples.xdmf_grids()))


def test_xdmf_keeps_the_names_in_its_information(tmp_path):
    names = '<Information><![CDATA[<main><map key="inlet" dim="2">1</map></main>]]></Information>'
    text = samples.xdmf_grids().replace("</Grid>", names + "</Grid>", 1)
    assert read_quietly(tmp_path / "box.xdmf", text).names == Names({"inlet": 1})


def test_an_xdmf_grid_of_facets_may_have_its_own_points(tmp_path):
    facets = meshio.Mesh(
        POINTS[::-1], [("triangle", 11 - TRIANGLES)], cell_data={"f": [TRIANGLE_TAGS]}
    )
    facets.write(tmp_path / "facets.xdmf")
    meshio.Mesh(POINTS, [("tetra", CELLS)], cell_data={"f": [CELL_TAGS]}).write(tmp_path / "c.xdmf")
    head = (tmp_path / "c.xdmf").read_text().partition("</Domain>")[0]
    tail = (tmp_path / "facets.xdmf").read_text().partition("<Domain>")[2]
    assert_is_the_box(read_quietly(tmp_path / "box.xdmf", head + tail))


@pytest.mark.parametrize("file_format", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_exodus_side_sets_and_blocks_become_tags(tmp_path, file_format):
    samples.write_exodus(tmp_path / "box.exo", file_format)
    data = read_quietly(tmp_path / "box.exo")
    assert_is_the_box(data)
    assert data.names == Names({"inlet": 1, "floor": 7}, {"oil": 1})


@pytest.mark.parametrize("ending", [".exo", ".inp"])
def test_node_sets_mark_boundaries_where_nothing_else_does(tmp_path, ending):
    path = tmp_path / f"box{ending}"
    meshio.Mesh(POINTS, [("tetra", CELLS)], point_sets={"inlet": np.arange(4)}).write(path)
    data, warnings = read_mesh(path)
    assert samples.areas(data) == approx({data.names.boundaries["inlet"]: 3})
    assert "node sets" in warnings[0]


def test_abaqus_surfaces_and_element_sets_become_tags(tmp_path):
    data = read_quietly(tmp_path / "box.inp", samples.abaqus())
    assert samples.areas(data) == approx({1: 3, 2: 2})
    assert samples.volumes(data) == approx(VOLUMES)
    assert data.names == Names({"Inlet": 1, "Floor": 2}, {"light oil": 1, "Water": 2})


def test_an_included_abaqus_instance_is_shifted_and_then_turned(tmp_path):
    (tmp_path / "part.inp").write_text(samples.abaqus("1., 0., 0.\n0,0,0, 0,0,2, 90.\n"))
    data = read_quietly(tmp_path / "job.inp", "*INCLUDE, INPUT=part.inp\n")
    x, y, z = POINTS.T
    assert data.points == approx(np.column_stack([-y, x + 1, z]))


def test_gmshs_abaqus_export_keeps_the_physical_names(tmp_path):
    data = read_quietly(samples.write_with_gmsh(tmp_path / "box.inp", SaveGroupsOfNodes=1))
    assert samples.areas(data)[data.names.boundaries["ends"]] == approx(6)
    assert samples.volumes(data)[data.names.volumes["water"]] == approx(4.5)
