"""Meshing CAD files and STL surfaces."""

import firedrake as fd
import gmsh
import mesh_samples as samples
import numpy as np
import pytest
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


@pytest.mark.parallel([1, 2])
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


@pytest.mark.parametrize("ending", [".step", ".stl"])
def test_open_and_damaged_geometries_are_refused(tmp_path, ending):
    def without_lid(occ):
        duct(occ)
        occ.remove([(3, 1), (2, 1)])

    path = write_shape(tmp_path / f"open{ending}", without_lid)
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
