"""From a rough or damaged surface to a mesh, through the whole mesher."""

import mesh_samples as samples
import numpy as np
import pytest
import rough_tube
import scans
from pytest import approx

import mcsflow as mf
from mcsflow.cli import main
from mcsflow.meshes.read import read_mesh
from mcsflow.meshing.geometry import write_mesh
from mcsflow.meshing.request import Request


def meshed(path, size, **options):
    warnings = write_mesh(path, Request(size, **options), path.with_suffix(".msh"))
    return read_mesh(path.with_suffix(".msh"))[0], warnings


def test_a_rough_open_tube_has_poiseuilles_wall_shear(tmp_path):
    corners = scans.tube(length=rough_tube.LENGTH, roughness=0.015, along=48)
    row = rough_tube.poiseuille(scans.write(tmp_path / "tube.stl", corners), 12, layers=3)
    assert abs(row["mean_error"]) < 0.03


def test_roughness_is_not_taken_for_curvature(tmp_path):
    path = scans.write(tmp_path / "tube.stl", scans.tube(roughness=0.015, closed=True))
    data, warnings = meshed(path, 0.5)
    assert (list(data.surfaces), warnings) == ([1, 2, 3], [])
    triangle = 3**0.5 / 4 * (2 * np.pi / 24) ** 2
    assert len(data.surfaces[3]) == approx(8 * np.pi / triangle, rel=0.25)
    radii = np.linalg.norm(data.points[data.surfaces[3], :2], axis=2)
    assert radii.std() < 0.5 * 0.015 / 3**0.5  # half that of the file


def test_the_command_cuts_a_closed_surface_open_and_extends_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans.write(tmp_path / "tube.ply", scans.tube(closed=True))
    line = (
        "mesh tube.ply --size 1 --per-circle 12 --cut 0,0,1,0,0,-1 -0.1,0,3,0,0,2 --extend 0.5 "
        "--layers 2 --walls wall --refine opening_2=0.25 ball:0,0,2,0.1=0.4 -o tube.msh"
    )
    assert main(line.split()) == 0
    data = samples.read_quietly(tmp_path / "tube.msh")
    assert data.names.boundaries == {"opening_1": 1, "opening_2": 2, "wall": 3}
    assert data.points[data.surfaces[1], 2] == approx(0, abs=0.01)
    assert data.points[data.surfaces[2], 2] == approx(4, abs=0.01)
    assert len(data.surfaces[2]) > 2 * len(data.surfaces[1])
    assert samples.volumes(data) == approx({1: 4 * np.pi}, rel=0.01)


def test_the_size_follows_the_diameter_of_a_vessel_and_an_island_is_left_out(tmp_path):
    island = scans.tube(closed=True, along=2) / 4 + [3, 0, 0]
    corners = np.vstack([scans.tube(radii=(1, 1, 0.5, 0.5), length=9), island])
    path = scans.write(tmp_path / "narrowing.obj", corners)
    data, (warning,) = meshed(path, 1, across=4, per_circle=0)
    assert "outside the vessel are left out" in warning and data.points[:, 0].max() < 1.1
    corners = data.points[data.surfaces[3]]
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).mean(axis=1)
    z = corners[:, 0, 2]
    assert [edges[z < 2].mean(), edges[z > 7].mean()] == approx([2 / 4, 1 / 4], rel=0.15)


def test_a_surface_that_crosses_itself_is_refused_with_the_place(tmp_path):
    corners = scans.tube()
    corners[..., 0] *= 1 - 1.5 * np.exp(-4 * (corners[..., 2] - 3) ** 2)  # negative near z = 3
    with pytest.raises(mf.InputError, match=r"crosses itself.* at \(\S+, \S+, (2\.[5-9]|3\.[0-4])"):
        meshed(scans.write(tmp_path / "tube.stl", corners), 0.4, per_circle=0)


def test_without_mmg_the_message_says_how_to_get_it(tmp_path, monkeypatch):
    (tmp_path / "mmgpy.py").write_text("raise ModuleNotFoundError('No module named mmgpy')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(mf.InputError, match="pip install mmgpy"):
        meshed(scans.write(tmp_path / "tube.stl", scans.tube()), 1, per_circle=0)


def test_a_file_that_crashes_its_reader_is_refused(tmp_path):
    path = scans.write(tmp_path / "tube.ply", scans.tube())
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(mf.InputError, match="Check that the file is whole"):
        meshed(path, 1)
