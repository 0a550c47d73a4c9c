"""Splitting cells, choosing volumes and tagging by creases."""

import itertools

import gmsh
import mesh_samples as samples
import meshio
import netCDF4
import numpy as np
import pytest
from mesh_samples import assert_refused, lines, read_quietly
from pytest import approx

from mcsflow.meshes.read import read_mesh
from mcsflow.meshes.tags import Names

BRICK = np.array([(x, y, z) for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))])
BRICK_FACES = {  # by their centres
    "bottom": (0.5, 1, 0),
    "top": (0.5, 1, 3),
    "front": (0.5, 0, 1.5),
    "right": (1, 1, 1.5),
    "back": (0.5, 2, 1.5),
    "left": (0, 1, 1.5),
}


def centres(data):
    return {tag: data.points[group].mean(axis=(0, 1)) for tag, group in data.surfaces.items()}


def write_hybrid(path, **options):
    """[0, 2] x [0, 1] x [0, 2]: hexahedra and prisms below z = 1, pyramids and tetrahedra above."""
    with samples.gmsh_session(MeshSizeMax=0.5, **options):
        model, occ = gmsh.model, gmsh.model.occ
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
        occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [3], recombine=True)
        occ.synchronize()
        occ.extrude(model.getEntitiesInBoundingBox(-1, -1, 0.9, 3, 3, 1.1, 2), 0, 0, 1)
        occ.synchronize()
        model.mesh.setTransfiniteSurface(1)
        model.mesh.setRecombine(2, 1)
        outer = model.getBoundary(model.getEntities(3), oriented=False)
        model.addPhysicalGroup(2, [tag for _, tag in outer], 1, "wall")
        model.addPhysicalGroup(3, [1, 2], 1, "layers")
        model.addPhysicalGroup(3, [3, 4], 2, "core")
        model.mesh.generate(3)
        gmsh.write(str(path))
    return path


def assert_fills_the_hybrid_box(path):
    """A gap between two cells would be untagged boundary, which `split` would find."""
    data, warnings = read_mesh(path, split=40)
    assert all(kind in " ".join(warnings) for kind in ("pyramids", "prisms", "hexahedra"))
    assert "nothing to split" in warnings[-1]
    return data


@pytest.mark.parametrize("ending", [".msh", ".mesh", ".vtk", ".med", ".inp"])
def test_mixed_cells_become_conforming_tetrahedra_with_their_tags(tmp_path, ending):
    path = tmp_path / f"box{ending}"
    if ending == ".mesh":  # Gmsh crashes on writing this one.
        mesh = meshio.read(write_hybrid(tmp_path / "box.msh"), "gmsh")
        marks = {"medit:ref": mesh.cell_data["gmsh:physical"]}
        meshio.Mesh(mesh.points, mesh.cells, cell_data=marks).write(path)
    else:
        write_hybrid(path, ElementOrder=1 + (ending == ".msh"))
    data = assert_fills_the_hybrid_box(path)
    assert samples.areas(data)[data.names.boundaries.get("wall", 1)] == approx(16)
    for name, tag in (("layers", 1), ("core", 2)):
        assert samples.volumes(data)[data.names.volumes.get(name, tag)] == approx(2)


def test_fluents_mixed_cells_are_rebuilt_from_their_faces(tmp_path):
    mesh = meshio.read(write_hybrid(tmp_path / "box.msh"))
    faces = {
        "tetra": ["012", "013", "023", "123"],
        "pyramid": ["014", "0321", "124", "234", "304"],
        "wedge": ["0143", "021", "1254", "345", "2035"],
        "hexahedron": ["0154", "3210", "4567", "1265", "2376", "3047"],
    }
    cells = [
        [[cell[int(i)] for i in face] for face in faces[block.type]]
        for block in mesh.cells
        for cell in (block.data.tolist() if block.type in faces else ())
    ]
    (tmp_path / "fluent.msh").write_bytes(samples.fluent(False, mesh.points, cells, {}))
    data = assert_fills_the_hybrid_box(tmp_path / "fluent.msh")
    assert (samples.areas(data)[1], sum(samples.volumes(data).values())) == approx((16, 4))


def test_abaqus_and_exodus_number_the_sides_of_a_hexahedron_in_their_own_ways(tmp_path):
    (tmp_path / "brick.inp").write_text(
        f"*Node\n{lines(np.arange(1, 9), BRICK, separator=',')}"
        "*Element, type=C3D8R\n1, 1, 2, 3, 4, 5, 6, 7, 8\n"
        + "".join(f"*Surface, name=S{i}\n1, S{i}\n" for i in range(1, 7))
    )
    meshio.Mesh(BRICK * 1.0, [("hexahedron", [range(8)])]).write(tmp_path / "brick.exo")
    with netCDF4.Dataset(tmp_path / "brick.exo", "a") as file:
        file.createVariable("ss_prop1", "i4", file.createDimension("sets", 6))[:] = range(1, 7)
        one = file.createDimension("one", 1)
        for i in range(1, 7):
            file.createVariable(f"elem_ss{i}", "i4", one)[:] = 1
            file.createVariable(f"side_ss{i}", "i4", one)[:] = i
    for name, order in {
        "brick.inp": "bottom top front right back left",
        "brick.exo": "front right back left bottom top",
    }.items():
        found = centres(read_mesh(tmp_path / name)[0])
        assert np.array([*found.values()]) == approx(
            np.array([*map(BRICK_FACES.get, order.split())])
        )


def test_thin_warped_hexahedra_split_without_folding_in_any_numbering(tmp_path):
    x, y, z = np.array(list(itertools.product(range(4), repeat=3)), float).T
    points = np.column_stack([x, y, 1e-3 * z + 0.3 * x * y])
    corners = np.array([0, 16, 20, 4, 1, 17, 21, 5])
    cells = np.flatnonzero(np.max([x, y, z], axis=0) < 3)[:, None] + corners
    order = np.random.default_rng(0).permutation(64)
    marks = {"tag": [np.ones(27, int)]}
    mesh = meshio.Mesh(points[order], [("hexahedron", order.argsort()[cells])], cell_data=marks)
    mesh.write(tmp_path / "layers.vtu")
    assert samples.volumes(read_mesh(tmp_path / "layers.vtu")[0]) == approx({1: 27e-3})


def test_a_hexahedron_collapsed_to_a_prism_is_one(tmp_path):
    cells = [("hexahedron", [[0, 1, 2, 2, 4, 5, 6, 6]])]
    meshio.Mesh(BRICK * 1.0, cells, cell_data={"tag": [[1]]}).write(tmp_path / "prism.vtu")
    assert samples.volumes(read_mesh(tmp_path / "prism.vtu")[0]) == approx({1: 3})


@pytest.mark.parametrize("key", [2, "water", "2", ["water", 2]])
def test_a_chosen_volume_keeps_its_own_surfaces_and_names(tmp_path, key):
    data = read_quietly(samples.write_with_gmsh(tmp_path / "box.msh"), volume=key)
    assert data.points.min(axis=0) == approx([0.5, 0, 0])
    assert samples.volumes(data) == approx({2: 4.5, 9: 4.5})
    assert samples.areas(data) == approx({2: 3, 3: 3, 5: 3})
    assert data.names == Names({"outlet": 2, "ends": 3, "cut": 5}, {"water": 2, "fluid": 9})


def test_patches_count_by_area_and_then_by_position_however_the_file_is_ordered(tmp_path):
    expected = [(1, 0.5, 0), (1, 0.5, 3), (0, 0.5, 1.5), (2, 0.5, 1.5), (1, 0, 1.5), (1, 1, 1.5)]
    for seed in range(3):
        random = np.random.default_rng(seed)
        order = random.permutation(12)
        points = samples.POINTS[order] + 1e-8 * random.random((12, 3))
        cells = random.permuted(order.argsort()[random.permutation(samples.CELLS)], axis=1)
        meshio.Mesh(points, [("tetra", cells)]).write(tmp_path / "box.vtu")
        data = read_quietly(tmp_path / "box.vtu", split=40)
        assert list(samples.areas(data).values()) == approx([2, 2, 3, 3, 6, 6])
        middles = [
            (data.points[t].min((0, 1)) + data.points[t].max((0, 1))) / 2
            for t in data.surfaces.values()
        ]
        assert np.array(middles) == approx(np.array(expected), abs=1e-6)
    assert samples.areas(read_quietly(tmp_path / "box.vtu", split=91)) == approx({1: 22})


def test_split_leaves_tags_alone_and_sees_the_interface_of_a_chosen_volume(tmp_path):
    data = read_quietly(tmp_path / "box.msh", samples.gmsh22(), volume="oil", split=40)
    assert samples.areas(data) == approx({1: 3, 7: 0.5, 8: 0.5, 9: 1.5, 10: 1.5, 11: 3})


def test_wrong_options_are_answered_with_the_right_ones(tmp_path):
    path = tmp_path / "box.msh"
    assert_refused(path, "Did you mean 'oil'", samples.gmsh22(), volume="oli")
    assert_refused(path, "identifies no nodes", periodic=True)
    for options in ({"split": 0}, {"split": True}, {"split": 180}, {"periodic": "x"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            read_mesh(path, **options)
