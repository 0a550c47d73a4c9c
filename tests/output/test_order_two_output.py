"""Points, pictures and files of order 2.

`python tests/output/test_order_two_output.py FOLDER` saves the flow that is in tests/data.
"""

import functools
import sys
from pathlib import Path

import cases
import firedrake as fd
import h5py
import numpy as np
import pytest
from samples import SIDES, bent_cube, both_methods, fingerprint, norm, quadratic_flow
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import mcsflow as mf


@functools.cache
def quadratic(method, bend=0.1, boxes=4):
    mesh = bent_cube(boxes, bend)
    u, p, stress = quadratic_flow(mesh, 1.0)
    problem = mf.StokesProblem(mesh, 1, fd.grad(p) - fd.div(stress), {SIDES: mf.Velocity(u)})
    return mf.solve(problem, method, order=2, rtol=1e-11)


def exact(points):
    x, y, z = np.transpose(points)
    return np.stack([x * x + y * z - y, z * z - x * y + 0.3, x * y - x * z + y * y / 2], axis=-1)


def test_points_are_found_in_curved_cells_and_only_there():
    flow = quadratic("mcs")
    y = np.array([0.2, 0.3, 0.7])
    wall = np.column_stack([0.1 * np.sin(3 * y), y, 0.5 + 0.1 * np.cos(y)])
    inside = wall + [0.001, 0, 0]
    assert flow.at(inside) == pytest.approx(exact(inside), abs=3e-3)
    with pytest.raises(mf.InputError, match="outside the mesh"):
        flow.at(wall[1] - [0.001, 0, 0])
    image = flow.plot(normal="z", through=(0, 0, 0.5), streamlines=False).axes[0].images[0]
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    middle = [(left + right) / 2, (bottom + top) / 2, 0.5]
    assert image.get_array()[rows // 2, columns // 2] == pytest.approx(
        np.linalg.norm(exact(middle)), rel=0.02
    )


def test_paraview_gets_quadratic_cells(tmp_path):
    flow = quadratic("mcs")
    flow.write(tmp_path / "flow.pvd", wall=True)
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(tmp_path / "flow_0.vtu")
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    volumes = vtk_to_numpy(grid.GetCellData().GetArray("Volume"))
    assert grid.GetCellType(0) == 24 and volumes.min() > 0
    assert volumes.sum() == pytest.approx(fd.assemble(1 * fd.dx(flow.mesh)), rel=2e-3)
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert abs(vtk_to_numpy(grid.GetPointData().GetArray("velocity")) - exact(points)).max() < 0.02


@both_methods
def test_a_curved_flow_is_saved_and_loaded_whole(tmp_path, method):
    flow = quadratic(method)
    flow.save(tmp_path / "flow.h5")
    again = mf.load_flow(tmp_path / "flow.h5")
    assert fingerprint(again) == pytest.approx(fingerprint(flow), abs=1e-6)
    assert norm(fd.div(again.velocity)) < 1e-12 and again.report == flow.report
    for field in ("velocity", "pressure", "stress", "vorticity"):
        assert again.at((0.4, 0.3, 0.6), field) == pytest.approx(flow.at((0.4, 0.3, 0.6), field))


def test_a_file_of_version_2_opens():
    path = Path(__file__).parents[1] / "data" / "quadratic-mcs-v2.h5"
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2
    flow = mf.load_flow(path)
    u, p, stress = quadratic_flow(flow.mesh, 1.0)
    assert norm(flow.velocity - u) + norm(flow.stress - stress) + norm(flow.pressure - p + 1) < 1e-8


@pytest.mark.parallel([1, 2])
def test_a_run_is_resumed_on_other_ranks_as_if_it_had_not_stopped(tmp_path):
    def run(mesh, until, initial=None, order=2):
        sides = {1: mf.Pressure(1), 2: mf.Windkessel(1, 0.1, 3), cases.WALLS: mf.NoSlip()}
        problem = mf.StokesProblem(mesh, 0.1, None, sides)
        steps = {"dt": 0.1, "until": until, "initial": initial, "rtol": 1e-11}
        return list(mf.evolve(problem, "hdg", order=order, **steps))[-1]

    path, alone = fd.COMM_WORLD.bcast(tmp_path) / "run.h5", bent_cube(comm=fd.COMM_SELF)
    whole = run(alone, 0.4)
    if fd.COMM_WORLD.rank == 0:
        run(alone, 0.3).save(path)
    fd.COMM_WORLD.barrier()
    resumed = run(bent_cube(), 0.4, mf.load_flow(path))
    assert fingerprint(resumed) == pytest.approx(fingerprint(whole), abs=1e-6)
    assert list(run(bent_cube(bend=0.05), 0.4, mf.load_flow(path)).history.times) == [0.4]


if __name__ == "__main__":
    quadratic("mcs", 0.0, 1).save(Path(sys.argv[1], "quadratic-mcs-v2.h5"))
