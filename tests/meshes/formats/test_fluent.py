"""Fluent's cases and HDF5 files, its thin walls, and its dead and solid zones."""

import itertools

import h5py
import mesh_samples as samples
import numpy as np
import pytest
from mesh_samples import CUT, INLET, OUTLET, VOLUMES, assert_refused, read_quietly
from pytest import approx

import mcsflow as mf
from mcsflow.meshes.facets import all_facets, among, single
from mcsflow.meshes.formats.fluent import zones_in
from mcsflow.meshes.read import read_mesh
from mcsflow.meshes.tags import Names

SETTINGS = rb"""(0 "A comment
(12 (9 1 5 1 2))")
(37 (
(title "an open ( and a \" in a string")
(bracket #\()
(10 (1 2))
(13 (4 1 2 3 3))))
(38 ((surfaces ((4200 () (zone 3)) (4199 () (zone 4))))))
"""


def named_areas(data):
    return {name: samples.areas(data)[tag] for name, tag in data.names.boundaries.items()}


def with_baffle(triangles):
    return samples.fluent(zones={"inlet": INLET, "outlet": OUTLET, "baffle": triangles})


def write_hdf5(path, content):
    """The zones of a text file in the Common Fluids Format, with all faces in one part."""
    zones = zones_in(content)
    faces = sorted(zones.faces, key=lambda group: group.code)  # The interior comes first.
    ends = np.cumsum([len(group.nodes) for group in faces])
    cells = np.concatenate([group.cells for group in faces])

    def numbered(part, last):
        part.attrs.update(minId=[1], maxId=[last])

    def topology(group, parts, **columns):
        names = ";".join(zones.names[part.zone] for part in parts)
        columns |= {"id": [part.zone for part in parts], "name": [np.bytes_(names)]}
        for name, values in columns.items():
            mesh[f"{group}/zoneTopology/{name}"] = values

    with h5py.File(path, "w") as file:
        mesh = file.create_group("meshes/1")
        mesh.attrs["dimension"] = [3]
        numbered(mesh.create_dataset("nodes/coords/1", data=zones.nodes[0][1]), 12)
        mesh["faces/nodes/1/nnodes"] = np.full(ends[-1], 3, np.int16)
        mesh["faces/nodes/1/nodes"] = np.concatenate([group.nodes.ravel() for group in faces])
        numbered(mesh["faces/nodes/1"], ends[-1])
        numbered(mesh.create_dataset("faces/c0/1", data=cells[:, 0]), ends[-1])
        numbered(mesh.create_dataset("faces/c1/1", data=cells[: ends[0], 1]), ends[0])
        codes = [group.code for group in faces]
        topology("faces", faces, minId=[1, *(ends[:-1] + 1)], maxId=ends, zoneType=codes)
        topology("cells", zones.cells, minId=[1, 7], maxId=[6, 12])


@pytest.mark.parametrize("name", ["box.cas", "binary.cas", "box.msh", "box.msh.h5"])
def test_a_case_and_an_hdf5_file_give_the_mesh_with_its_names(tmp_path, name):
    content = SETTINGS + samples.fluent(binary=name == "binary.cas") + SETTINGS
    if name.endswith(".h5"):
        write_hdf5(tmp_path / name, content)
    else:
        (tmp_path / name).write_bytes(content)
    data = read_quietly(tmp_path / name)
    assert samples.areas(data) == approx({1: 3, 2: 2, 3: 17})
    assert samples.volumes(data) == approx(VOLUMES)
    assert data.names == Names({"inlet": 1, "floor": 2, "rest": 3}, {"oil": 1, "water": 2})


def test_a_case_of_another_program_is_refused(tmp_path):
    assert_refused(tmp_path / "box.cas", "not a Fluent case", "FORMAT\ntype: ensight gold\n")


def test_a_dead_zone_is_left_out_and_its_wall_is_a_boundary(tmp_path):
    content = with_baffle(CUT).replace(b"(3 7 c 1 2)", b"(3 7 c 0 2)")
    (tmp_path / "box.msh").write_bytes(content.replace(b"fluid water", b"dead water"))
    data, (warning,) = read_mesh(tmp_path / "box.msh")
    assert "dead zones 'water'" in warning
    assert (len(data.cells), samples.volumes(data)) == (6, approx({1: 1.5}))
    assert named_areas(data) == approx({"inlet": 3, "baffle": 3, "rest": 4})


def test_a_solid_zone_gets_a_warning_until_the_fluid_is_chosen(tmp_path):
    path = tmp_path / "box.msh"
    path.write_bytes(with_baffle(CUT).replace(b"fluid water", b"solid water"))
    assert "solid zones 'water'" in read_mesh(path)[1][0]
    assert named_areas(read_quietly(path, volume="oil"))["baffle"] == approx(3)


def test_every_choice_of_inner_facets_becomes_a_boundary_on_both_sides(tmp_path):
    facets = all_facets(samples.CELLS)
    inner = np.unique(np.delete(facets, single(facets), axis=0), axis=0)
    choices = [*itertools.combinations(range(len(inner)), 2)][::4] + [range(len(inner) - 1)]
    for rows in choices:
        baffle = inner[list(rows)]
        (tmp_path / "box.msh").write_bytes(with_baffle(baffle))
        data, (warning,) = read_mesh(tmp_path / "box.msh")
        assert "walls 'baffle' have cells on both sides" in warning
        a, b, c = samples.POINTS[baffle.T]
        sides = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum()
        assert named_areas(data) == approx({"inlet": 3, "outlet": 3, "baffle": sides, "rest": 16})
        assert samples.volumes(data) == approx(VOLUMES)
        cut = all_facets(data.cells)
        tagged = np.concatenate(list(data.surfaces.values()))
        assert len(tagged) == len(single(cut)) and among(tagged, cut[single(cut)]).all()


def test_a_wall_that_divides_the_fluid_is_named(tmp_path):
    path = tmp_path / "box.msh"
    path.write_bytes(with_baffle(CUT))
    (warning,) = read_mesh(path)[1]
    assert "'baffle'" in warning and "2 parts" in warning and "--volume" in warning
    one_zone = with_baffle(CUT).replace(b"fluid water", b"fluid oil")
    assert_refused(path, "'baffle' .* cut the fluid into 2 parts", one_zone)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("method", "order"), [("mcs", 1), ("hdg", 2)])
def test_the_fluid_goes_round_a_thin_wall(tmp_path, method, order):
    (tmp_path / "box.msh").write_bytes(with_baffle(CUT[:1]))
    with pytest.warns(UserWarning, match="baffle"):
        mesh = mf.load_mesh(tmp_path / "box.msh")
    sides = {"inlet": mf.Inflow(1.5), "outlet": mf.Pressure(0), ("rest", "baffle"): mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides), method, order=order)
    assert flow.area("baffle") == approx(3)
    on_the_wall, in_the_gap = flow.at([(0.5, 1 / 3, 2), (0.5, 2 / 3, 1)])[:, 0]
    assert on_the_wall == approx(0, abs=1e-7)
    # The gap is one facet of the area 1.5. Only a linear flow has its mean at that facet's centre.
    assert in_the_gap == (approx(1, abs=1e-7) if order == 1 else approx(1.6, abs=0.6))
