"""Meshing CAD parts and their STL files, and the limits on the mesher."""

import firedrake as fd
import gmsh
import mesh_samples as samples
import numpy as np
import pytest
import scans
from pytest import approx

import mcsflow as mf
from mcsflow.common.parallel import on_root
from mcsflow.meshing.geometry import write_mesh
from mcsflow.meshing.request import Request


def write_shape(path, build):
    with samples.gmsh_session(MeshSizeFromCurvature=40):
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    return path


def meshed(path, size, **options):
    write_mesh(path, Request(size, **options), path.with_suffix(".msh"))
    return samples.read_quietly(path.with_suffix(".msh"))


def duct(occ):
    occ.addBox(0, 0, 0, 1, 1, 2)


def duct_with_rod(occ):
    occ.cut([(3, occ.addBox(0, 0, 0, 1, 1, 2))], [(3, occ.addCylinder(0.5, 0, 1, 0, 1, 0, 0.2))])


@pytest.mark.parametrize("ending", [".step", ".iges", ".brep", ".stl"])
def test_each_face_gets_a_tag_and_the_curved_one_small_cells(tmp_path, ending):
    data = meshed(write_shape(tmp_path / f"duct{ending}", duct_with_rod), 0.4)
    areas, disc = samples.areas(data), np.pi * 0.2**2
    assert sorted(areas.values()) == approx([1, 1, 0.4 * np.pi, 2 - disc, 2 - disc, 2, 2], rel=0.01)
    assert samples.volumes(data) == approx({1: 2 - disc}, rel=0.005)
    facet_areas = [areas[tag] / len(data.surfaces[tag]) for tag in sorted(areas, key=areas.get)]
    assert facet_areas[2] < 0.1 * facet_areas[0]


@pytest.mark.parametrize("ending", [".step", ".stl"])
def test_a_body_within_the_fluid_stays_out_of_the_mesh(tmp_path, ending):
    def build(occ):
        occ.cut([(3, occ.addBox(0, 0, 0, 3, 3, 3))], [(3, occ.addBox(1, 1, 1, 1, 1, 1))])

    data = meshed(write_shape(tmp_path / f"cell{ending}", build), 1)
    assert samples.volumes(data) == approx({1: 26})


def test_solids_that_touch_share_their_interface(tmp_path):
    path = write_shape(tmp_path / "two.step", lambda occ: (duct(occ), occ.addBox(1, 0, 0, 2, 1, 2)))
    data = meshed(path, 1)
    assert samples.volumes(data) == approx({1: 2, 2: 4})
    assert sum(samples.areas(data).values()) == approx(22 + 2)


@pytest.mark.parallel(2)
def test_all_ranks_get_the_mesh_or_the_error_and_gmshs_own_model_is_left_alone(tmp_path):
    comm = fd.COMM_WORLD
    path = comm.bcast(on_root(comm, lambda: write_shape(tmp_path / "duct.step", duct)))
    with samples.gmsh_session():
        gmsh.model.add("mine")
        mesh = mf.mesh_geometry(path, 0.5, scale=0.1)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [])
    areas = [fd.assemble(fd.Constant(100) * fd.ds(tag, domain=mesh)) for tag in range(1, 7)]
    assert sorted(areas) == approx([1, 1, 2, 2, 2, 2])
    with pytest.raises(mf.InputError, match="size 0.0001 is too small"):
        mf.mesh_geometry(path, 1e-4)

    # The same holds for a curved mesh of an open surface with a hole, and for its warning.
    corners = np.delete(scans.tube(radii=(0.8, 1), along=16)[:, ::-1], 300, axis=0)
    path = comm.bcast(on_root(comm, lambda: scans.write(tmp_path / "cone.vtp", corners)))
    with pytest.warns(UserWarning, match="Small holes in its wall are closed: 1 in all"):
        mesh = mf.mesh_geometry(path, 0.35, per_circle=0, curved=True)
    areas = [fd.assemble(fd.Constant(1) * fd.ds(tag, domain=mesh)) for tag in (1, 2, 3)]
    assert areas == approx(np.pi * np.array([1, 0.8**2, 1.8 * np.hypot(4, 0.2)]), rel=0.01)


def test_open_and_damaged_parts_are_refused(tmp_path):
    def without_lid(occ):
        duct(occ)
        occ.remove([(3, 1), (2, 1)])

    path = write_shape(tmp_path / "open.step", without_lid)
    with pytest.raises(mf.InputError, match="Cap the openings"):
        meshed(path, 1)
    path.write_text("<html>Not found</html>\n")
    with pytest.raises(mf.InputError, match="Check that the file is whole"):
        meshed(path, 1)
    assert not path.with_suffix(".msh").exists()


def test_without_gmsh_the_message_says_how_to_get_it(tmp_path, monkeypatch):
    path = write_shape(tmp_path / "duct.brep", duct)
    (tmp_path / "gmsh.py").write_text("raise ModuleNotFoundError('No module named gmsh')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mf.InputError, match="pip install gmsh"):
        mf.mesh_geometry(path, 1)


def heights_over(data, point, axis):
    """The sorted distances along an axis of the vertices on the line through `point`."""
    offsets = data.points - point
    return np.sort(offsets[np.delete(abs(offsets), axis, 1).max(axis=1) < 1e-9, axis])


def test_layers_grow_by_their_ratio_on_the_chosen_walls_and_end_on_the_other_faces(tmp_path):
    data = meshed(write_shape(tmp_path / "duct.brep", duct), 0.25, layers=3, walls=1)
    assert samples.areas(data) == approx({1: 2, 2: 2, 3: 2, 4: 2, 5: 1, 6: 1})
    assert samples.volumes(data) == approx({1: 2})
    for foot in data.points[np.unique(data.surfaces[1])]:  # on x = 0
        heights = np.diff(heights_over(data, foot, 0))[:3]
        assert heights == approx(heights[2] * 1.3 ** np.arange(-2.0, 1))
        assert heights[2] == approx(0.3 * 0.25, rel=0.25)
    assert np.diff(heights_over(data, (1, 1, 0), 0))[-1] > 0.1


def test_layers_are_thinner_in_a_narrow_gap_and_belong_to_their_solid(tmp_path):
    def two_sheets(occ):
        occ.addBox(0, 0, 0, 1, 1, 0.02)
        occ.addBox(1, 0, 0, 2, 1, 0.02)

    data = meshed(write_shape(tmp_path / "gap.brep", two_sheets), 0.3, layers=2)
    assert samples.volumes(data) == approx({1: 0.02, 2: 0.04})
    middle = data.points[abs(data.points[:, :2] - [2, 0.5]).max(axis=1) < 0.15]
    assert np.sort(middle[middle[:, 2] < 0.01, 2])[-1] == approx(0.3 * 0.02, rel=0.05)


def test_curved_layers_follow_a_pipe_and_do_not_end_on_a_curved_face(tmp_path):
    path = write_shape(tmp_path / "pipe.brep", lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 2, 1))
    mesh = mf.mesh_geometry(path, 1, curved=True, layers=4, walls=1, per_circle=10)
    assert fd.assemble(fd.Constant(1) * fd.dx(mesh)) == approx(2 * np.pi, rel=1e-3)
    with pytest.raises(mf.InputError, match="meet the curved face 1. Add it to the walls"):
        meshed(path, 1, layers=1, walls=2)


@pytest.mark.parametrize(("ending", "end"), [(".brep", 5), (".stl", 1)])
def test_a_face_a_box_and_a_ball_get_their_sizes(tmp_path, ending, end):
    path = write_shape(tmp_path / f"duct{ending}", lambda occ: occ.addBox(0, 0, 0, 2, 2, 9))
    refine = {end: 0.2, mf.Ball((1, 1, 4), 0.5): 0.15, mf.Box((0, 0, 8), (1, 1, 9)): 0.25}
    data = meshed(path, 1, refine=refine)
    assert len(data.surfaces[end]) == approx(4 / (3**0.5 / 4 * 0.2**2), rel=0.25)
    corners = data.points[data.cells]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)

    def size_near(point):
        return edges[np.argsort(np.linalg.norm(corners.mean(axis=1) - point, axis=1))[:20]].mean()

    # Gmsh's edges within a volume are about a third longer than the size.
    assert 0.15 < size_near((1, 1, 4)) < 1.6 * 0.15
    assert 0.25 < size_near((0.5, 0.5, 8.5)) < 1.6 * 0.25
    assert size_near((1, 1, 6.3)) > 0.6


def test_the_size_follows_the_width_of_a_part(tmp_path):
    path = write_shape(tmp_path / "slot.brep", lambda occ: occ.addBox(0, 0, 0, 0.6, 2, 2))
    data = meshed(path, 1, across=3)
    assert len(data.surfaces[1]) == approx(4 / (3**0.5 / 4 * 0.2**2), rel=0.25)


def test_a_thin_sheet_is_refused_for_the_cells_on_its_sides(tmp_path):
    path = write_shape(tmp_path / "sheet.brep", lambda occ: occ.addBox(0, 0, 0, 1e3, 1e3, 1e-4))
    with pytest.raises(mf.InputError, match="size 0.1 is too small .* allow 100,000,000"):
        meshed(path, 0.1)


@pytest.mark.parametrize(
    ("fault", "fate"),
    [
        ("while True: pass", "ran out of time"),
        ("bytearray(2**31)", "ran out of memory"),
    ],
)
def test_a_library_that_goes_astray_is_stopped(tmp_path, monkeypatch, fault, fate):
    path = write_shape(tmp_path / "duct.brep", duct)
    (tmp_path / "gmsh.py").write_text(
        "from mcsflow.meshing import job\n"
        "job.BASE_SECONDS = 0.1\n"
        "model = None\n"
        f"def initialize(**options):\n    {fault}\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MCSFLOW_MEMORY", "1")
    with pytest.raises(mf.InputError, match=f"The mesher {fate}.* while starting"):
        meshed(path, 1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layers": 2.5}, "whole number"),
        ({"layers": -1}, "whole number"),
        ({"walls": 1}, "give layers too"),
        ({"layers": 1, "walls": 1.5}, "tag or name"),
        ({"extend": -1}, "extend must be"),
        ({"cut": ((0, 0, 0), (0, 0, 1))}, "list of planes"),
        ({"cut": [((0, 0, 0), (0, 0, 0))]}, "normal is zero"),
        ({"refine": [0.1]}, "give a dict"),
        ({"refine": {1: 2}}, "above the size 1"),
        ({"refine": {((0, 0, 0), 0.5): 0.1}}, "a Box or a Ball"),
        ({"across": 0}, "across must be"),
        ({"per_circle": 3}, "6 or more"),
        ({"scale": 0}, "scale must be"),
    ],
)
def test_bad_arguments_are_refused_before_the_file_is_read(options, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.mesh_geometry("absent.stl", 1, **options)


def test_empty_regions_are_refused():
    with pytest.raises(mf.InputError, match="lower x, y and z first"):
        mf.Box((0, 0, 1), (1, 1, 0))
    with pytest.raises(mf.InputError, match="three finite numbers"):
        mf.Ball((0, 0), 1)
