"""Tags from other files, and the advice that leads to them."""

import ast
import itertools
import re

import mesh_samples as samples
import meshio
import numpy as np
import pytest
from mesh_samples import (
    CELL_TAGS,
    CELLS,
    FLOOR,
    INLET,
    POINTS,
    TRIANGLE_TAGS,
    TRIANGLES,
    assert_is_the_box,
    assert_refused,
    lines,
    read_quietly,
)
from pytest import approx

from mcsflow.common.errors import InputError
from mcsflow.meshes.read import read_mesh


def write_cells(path):
    meshio.Mesh(POINTS, [("tetra", CELLS)], cell_data={"ModelRegionID": [CELL_TAGS]}).write(path)
    return path


def write_facets(path, rows=slice(None), points=POINTS):
    """With the points in another order than the mesh's."""
    tags = {"name_to_read": [TRIANGLE_TAGS[rows]]}
    meshio.Mesh(points[::-1], [("triangle", 11 - TRIANGLES[rows])], cell_data=tags).write(path)
    return path


def write_vtp(path, triangles, points=POINTS, **markers):
    def array(kind, attributes, values):
        return f'<DataArray type="{kind}" {attributes} format="ascii">{lines(values)}</DataArray>'

    used, nodes = np.unique(triangles, return_inverse=True)
    ones = np.ones(len(triangles), int)
    parts = {
        "CellData": "".join(array("Int32", f'Name="{k}"', v * ones) for k, v in markers.items()),
        "Points": array("Float32", 'NumberOfComponents="3"', points[used]),
        "Polys": array("Int32", 'Name="connectivity"', nodes.ravel())
        + array("Int32", 'Name="offsets"', triangles.shape[1] * ones.cumsum()),
    }
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        '<VTKFile type="PolyData" version="0.1"><PolyData>'
        f'<Piece NumberOfPoints="{len(used)}" NumberOfPolys="{len(triangles)}">'
        + "".join(f"<{tag}>{text}</{tag}>" for tag, text in parts.items())
        + "</Piece></PolyData></VTKFile>"
    )
    return path


def advised(message):
    return ast.literal_eval(re.search(r"boundaries=('.*?')", str(message))[1])


def test_both_files_of_an_xdmf_pair_lead_to_the_tagged_mesh(tmp_path):
    mesh, facets = write_cells(tmp_path / "mesh.xdmf"), write_facets(tmp_path / "mf.xdmf")
    (warning,) = read_mesh(mesh)[1]
    with pytest.raises(InputError, match="tags but no cells") as caught:
        read_mesh(facets)
    for message in (warning, caught.value):
        assert_is_the_box(read_quietly(mesh, boundaries=advised(message)))
    assert_refused(tmp_path / "mesh.h5", "If an .xdmf file comes with it")


def test_tags_may_come_from_several_files_of_any_format_and_precision(tmp_path):
    inlet = write_facets(tmp_path / "inlet.vtu", slice(2), POINTS + 1e-7)
    floor = write_facets(tmp_path / "floor.xdmf", slice(2, None))
    assert_is_the_box(read_quietly(write_cells(tmp_path / "box.vtk"), boundaries=[inlet, floor]))


def test_dolfins_hdf5_functions_may_have_their_own_files(tmp_path):
    paths = [tmp_path / f"{name}.h5" for name in ("mesh", "boundaries", "domains")]
    for path in paths:
        samples.write_dolfin_h5(path, (path.stem,))
    assert_is_the_box(read_quietly(paths[0], boundaries=paths[1:]))


@pytest.mark.parametrize("numbering", ["by vertices", "by cells", "collection"])
def test_dolfins_facet_region_is_found_and_read_in_each_numbering(tmp_path, numbering):
    def function(dimension, values):
        rows = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        return f'<mesh_function type="uint" dim="{dimension}" size="{len(values)}">{rows}'

    facets = [f for cell in CELLS.tolist() for f in list(itertools.combinations(cell, 3))[::-1]]
    facets = sorted(set(facets)) if numbering == "by vertices" else dict.fromkeys(facets)
    marks = dict(zip(map(tuple, TRIANGLES.tolist()), TRIANGLE_TAGS, strict=True))
    contents = {
        "facet": function(2, [marks.get(facet, 0) for facet in facets]),
        "physical": function(3, CELL_TAGS),
    }
    if numbering == "collection":
        contents = {"facet": f"<mesh_function>{samples.dolfin_collections()}"}
    paths = [tmp_path / f"box_{kind}_region.xml" for kind in contents]
    for path, text in zip(paths, contents.values(), strict=True):
        path.write_text(f"<dolfin>{text}</mesh_function></dolfin>")
    (tmp_path / "box.xml").write_text(samples.dolfin_xml())
    (warning,) = read_mesh(tmp_path / "box.xml")[1]
    assert_is_the_box(read_quietly(tmp_path / "box.xml", boundaries=[advised(warning), *paths[1:]]))
    assert_refused(paths[0], "tags but no cells")


def test_a_simvascular_folder_names_its_boundaries_after_their_files(tmp_path):
    mesh = write_cells(tmp_path / "mesh-complete.mesh.vtu")
    inlet = write_vtp(tmp_path / "mesh-surfaces/in.vtp", INLET, ModelRegionID=2, ModelFaceID=1)
    write_vtp(tmp_path / "mesh-surfaces/wall.vtp", FLOOR, ModelRegionID=2, ModelFaceID=7)
    (warning,) = read_mesh(mesh)[1]
    data = read_quietly(type(tmp_path)(warning.partition("load the folder ")[2]))
    assert_is_the_box(data)
    assert data.names.boundaries == {"in": 1, "wall": 7}
    assert_refused(inlet, "tags but no cells")


def test_simvasculars_quadratic_faces_are_polygons_with_their_corners_first(tmp_path):
    corners = np.eye(4)[:, 1:]
    edges = [[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]]
    points = np.vstack([corners, corners[edges].mean(axis=1)])
    meshio.Mesh(points, [("tetra10", [range(10)])]).write(tmp_path / "mesh-complete.mesh.vtu")
    face = write_vtp(tmp_path / "mesh-surfaces/in.vtp", np.array([[0, 1, 2, 4, 5, 6]]), points)
    data = read_quietly(tmp_path, curved=True)
    assert (data.names.boundaries, samples.areas(data)) == ({"in": 1}, {1: 0.5})
    hexagon = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [-2, 2, 0], [-3, 2, 0], [-2, 1, 0]])
    write_vtp(face, np.array([range(6)]), hexagon)
    assert_refused(tmp_path, "marks no facets")


def test_surfaces_without_markers_stay_apart(tmp_path):
    files = [write_vtp(tmp_path / "in.vtp", INLET), write_vtp(tmp_path / "wall.vtp", FLOOR)]
    data = read_quietly(write_cells(tmp_path / "box.vtu"), boundaries=files)
    assert samples.areas(data) == approx({1: 3, 2: 2})
    assert data.names.boundaries == {"in": 1, "wall": 2}


def test_files_that_do_not_tag_this_mesh_are_refused(tmp_path):
    mesh = write_cells(tmp_path / "box.vtu")
    other = write_facets(tmp_path / "other.xdmf", points=1000 * POINTS)
    assert_refused(mesh, "tags from .*other.xdmf.* in the same units", boundaries=other)
    assert_refused(mesh, "marks no facets", boundaries=mesh)
    assert_refused(mesh, "absent.xdmf. There is no such file", boundaries=tmp_path / "absent.xdmf")
    assert_refused(mesh, "give the name of a file", boundaries={1: "wall"})
