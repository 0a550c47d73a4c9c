"""Flows with a closed form."""

import cases
import firedrake as fd
import numpy as np
import pytest
from samples import (
    SIDES,
    both_methods,
    both_solvers,
    distorted_cube,
    every_condition,
    layered_cube,
    norm,
    periodic_channel,
)

import mcsflow as mf
from mcsflow.flows.norms import error_norms

SQUARE_DUCT = 0.0351442537  # the rate over G a⁴ / viscosity


@both_methods
@both_solvers
@pytest.mark.parametrize("open_side", [False, True])
def test_a_linear_flow_is_reproduced(method, solver, open_side):
    mesh = distorted_cube()
    gradient = np.array([[1.0, 2, -1], [-3, 0.5, 4], [2, 1, -1.5]])
    u = fd.Constant(gradient) * fd.SpatialCoordinate(mesh) + fd.Constant((1, 0, -2))
    level = 3.0 * open_side
    stress = 0.7 * (gradient + gradient.T) - level * np.eye(3)
    last = mf.Traction(stress[:, 2]) if open_side else mf.Velocity(u)
    problem = mf.StokesProblem(mesh, 0.7, boundaries={SIDES[:5]: mf.Velocity(u), 6: last})
    flow = mf.solve(problem, method, solver=solver, rtol=1e-11)
    assert max(error_norms(flow, u, level, degree=2).values()) < 1e-8
    assert error_norms(mf.solve(problem, method, solver=solver), u, degree=2)["velocity"] < 1e-8
    assert flow.force(2) == pytest.approx(-stress[:, 0], abs=1e-8)
    assert flow.torque(2, about=(0, 0.5, 0.5)) == pytest.approx(
        np.cross([1, 0, 0], -stress[:, 0]), abs=1e-8
    )
    assert flow.dissipation == pytest.approx(np.sum(stress * gradient))
    assert flow.mean_pressure(3) == pytest.approx(level, abs=1e-8)


@both_methods
@pytest.mark.parametrize("quarter", [False, True])
def test_a_square_duct_carries_the_rate_of_the_series_solution(method, quarter):
    side, viscosity, drop, length = 2.0, 0.3, 5.0, 0.25
    n, width = (12, side / 2) if quarter else (24, side)
    mesh = fd.BoxMesh(3, n, n, length, width, width)
    walls = {(3, 5): mf.Slip(), (4, 6): mf.NoSlip()} if quarter else {cases.WALLS: mf.NoSlip()}
    ends = {1: mf.Pressure(drop), 2: mf.Pressure(0)}
    flow = mf.solve(mf.StokesProblem(mesh, viscosity, None, walls | ends), method)
    expected = SQUARE_DUCT * drop / length * side**4 / viscosity / (4 if quarter else 1)
    assert flow.flux(2) == pytest.approx(expected, rel=0.01)
    assert flow.force(cases.WALLS)[0] == pytest.approx(drop * width**2, rel=1e-6)
    assert flow.dissipation == pytest.approx(drop * flow.flux(2), rel=1e-6)


@both_methods
def test_inflow_into_a_round_pipe_gives_hagen_poiseuille(method):
    rate, viscosity, radius = 0.2, 1e-3, 0.5
    mesh = cases.pipe_mesh(0.08, length=1)
    boundaries = {"inlet": mf.Inflow(rate), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, viscosity, None, boundaries), method)
    _, y, z = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([2 * rate / (np.pi * radius**2) * (1 - (y * y + z * z) / radius**2), 0, 0])
    assert (flow.flux("inlet"), flow.flux("outlet")) == pytest.approx((-rate, rate), rel=1e-13)
    assert norm(flow.velocity - u) < 0.015 * norm(u)
    drop = 8 * viscosity * rate / (np.pi * radius**4)
    assert -flow.force("inlet")[0] / flow.area("inlet") == pytest.approx(drop, rel=0.03)
    assert flow.mean_pressure("inlet") == pytest.approx(drop, rel=0.05)


def inlet_error(mesh, walls, speed, viscosity=1.0):
    """The gap on side 1 between the inflow of rate one and `speed`, relative to that."""
    boundaries = {1: mf.Inflow(1), 2: mf.Pressure(0), **walls}
    flow = mf.solve(mf.StokesProblem(mesh, viscosity, None, boundaries))
    gap = fd.dot(flow.velocity, fd.FacetNormal(mesh)) + speed
    return (fd.assemble(gap**2 * fd.ds(1)) / fd.assemble(speed**2 * fd.ds(1, domain=mesh))) ** 0.5


def test_the_inflow_profile_feels_only_the_walls_that_hold_the_fluid():
    mesh = fd.UnitCubeMesh(1, 8, 8)
    _, y, _ = fd.SpatialCoordinate(mesh)
    assert inlet_error(mesh, {(3, 4): mf.NoSlip(), (5, 6): mf.Slip()}, 6 * y * (1 - y)) < 0.007
    assert inlet_error(mesh, {3: mf.NoSlip(), (4, 5, 6): mf.Slip()}, 1.5 * y * (2 - y)) < 0.002
    assert inlet_error(mesh, {cases.WALLS: mf.Slip()}, fd.Constant(1)) < 1e-8


def test_the_inflow_profile_follows_the_viscosity():
    mesh = layered_cube(8)
    z = fd.SpatialCoordinate(mesh)[2]
    # A wall at z = 0 and a free surface at z = 1: the shear stress is proportional to 1 − z.
    w = fd.conditional(z < 0.5, (z - z * z / 2) / 4, 3 / 32 + z - z * z / 2 - 3 / 8)
    walls = {5: mf.NoSlip(), (3, 4, 6): mf.Slip()}
    assert inlet_error(mesh, walls, w / (11 / 96), {"oil": 4, "water": 1}) < 0.005


def test_inflow_through_a_tilted_inlet_is_the_turned_flow():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    forces = []
    for rotation in (np.eye(3), turn):
        mesh = distorted_cube()
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ rotation.T + 100
        boundaries = {1: mf.Inflow(2), 2: mf.Inflow(-2), cases.WALLS: mf.NoSlip()}
        forces.append(mf.solve(mf.StokesProblem(mesh, boundaries=boundaries)).force(cases.WALLS))
    assert forces[1] == pytest.approx(turn @ forces[0], rel=1e-6)


@both_methods
def test_drag_and_torque_on_a_ball_in_a_sphere_converge(method):
    k, viscosity = 0.5, 2.0
    drag = 6 * np.pi * viscosity * k * (1 - k**5)
    drag /= 1 - 9 * k / 4 + 5 * k**3 / 2 - 9 * k**5 / 4 + k**6
    torque = 8 * np.pi * viscosity * k**3 / (1 - k**3)
    gaps = []
    for size in (0.18, 0.09):
        mesh = cases.shell_mesh(k, size, 1.5 * size)
        x, y, _ = fd.SpatialCoordinate(mesh)
        boundaries = {"ball": mf.Velocity((1 - y, x, 0)), "sphere": mf.NoSlip()}
        flow = mf.solve(mf.StokesProblem(mesh, viscosity, None, boundaries), method)
        gaps.append([flow.force("ball")[0] / drag + 1, flow.torque("ball")[2] / torque + 1])
        assert abs(flow.force(("ball", "sphere"))).max() < 1e-6 * drag
    coarse, fine = np.abs(gaps)
    assert (fine < 0.04).all() and (fine < coarse / 2).all()


@both_methods
def test_the_velocity_is_of_second_order_with_a_viscosity_contrast_of_400(method):
    errors = []
    for n in (8, 16):
        mesh = fd.UnitCubeMesh(n, n, n)
        x, y, z = fd.SpatialCoordinate(mesh)
        u, p = fd.as_vector([fd.sin(y + z), fd.cos(x * z), x * x * y]), x * y * z
        viscosity = fd.exp(2 * (x + y + z))
        force = fd.grad(p) - fd.div(2 * viscosity * fd.sym(fd.grad(u)))
        flow = mf.solve(mf.StokesProblem(mesh, viscosity, force, {SIDES: mf.Velocity(u)}), method)
        errors.append(norm(flow.velocity - u))
    assert np.log2(errors[0] / errors[1]) > 1.8


@both_methods
@both_solvers
@pytest.mark.parametrize("kind", ["volumes", "expression", "function"])
def test_a_two_layer_shear_flow_is_exact(method, solver, kind):
    mesh = layered_cube()
    z = fd.SpatialCoordinate(mesh)[2]
    layers = fd.conditional(z < 0.5, 200, 1)
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(layers)
    viscosity = {"volumes": {"oil": 200, 2: 1}, "expression": layers, "function": function}[kind]
    shear = 1 / (0.5 / 200 + 0.5)
    u = fd.as_vector([shear * fd.conditional(z < 0.5, z / 200, z - 0.5 + 0.5 / 200), 0, 0])
    problem = mf.StokesProblem(mesh, viscosity, None, {SIDES: mf.Velocity(u)})
    flow = mf.solve(problem, method, solver=solver, rtol=1e-11)
    assert norm(flow.velocity - u) < 1e-10
    assert flow.force(5) == pytest.approx([shear, 0, 0], abs=1e-7)


@both_methods
@both_solvers
def test_the_units_change_neither_the_flow_nor_the_steps(method, solver):
    results, steps = [], []
    for size, viscosity in [(1, 1e-3), (1e-6, 1e-3), (1, 1e21), (1e-6, 1e21), (1e6, 1e21)]:
        problem = every_condition(distorted_cube(5, size), viscosity, size=size)
        flow = mf.solve(problem, method, solver=solver)
        force = flow.force(4) * size / viscosity
        results.append([flow.flux(2), *force, flow.dissipation * size**3 / viscosity])
        steps.append(flow.report.iterations)
    assert np.array(results) == pytest.approx(np.array([results[0]] * 5), rel=1e-6)
    assert max(steps) - min(steps) <= 2


@both_methods
def test_in_the_lid_driven_cavity_nothing_crosses_a_plane(method):
    mesh = fd.UnitCubeMesh(6, 6, 6)
    flow = mf.solve(cases.cavity(mesh), method)
    x = fd.SpatialCoordinate(mesh)[0]
    assert abs(fd.assemble(fd.conditional(x < 0.5, flow.velocity[0], 0) * fd.dx)) < 1e-14
    assert abs(flow.flux(SIDES)) < 1e-14
    assert abs(fd.assemble(flow.pressure * fd.dx)) < 1e-12
    assert flow.dissipation == pytest.approx(-flow.force(6)[0], rel=1e-6)


@both_methods
def test_all_that_enters_a_junction_leaves_it(method):
    flow = mf.solve(cases.junction(0.4), method)
    assert flow.flux("outlet") == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize("kind", ["normal", "literal", "cellwise", "array"])
def test_a_uniform_flow_may_be_written_in_any_way(kind):
    mesh = distorted_cube(2)
    cellwise = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).assign(fd.Constant((1, 0, 0)))
    inlet = {
        "normal": -fd.FacetNormal(mesh),
        "literal": fd.as_vector([1, 0, 0]),
        "cellwise": cellwise,
        "array": np.array([1, 0, 0]),
    }[kind]
    nothing = fd.as_vector([0, 0, 0])
    boundaries = {1: mf.Velocity(inlet), 2: mf.Traction(nothing), cases.WALLS: mf.Slip()}
    flow = mf.solve(mf.StokesProblem(mesh, np.float32(2), nothing, boundaries))
    assert norm(flow.velocity - cellwise) < 1e-9


def test_the_walls_carry_the_weight_of_the_fluid():
    boundaries = {6: mf.Pressure(1e5), SIDES[:5]: mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(distorted_cube(), 1e-3, (0, 0, -9810), boundaries))
    assert flow.force(5) == pytest.approx([0, 0, -1e5 - 9810], abs=1e-6)
    assert flow.force(2) == pytest.approx([1e5 + 9810 / 2, 0, 0], abs=1e-6)
    assert flow.torque(2, about=(1, 0.5, 0.5)) == pytest.approx([0, -9810 / 12, 0], abs=1e-6)


def test_fluxes_that_balance_only_before_quadrature_are_corrected():
    mesh = distorted_cube()
    _, y, z = fd.SpatialCoordinate(mesh)
    jet = fd.conditional((y - 0.5) ** 2 + (z - 0.5) ** 2 < 0.16, 1 / (0.16 * np.pi), 0)
    boundaries = {1: mf.Velocity((jet, 0, 0)), 2: mf.Inflow(-1), cases.WALLS: mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=boundaries))
    assert (flow.flux(1), flow.flux(2)) == pytest.approx((-1, 1), abs=1e-13)
    assert norm(fd.div(flow.velocity)) < 1e-12


@both_methods
def test_a_periodic_channel_has_the_parabolic_profile(method):
    mesh = periodic_channel(3, 12)
    flow = mf.solve(mf.StokesProblem(mesh, 1, (12, 0, 0), {mf.UNTAGGED: mf.NoSlip()}), method)
    z = fd.SpatialCoordinate(mesh)[2]
    u = fd.as_vector([6 * z * (1 - z), 0, 0])
    assert norm(flow.velocity - u) < 0.02 * norm(u)


@both_solvers
@pytest.mark.parametrize("condition", [mf.NoSlip(), mf.Velocity((0, 0, 0))], ids=repr)
def test_nothing_moves_without_a_cause(solver, condition):
    flow = mf.solve(
        mf.StokesProblem(distorted_cube(2), boundaries={SIDES: condition}), solver=solver
    )
    assert not flow.velocity.dat.data_ro.any() and flow.report.iterations == 0
