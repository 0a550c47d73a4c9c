"""Each format gives the box of mesh_samples, with the areas and volumes of its parts."""

import gzip
import unicodedata

import h5py
import mesh_samples as samples
import meshio
import numpy as np
import pytest
import reading
from mesh_samples import (
    CELL_TAGS,
    CELLS,
    POINTS,
    TRIANGLE_TAGS,
    TRIANGLES,
    VOLUMES,
    assert_is_the_box,
    assert_refused,
    read_quietly,
)
from pytest import approx
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

from mcsflow.meshes.read import read_mesh
from mcsflow.meshes.tags import Names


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


@pytest.mark.parametrize("kind", ["legacy", "xml", "lz4"])
def test_what_vtk_itself_writes_is_read_with_its_metadata_and_strings(tmp_path, kind):
    marked_box(tags=[TRIANGLE_TAGS, CELL_TAGS]).write(tmp_path / "plain.vtu")
    reader = vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "plain.vtu"))
    reader.Update()
    grid, title = reader.GetOutput(), vtkStringArray(name="Title")
    title.InsertNextValue("a box")
    grid.GetFieldData().AddArray(title)
    grid.GetPoints().GetData().GetRange(-1)  # which VTK then stores as METADATA
    path = tmp_path / ("box.vtk" if kind == "legacy" else "box.vtu")
    writer = vtkUnstructuredGridWriter() if kind == "legacy" else vtkXMLUnstructuredGridWriter()
    if kind == "legacy":
        writer.SetFileTypeToBinary()
    elif kind == "lz4":
        writer.SetCompressorTypeToLZ4()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    writer.Write()
    assert_is_the_box(read_quietly(path))


def test_negative_markers_are_named_in_a_warning_and_its_cure_works(tmp_path):
    box = marked_box(cell_tags=[-5 - TRIANGLE_TAGS, 0 * CELL_TAGS])
    box.cell_tags = {-6: ["inlet"], -12: ["floor"]}
    box.write(tmp_path / "box.vtu")
    box.write(tmp_path / "box.med")
    (warning,) = read_mesh(tmp_path / "box.vtu")[1]
    assert "-6, -12" in warning and ".med" in warning
    data = read_quietly(tmp_path / "box.med")
    assert samples.areas(data) == approx({1: 3, 2: 2})
    assert data.names == Names({"inlet": 1, "floor": 2})


def test_a_med_family_may_be_in_several_groups(tmp_path):
    data = read_quietly(samples.write_with_gmsh(tmp_path / "box.med", SaveAll=1))
    areas, volumes = samples.areas(data), samples.volumes(data)
    assert {name: areas[tag] for name, tag in data.names.boundaries.items()} == approx(
        {"inlet": 3, "outlet": 3, "ends": 6, "cut": 3}
    )
    assert {name: volumes[tag] for name, tag in data.names.volumes.items()} == approx(
        {"oil": 1.5, "water": 4.5, "fluid": 6}
    )


def test_medit_needs_no_end_but_must_not_stop_within_a_section(tmp_path):
    path = tmp_path / "box.mesh"
    marked_box(**{"medit:ref": [TRIANGLE_TAGS, CELL_TAGS]}).write(path)
    text = path.read_text().partition("\nEnd")[0]
    assert_is_the_box(read_quietly(path, text))
    path.write_text(text.rstrip())
    assert "cut off" in read_mesh(path)[1][0]
    for cut in (text[:-9], text.partition("hedra")[0], text.partition("\nTri")[0][:-30]):
        assert_refused(path, "cut off", cut)


@pytest.mark.parametrize("binary", [False, True])
def test_fluent_is_known_by_its_content_and_keeps_every_digit(tmp_path, binary):
    data = read_quietly(tmp_path / "box.msh", samples.fluent(binary, POINTS + 1e-11))
    assert np.array_equal(data.points, POINTS + 1e-11)
    assert samples.areas(data) == approx({1: 3, 2: 2, 3: 17})
    assert samples.volumes(data) == approx(VOLUMES)
    assert data.names == Names({"inlet": 1, "floor": 2, "rest": 3}, {"oil": 1, "water": 2})


def test_dolfins_mesh_functions_and_collections_become_tags(tmp_path):
    samples.write_dolfin_h5(tmp_path / "box.h5")
    assert_is_the_box(read_quietly(tmp_path / "box.h5"))
    text = samples.dolfin_xml(f"<domains>{samples.dolfin_collections()}</domains>")
    assert_is_the_box(read_quietly(tmp_path / "box.xml.gz", gzip.compress(text.encode())))


def xdmf_of(topology):
    points = f'<DataItem Dimensions="12 3">{samples.lines(POINTS)}</DataItem>'
    return f"<Xdmf><Domain><Grid><Geometry>{points}</Geometry>{topology}</Grid></Domain></Xdmf>"


@pytest.mark.parametrize(
    "attributes, item",
    [
        ('BaseOffset="1"', f'<DataItem Dimensions="12 4">{samples.lines(CELLS + 1)}</DataItem>'),
        ("", f'<DataItem Dimensions="48">{samples.lines(CELLS)}</DataItem>'),
        (
            'NumberOfElements="12"',
            '<DataItem ItemType="HyperSlab" Dimensions="12 4">'
            '<DataItem Dimensions="3 2">0 1  2 1  12 4</DataItem>'
            '<DataItem Dimensions="24 6" Format="HDF">data.h5:/wide</DataItem></DataItem>',
        ),
    ],
    ids=["offset", "flat", "hyperslab"],
)
def test_xdmf_cells_may_be_offset_flat_or_part_of_an_array(tmp_path, attributes, item):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["wide"] = np.kron(np.pad(CELLS, ((0, 0), (1, 1))), [[1], [0]])
    text = xdmf_of(f'<Topology TopologyType="Tetrahedron" {attributes}>{item}</Topology>')
    data = read_quietly(tmp_path / "box.xdmf", text)
    assert np.array_equal(data.points[data.cells], POINTS[CELLS])


def test_what_xdmf_computes_is_refused_by_name(tmp_path):
    item = '<DataItem ItemType="Function" Function="$0 - 1"><DataItem>1 2 3 4</DataItem></DataItem>'
    text = xdmf_of(f'<Topology TopologyType="Tetrahedron">{item}</Topology>')
    assert_refused(tmp_path / "box.xdmf", "of type Function", text)


def test_the_benchmark_of_reading_runs(tmp_path):
    rows = reading.main(["--quick", "--formats", "meshb", "--out", str(tmp_path)])
    assert [row["cells"] for row in rows] == [6 * 6**3, 6 * 13**3]
