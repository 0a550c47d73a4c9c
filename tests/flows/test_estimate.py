"""The error estimate, against true errors and against its definition."""

import cases
import estimate_cases
import firedrake as fd
import fluids
import numpy as np
import pytest
from samples import SIDES, both_methods, distorted_cube, every_condition, layered_cube

import mcsflow as mf

must_not_warn = pytest.mark.filterwarnings("error:The mesh does not resolve")
may_warn = pytest.mark.filterwarnings("ignore:The mesh does not resolve")
PLATES = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}


@both_methods
@pytest.mark.parametrize(
    ("make", "size"),
    [(cases.paper_flow, 1), (cases.paper_flow, 2), (cases.pipe_flow, 0.2), (cases.ball_flow, 0.2)],
)
def test_the_estimate_is_near_the_true_error(method, make, size):
    problem, velocity = make(size)
    flow = mf.solve(problem, method)
    assert 1 / 2 < flow.error_estimate / cases.energy_error(flow, velocity) < 2


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_a_contrast_neither_spoils_the_estimate_nor_raises_a_false_alarm(contrast):
    """The middle half of a channel has another viscosity."""
    mesh, ratio = fd.UnitCubeMesh(4, 4, 8), fd.Constant(contrast)
    s = abs(fd.SpatialCoordinate(mesh)[2] - 0.5)
    speed = fd.conditional(s < 0.25, 3 / 16 + (1 / 16 - s * s) / ratio, 1 / 4 - s * s) / 2
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, fd.conditional(s < 0.25, ratio, 1), None, sides))
    error = cases.energy_error(flow, fd.as_vector([speed, 0, 0]))
    assert flow.error_estimate == pytest.approx(error, rel=0.3)
    assert mf.solve(cases.inclusions(8, contrast)).error_estimate < 0.6


@pytest.mark.parallel(2)
def test_the_indicator_is_that_of_the_form():
    mesh = distorted_cube()
    flow = mf.solve(every_condition(mesh))
    u, nu, n = flow.velocity, 2 * flow.viscosity, fd.FacetNormal(mesh)
    T, h = mf.parts.Spaces(mesh).tangents, 3 * fd.CellVolume(mesh) / fd.FacetArea(mesh)
    q, mean_nu = fd.TestFunction(flow.pressure.function_space()), 1 / fd.avg(1 / nu)
    shear = 2 * fd.avg(T.T * (nu * fd.sym(fd.grad(u)) * n))
    inside = mean_nu / fd.avg(h) * fd.jump(u) ** 2 / 4 + fd.avg(h) / fd.avg(nu) * shear**2 / 6
    outside = nu / h * (T.T * u - flow._facet_velocity) ** 2 / 4
    squares = fd.assemble(inside * fd.avg(q) * fd.dS(degree=2) + outside * q * fd.ds(degree=1))
    expected = np.sqrt(squares.dat.data_ro / flow.dissipation)
    assert flow.error_indicator.dat.data_ro == pytest.approx(expected, rel=1e-6)
    assert flow.error_estimate**2 == pytest.approx(
        mesh.comm.allreduce(expected @ expected), rel=1e-6
    )


@may_warn
@both_methods
@pytest.mark.parametrize(
    ("solve", "size", "parameter", "order"),
    [
        (estimate_cases.poiseuille, 0.22, 1, 1),
        (estimate_cases.ethier_steinman, 3, 1e-5, 1),
        (estimate_cases.womersley, 0.22, 12, 1),
        (estimate_cases.started_channel, 3, 0.1, 1),
        (estimate_cases.started_channel, 3, 0.01, 1),
        (estimate_cases.started_channel, 2, 0.3, 2),
        (estimate_cases.started_channel, 2, 0.01, 2),
    ],
)
def test_with_inertia_the_estimate_is_within_a_factor_of_3(method, solve, size, parameter, order):
    flow, error = solve(size, parameter, method, order)
    assert 1 / 3 < flow.error_estimate / error < 3


@both_methods
def test_the_estimate_sees_what_upwinding_takes_from_a_pipe(method):
    flow, error = estimate_cases.poiseuille(0.22, 1000, method, 1)
    assert 2 / 3 < flow.error_estimate / error < 3 / 2


@pytest.mark.parallel(2)
@may_warn
def test_with_inertia_the_estimate_is_that_of_the_forms():
    check_against_forms(order=1, a=1 / 4, b=1 / 6, c=3)
    check_against_forms(order=2, a=1, b=1 / 20, c=1)


def check_against_forms(order, a, b, c):
    mesh, density, drag, time = distorted_cube(2), 2, 0.3, 0.2
    _, y, z = fd.SpatialCoordinate(mesh)
    problem = mf.NavierStokesProblem(mesh, 0.05, None, PLATES, drag=drag, density=density)
    start = fd.as_vector([y * z * (1 - z), 0, 0])
    *_, flow = mf.evolve(problem, "hdg", dt=0.1, until=time, initial=start, order=order)

    u, nu, n = flow.velocity, 0.1, fd.FacetNormal(mesh)
    spaces = mf.parts.Spaces(mesh, order)
    test = fd.TestFunction(fd.FunctionSpace(mesh, "HDiv Trace", 0))

    def inner(value):
        return fd.assemble(value * test("+") * fd.dS(degree=4)).dat.data_ro

    def outer(value):
        return fd.assemble(value * test * fd.ds(degree=4)).dat.data_ro

    area = inner(1) + outer(1)
    height = 3 * (inner(fd.avg(fd.CellVolume(mesh))) + outer(fd.CellVolume(mesh))) / area**2
    traction = fd.jump(nu * fd.sym(fd.grad(u)), n)
    shear = inner(traction**2 - fd.dot(traction, n("+")) ** 2)
    slip = spaces.tangents * (spaces.components(u) - flow._facet_velocity)
    jumps = inner(fd.jump(u) ** 2)
    wall_jumps = sum(outer(part) ** 2 for part in slip) / area
    viscous = a * nu / height * (jumps + wall_jumps) + b * height / nu * shear
    upwind = c / 2 * density * np.sqrt(inner(fd.dot(u, n)("+") ** 2) / area) * jumps
    viscous, upwind = (mesh.comm.allreduce(part.sum()) for part in (viscous, upwind))
    speed = fd.assemble(u**2 * fd.dx)
    floor = 0.1**2 * nu * speed / 3
    power = fd.assemble(nu * fd.sym(fd.grad(u)) ** 2 * fd.dx) + drag * speed + floor
    share = 1 / (1 + density * speed / 2 / (time * (power + viscous)))
    error = viscous + share * upwind
    assert flow.error_estimate**2 == pytest.approx(error / (power + error), rel=1e-6)


@both_methods
def test_a_rigid_rotation_on_curved_cells_has_the_error_of_its_gradient(method):
    mesh = cases.annulus_mesh(0.3, curved=True)
    x, y, _ = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([-y, x, 0])
    sides = {"inner": mf.Velocity(u), ("outer", "ends"): mf.Slip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides), method, order=2)
    error = fluids.relative_error(fd.grad(flow.velocity), fd.grad(u))
    assert error < 0.01
    assert 1 / 3 < flow.error_estimate / error < 3


@must_not_warn
def test_a_run_warns_once_of_unresolved_walls_and_not_of_its_start():
    mesh = fd.UnitCubeMesh(3, 3, 3)
    with pytest.warns(UserWarning, match="does not resolve the flow at the time 0.6:") as warned:
        list(mf.evolve(mf.StokesProblem(mesh, 1e-6, None, PLATES), dt=0.1, until=1))
    assert len(warned) == 1
    first, *_ = mf.evolve(mf.StokesProblem(mesh, 0.01, None, PLATES), dt=0.05, until=1)
    assert first.error_estimate > 0.9


@must_not_warn
def test_a_steady_flow_warns_if_it_is_plainly_unresolved():
    mf.solve(fluids.cavity(4, 100))
    with pytest.warns(UserWarning, match=r"does not resolve the flow: its estimated error is 9\d%"):
        mf.solve(fluids.cavity(3, 1000))


@must_not_warn
def test_a_plug_between_slip_walls_is_resolved():
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), SIDES[2:]: mf.Slip()}
    problem = mf.StokesProblem(fd.UnitCubeMesh(3, 3, 3), 1e-6, None, sides)
    *_, flow = mf.evolve(problem, dt=0.1, until=0.6)
    assert flow.error_estimate < 0.05


@must_not_warn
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
