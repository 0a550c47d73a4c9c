"""Loaded meshes in Firedrake: measures, names, refinement and `mesh_info`, also in parallel."""

import dataclasses

import firedrake as fd
import mesh_samples as samples
import pytest
from pytest import approx

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import on_root
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.info import mesh_info
from mcsflow.meshes.labels import names_of
from mcsflow.meshes.load import load_mesh
from mcsflow.meshes.tags import Names


def size(mesh, measure):
    return fd.assemble(fd.Constant(1) * measure(domain=mesh))


def rows(mesh):
    return [" ".join(line.split()) for line in mesh_info(mesh).splitlines()]


def test_overlapping_tags_and_their_names_survive_refinement(tmp_path):
    mesh = load_mesh(samples.write_with_gmsh(tmp_path / "box.msh"), scale=2)
    for level in fd.MeshHierarchy(mesh, 1):
        assert [size(level, fd.ds(tag)) for tag in (1, 3)] == approx([12, 24])
        assert [size(level, fd.dx(tag)) for tag in (1, 9)] == approx([12, 48])
        assert size(level, fd.dS(5)) == approx(12)
        assert names_of(level).boundaries == {"inlet": 1, "outlet": 2, "ends": 3, "cut": 5}


def test_a_moved_mesh_keeps_its_names_and_a_plain_one_has_none():
    names = Names({"inlet": 1}, {"oil": 1})
    mesh = build_mesh(dataclasses.replace(samples.box(), names=names))
    assert names_of(fd.Mesh(mesh.coordinates.copy(deepcopy=True))) == names
    assert names_of(fd.UnitCubeMesh(1, 1, 1)) == Names()


def test_a_mesh_that_firedrake_wrote_for_paraview_loads_again(tmp_path):
    space = fd.FunctionSpace(fd.BoxMesh(2, 2, 2, 1, 2, 3), "CG", 1)
    fd.VTKFile(tmp_path / "box.pvd").write(fd.Function(space))
    assert size(load_mesh(next(tmp_path.rglob("*.vtu"))), fd.ds) == approx(22)


def test_building_refuses_a_triangle_that_is_no_facet():
    with pytest.raises(InputError, match="Surface 4"):
        build_mesh(dataclasses.replace(samples.box(), surfaces={4: [[0, 1, 11]]}))


def test_info_gives_the_size_and_quality_of_a_cube_of_six_cells():
    # Each cell has volume 1/6 and squared edges 1, 1, 1, 2, 2, 3: 12 (1/2)^(2/3) / 10 = 0.756.
    assert rows(fd.UnitCubeMesh(1, 1, 1))[:7] == [
        "Cells 6",
        "Vertices 8",
        "Bounding box [0, 1] x [0, 1] x [0, 1]",
        "Total volume 1",
        "Cell size 1.73 to 1.73, mean 1.73 (longest edge)",
        "Quality 0.756 to 0.756, mean 0.756 (1 is regular, 0 is flat)",
        "Aspect ratio 2.45 to 2.45, mean 2.45 (longest edge over least height)",  # √3 over 1/√2
    ]


def test_info_is_the_same_for_coordinates_whose_nodes_lie_inside_the_cells():
    cube = fd.UnitCubeMesh(1, 1, 1)
    broken = fd.Function(fd.VectorFunctionSpace(cube, "DG", 1)).interpolate(cube.coordinates)
    assert rows(fd.Mesh(broken))[3:] == rows(cube)[3:]


@pytest.mark.parallel([1, 3])
def test_all_ranks_get_the_same_mesh_warnings_and_errors(tmp_path):
    comm = fd.COMM_WORLD
    path = comm.bcast(tmp_path / "box.msh")
    cut_and_stray = ("2 2 5 1 5 6 8", "2 2 5 1 5 7 8", "2 2 44 1 1 2 12")
    on_root(comm, lambda: path.write_bytes(samples.gmsh22(extra=cut_and_stray).encode()))
    with pytest.warns(UserWarning, match="left out"):
        mesh = load_mesh(path)
    assert names_of(mesh) == Names({"entrée d'eau": 1}, {"oil": 1})
    assert comm.allreduce(mesh.cell_set.size) == 12
    text = rows(mesh)
    assert text[:2] == ["Cells 12", "Vertices 12"]
    assert text[11].startswith("untagged 14 17 (1.176, 0.5, 1.676) (0.18, 0, 0.12)")
    assert text[8:11] + text[12:] == [
        "Boundary Name Facets Area Centre Mean normal Out of plane",
        "1 entrée d'eau 2 3 (0, 0.5, 1.5) (-1, 0, 0) 0.0%",
        "7 4 2 (1, 0.5, 0) (0, 0, -1) 0.0%",
        "",
        "Interior surface Name Facets Area",
        "5 2 3",
        "",
        "Volume Name Cells Size",
        "1 oil 6 1.5",
        "2 6 4.5",
    ]
    with pytest.warns(UserWarning, match="left out"):
        assert rows(load_mesh(path, comm=fd.COMM_SELF)) == text
    with pytest.raises(InputError, match="no such file"):
        load_mesh(path.with_name("absent.msh"))
