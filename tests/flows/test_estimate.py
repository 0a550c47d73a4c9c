"""The error estimate, against true errors and against its definition."""

import cases
import firedrake as fd
import numpy as np
import pytest
from samples import SIDES, both_methods, distorted_cube, every_condition, layered_cube

import mcsflow as mf


@both_methods
@pytest.mark.parametrize(
    ("make", "size"),
    [(cases.paper_flow, 1), (cases.paper_flow, 2), (cases.pipe_flow, 0.2), (cases.ball_flow, 0.2)],
)
def test_the_estimate_is_near_the_true_error(method, make, size):
    problem, velocity = make(size)
    flow = mf.solve(problem, method)
    assert 1 / 2 < flow.error_estimate / cases.energy_error(flow, velocity) < 2


@pytest.mark.parallel(2)
def test_the_indicator_is_that_of_the_form():
    mesh = distorted_cube()
    flow = mf.solve(every_condition(mesh))
    u, nu, n = flow.velocity, 2 * flow.viscosity, fd.FacetNormal(mesh)
    T, h = mf.parts.Spaces(mesh).tangents, 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
    q, mean_nu = fd.TestFunction(flow.pressure.function_space()), 1 / fd.avg(1 / nu)
    shear = 2 * fd.avg(T.T * (nu * fd.sym(fd.grad(u)) * n))
    inside = mean_nu / fd.avg(h) * fd.jump(u) ** 2 / 4 + fd.avg(h) / mean_nu * shear**2 / 6
    outside = nu / h * (T.T * u - flow._facet_velocity) ** 2 / 4
    squares = fd.assemble(inside * fd.avg(q) * fd.dS(degree=2) + outside * q * fd.ds(degree=1))
    expected = np.sqrt(squares.dat.data_ro / flow.dissipation)
    assert flow.error_indicator.dat.data_ro == pytest.approx(expected, rel=1e-6)
    assert flow.error_estimate**2 == pytest.approx(
        mesh.comm.allreduce(expected @ expected), rel=1e-6
    )


def test_an_exact_flow_has_no_estimated_error():
    mesh = layered_cube()
    x, y, z = fd.SpatialCoordinate(mesh)
    sheared = mf.Velocity((fd.conditional(z < 0.5, z, 0.5 + 9 * (z - 0.5)), 0, 0))
    for force, condition in [
        (None, sheared),
        (None, mf.Velocity((1 - y, x, 0))),
        ((0, 0, -9810), mf.NoSlip()),
        (None, mf.NoSlip()),
    ]:
        problem = mf.StokesProblem(mesh, {"oil": 9e-3, "water": 1e-3}, force, {SIDES: condition})
        assert mf.solve(problem).error_estimate < 1e-3


def test_the_indicator_points_at_the_lids_edges():
    flow = mf.solve(cases.cavity(fd.UnitCubeMesh(6, 6, 6)))
    edge, middle = flow.at([(0.97, 0.51, 0.95), (0.51, 0.52, 0.23)], "error_indicator")
    assert edge > 10 * middle
    assert f"Estimated error: {100 * flow.error_estimate:.3g}%" in repr(flow)


def test_files_hold_the_estimate_and_the_indicator(tmp_path):
    from vtk import vtkXMLUnstructuredGridReader

    flow, point = mf.solve(cases.cavity(distorted_cube())), (0.31, 0.42, 0.83)
    flow.save(tmp_path / "flow.h5")
    again = mf.load_flow(tmp_path / "flow.h5")
    assert again.error_estimate == flow.error_estimate > 0.1
    assert again.at(point, "error_indicator") == flow.at(point, "error_indicator")

    flow.write(tmp_path / "flow.pvd")
    reader = vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "flow_0.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetFieldData().GetArray("error_estimate").GetValue(0) == flow.error_estimate
    shares = np.asarray(memoryview(grid.GetPointData().GetArray("error_indicator")))
    assert np.linalg.norm(shares) / 2 == pytest.approx(flow.error_estimate)
