"""Files for ParaView, read back by VTK itself."""

from xml.etree import ElementTree

import meshio
import numpy as np
import output_samples as samples
import pytest
from cases import cavity
from pytest import approx
from samples import distorted_cube
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import mcsflow as mf


def read(path):
    """The fields of a .pvd file and its "points", as arrays over cells and their corners."""
    (entry,) = ElementTree.parse(path).iter("DataSet")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path.parent / entry.get("file")))
    reader.Update()
    grid = reader.GetOutput()
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(-1, 4)
    data = grid.GetPointData()
    arrays = {data.GetArrayName(i): data.GetArray(i) for i in range(data.GetNumberOfArrays())}
    arrays["points"] = grid.GetPoints().GetData()
    return {name: vtk_to_numpy(array)[cells] for name, array in arrays.items()}


@pytest.mark.parametrize("method", samples.METHODS)
def test_vtk_reads_the_closed_form_of_a_linear_flow(method, tmp_path):
    path = tmp_path / "new" / "folder" / 'flôw <&" 1.0.pvd'
    samples.linear(method).write(path)
    found = read(path)
    x = found["points"]
    assert found["velocity"] == approx(x @ samples.GRADIENT.T, abs=1e-9)
    assert found["vorticity"] == approx(np.tile(samples.VORTICITY, (12, 4, 1)))
    assert found["stress"] == approx(np.tile(samples.STRESS.ravel(), (12, 4, 1)), abs=1e-9)
    assert np.allclose(found["pressure"], 3 * x[..., 2].mean(axis=1, keepdims=True) - 4.5)
    volumes = np.linalg.det(x[:, 1:] - x[:, :1]) / 6
    assert volumes.min() > 0 and volumes.sum() == approx(6)


def test_jumps_between_cells_are_kept(tmp_path):
    samples.rough("mcs").write(tmp_path / "flow.pvd")
    found = read(tmp_path / "flow.pvd")
    at_a_vertex = (found["points"] == (0.5, 1, 3)).all(axis=2)
    assert set(found["viscosity"][at_a_vertex]) == {1, 5}
    assert np.ptp(found["velocity"][at_a_vertex], axis=0).max() > 0.01


def test_a_mesh_file_of_the_same_name_is_left_alone(tmp_path):
    (tmp_path / "pipe.vtu").write_text("the mesh")
    samples.linear().write(tmp_path / "pipe.pvd")
    assert (tmp_path / "pipe.vtu").read_text() == "the mesh"


def test_a_series_passes_over_files_that_are_not_results(tmp_path):
    others = [tmp_path / name for name in ("pipe_1.vtu", "pipe_wall_0.vtu")]
    for path in others:
        path.write_text("a mesh")
    problem = cavity(distorted_cube(2))
    for _ in range(2):  # The second run replaces the first.
        flows = list(mf.evolve(problem, dt=1, until=3))
        for flow in (*flows, *flows[1:]):  # as a resumed run writes some again
            flow.write(tmp_path / "pipe.pvd")
    assert [path.read_text() for path in others] == ["a mesh", "a mesh"]
    for name, indices in (("pipe", (0, 2, 3)), ("pipe_wall", (1, 2, 3))):
        entries = ElementTree.parse(tmp_path / f"{name}.pvd").iter("DataSet")
        files = {float(entry.get("timestep")): entry.get("file") for entry in entries}
        assert files == {time: f"{name}_{i}.vtu" for time, i in enumerate(indices, 1)}
        for time, file in files.items():
            assert meshio.read(tmp_path / file).field_data["TimeValue"] == time


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("flow.vtk", "must end in .pvd"),
        ("file/flow.pvd", "Not a directory"),
        ("folder.pvd", "it is a folder"),
        ("x" * 300 + ".pvd", "too long"),
    ],
    ids=["ending", "under a file", "folder", "long name"],
)
def test_a_place_that_cannot_be_written_is_refused(name, message, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder.pvd").mkdir()
    with pytest.raises(mf.InputError, match=message):
        samples.linear().write(tmp_path / name)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "folder.pvd"]
