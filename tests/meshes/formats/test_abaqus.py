"""Abaqus input: sets and surfaces, their scopes, and the placing of nodes."""

import mesh_samples as samples
import numpy as np
import pytest
from mesh_samples import CELLS, POINTS, VOLUMES, assert_refused, lines, read_quietly
from pytest import approx

from mcsflow.meshes.tags import Names

NODES = lines(np.arange(1, 13), POINTS, separator=", ")
ELEMENTS = lines(np.arange(1, 13), CELLS + 1, separator=", ")


def flat(nodes=f"*Node\n{NODES}", rest=""):
    return f"{nodes}*Element, type=C3D4\n{ELEMENTS}{rest}"


def assembly_with(cards):
    return samples.abaqus().replace("*End Assembly", f"{cards}*End Assembly")


def named_areas(data):
    return {name: samples.areas(data)[tag] for name, tag in data.names.boundaries.items()}


def test_surfaces_and_element_sets_become_tags(tmp_path):
    data = read_quietly(tmp_path / "box.inp", samples.abaqus())
    assert samples.areas(data) == approx({1: 3, 2: 2})
    assert samples.volumes(data) == approx(VOLUMES)
    assert data.names == Names({"Inlet": 1, "Floor": 2}, {"light oil": 1, "Water": 2})


def test_an_included_instance_is_shifted_and_then_turned(tmp_path):
    (tmp_path / "part.inp").write_text(samples.abaqus("1., 0., 0.\n0,0,0, 0,0,2, 90.\n"))
    data = read_quietly(tmp_path / "job.inp", "*INCLUDE, INPUT=part.inp\n")
    x, y, z = POINTS.T
    assert data.points == approx(np.column_stack([-y, x + 1, z]))


@pytest.mark.parametrize("name", ["mesh/nodes.inp", "nodes.inp"])
def test_a_nested_include_starts_at_the_jobs_folder_or_else_at_its_own(tmp_path, name):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/nodes.inp").write_text(f"*Node\n{NODES}")
    (tmp_path / "mesh/part.inp").write_text(flat(f"*Include, input={name}\n"))
    data = read_quietly(tmp_path / "job.inp", "*Include, input=mesh/part.inp\n")
    assert np.array_equal(data.points, POINTS)


def test_gmshs_export_keeps_the_physical_names(tmp_path):
    data = read_quietly(samples.write_with_gmsh(tmp_path / "box.inp", SaveGroupsOfNodes=1))
    assert named_areas(data)["ends"] == approx(6)
    assert samples.volumes(data)[data.names.volumes["water"]] == approx(4.5)


def test_the_assemblys_own_nodes_and_elements_do_not_clash_with_the_parts(tmp_path):
    cards = "*Node, nset=RP\n10, 5., 5., 5.\n*Element, type=MASS, elset=M\n1, 10\n"
    data = read_quietly(tmp_path / "box.inp", assembly_with(cards + "*Elset, elset=Lump\n1, M\n"))
    assert np.array_equal(data.points, POINTS)
    assert data.names.volumes == {"light oil": 1, "Water": 2}


def test_data_lines_may_be_in_another_file(tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES)
    data = read_quietly(tmp_path / "box.inp", flat("*NODE, INPUT=nodes.txt, NSET=All\n"))
    assert np.array_equal(data.points, POINTS)


def test_surfaces_combine(tmp_path):
    cards = (
        "*Surface, name=Both, combine=UNION\nInlet, Floor\n"
        "*Surface, name=Less, combine=DIFFERENCE\nBoth, Inlet\n"
        '*Surface, name=Oily\n"Box-1.light oil"\n'
        "*Surface, name=Common, combine=INTERSECTION\nOily, Floor\n"
    )
    assert named_areas(read_quietly(tmp_path / "box.inp", assembly_with(cards))) == approx(
        {"Inlet": 3, "Floor": 2, "Both": 5, "Less": 2, "Oily": 7, "Common": 0.5}
    )


def test_the_part_and_the_assembly_keep_their_own_names(tmp_path):
    text = assembly_with("*Elset, elset=Water, instance=Box-1\n1\n")
    text = text.replace("*End Part", "*Surface, name=Inlet\n12, S4\n*End Part")
    data = read_quietly(tmp_path / "box.inp", text)
    assert named_areas(data).keys() == {"Box-1.Inlet", "Inlet", "Floor"}
    assert named_areas(data)["Inlet"] == approx(3)
    sizes = {name: len(data.volumes[tag]) for name, tag in data.names.volumes.items()}
    assert sizes == {"light oil": 6, "Box-1.Water": 6, "Water": 1}


@pytest.mark.parametrize(
    "system, expected",
    [
        ("", lambda x, y, z: (x, y, z)),
        ("1, 2, 3\n", lambda x, y, z: (x + 1, y + 2, z + 3)),
        ("9, 0, 0, 9, 5, 7\n", lambda x, y, z: (9 - y, x, z)),
        ("0, 0, 0, 0, 0, 2\n3, 0, 1\n", lambda x, y, z: (y, z, x)),
    ],
)
def test_nodes_are_given_in_the_last_system(tmp_path, system, expected):
    text = flat(f"*System\n7, 7, 7\n*System\n{system}*Node\n{NODES}")
    data = read_quietly(tmp_path / "box.inp", text)
    assert data.points == approx(np.column_stack(expected(*POINTS.T)))


def test_nodes_may_be_cylindrical_and_leave_zeros_out(tmp_path):
    x, y, z = POINTS.T
    polar = np.column_stack([np.hypot(x, y), np.degrees(np.arctan2(y, x)), z])
    nodes = lines(np.arange(1, 13), polar, separator=",").replace(",0.0\n", "\n")
    text = flat("*Node, system=C\n" + nodes.replace(",0.0,", ",,"))
    assert read_quietly(tmp_path / "box.inp", text).points == approx(POINTS)


@pytest.mark.parametrize(
    "cards, name",
    [
        ("*ELGEN\n1, 2\n", r"\*ELGEN"),
        ("*NMAP, NSET=A, TYPE=SCALE\n", r"\*NMAP"),
        ("*NODE, SYSTEM=S\n13, 1, 2, 3\n", "SYSTEM=S"),
        ("*ELEMENT, TYPE=COH3D6\n13, 1, 2, 3, 5, 6, 7\n", "COH3D6"),
        ("*SURFACE, NAME=B, CROP\nA\n", "CROP"),
    ],
)
def test_what_would_change_the_mesh_unread_is_refused_by_name(tmp_path, cards, name):
    assert_refused(tmp_path / "box.inp", name, flat(rest=cards))
