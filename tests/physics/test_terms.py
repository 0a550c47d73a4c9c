"""Drag, Navier slip, a user's own term and a user's own method, against closed forms."""

import itertools

import firedrake as fd
import numpy as np
import pytest
from cases import brinkman_channel, ekman_layer, own_hdg
from samples import (
    SIDES,
    assert_same_flow,
    both_methods,
    both_solvers,
    distorted_cube,
    every_condition,
    fingerprint,
    layered_cube,
    norm,
)

import mcsflow as mf


def error(flow, velocity):
    return norm(flow.velocity - velocity) / norm(flow.velocity)


def check_solved_well(flow):
    assert norm(fd.div(flow.velocity)) < 1e-12 * norm(flow.velocity)
    assert flow.report.iterations <= 60


@both_methods
@pytest.mark.parametrize("drag", [1e-2, 1e2])
def test_brinkman_flow_is_of_second_order_where_its_layer_is_resolved(method, drag):
    errors = []
    for cells in (8, 16):
        problem, velocity, _ = brinkman_channel(cells, drag)
        flow = mf.solve(problem, method)
        check_solved_well(flow)
        errors.append(error(flow, velocity))
    assert errors[0] > 3.2 * errors[1] and errors[1] < 0.01


@both_methods
@pytest.mark.parametrize(("drag", "tolerance"), [(1e4, 0.03), (1e6, 0.003), (1e8, 3e-4)])
def test_brinkman_flow_tends_to_darcys(method, drag, tolerance):
    problem, _, flux = brinkman_channel(8, drag)
    flow = mf.solve(problem, method)
    check_solved_well(flow)
    assert flow.flux(2) == pytest.approx(flux, rel=tolerance)


@both_methods
@both_solvers
def test_drags_in_series_add_up(method, solver):
    """Plug flow through two layers, between walls that only slip."""
    boundaries = {5: mf.Pressure(7), 6: mf.Pressure(0), (1, 2, 3, 4): mf.Slip()}
    for drag, resistance in [({"oil": 1e8, "water": 4}, 5e7 + 2), ({"water": 4}, 2)]:
        problem = mf.StokesProblem(layered_cube(), 1, None, boundaries, drag=drag)
        flow = mf.solve(problem, method, solver=solver)
        check_solved_well(flow)
        assert error(flow, fd.Constant((0, 0, 7 / resistance))) < 1e-5
        assert flow.dissipation == pytest.approx(7 * flow.flux(6), rel=1e-6)


@both_methods
def test_an_inflow_through_a_filter_takes_few_steps(method):
    sides = {5: mf.Inflow(1), 6: mf.Pressure(0), (1, 2): mf.Slip(), (3, 4): mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(layered_cube(6), 1, None, sides, drag={"water": 1e8}), method)
    check_solved_well(flow)
    assert flow.mean_pressure(5) == pytest.approx(5e7, rel=1e-3)


@both_methods
def test_flow_over_a_porous_bed_is_of_second_order(method):
    """The bed z < 1/2 has the drag k², and u = 1/k² + a cosh kz + b sinh kz under a unit force."""
    k, errors = 8.0, []
    ch, sh = np.cosh(k / 2), np.sinh(k / 2)
    b, slope = np.linalg.solve([[sh, 0.5], [k * ch, -1]], [(ch - 1) / k**2 - 1 / 8, sh / k + 0.5])
    for cells in (6, 12):
        mesh = layered_cube(cells)
        z = fd.SpatialCoordinate(mesh)[2]
        bed = (1 - fd.cosh(k * z)) / k**2 + b * fd.sinh(k * z)
        speed = fd.conditional(z < 0.5, bed, slope * (z - 1) - (z - 1) ** 2 / 2)
        sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
        flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides, drag={"oil": k**2}), method)
        check_solved_well(flow)
        errors.append(error(flow, fd.as_vector([speed, 0, 0])))
    assert errors[0] > 3.2 * errors[1] and errors[1] < 0.02


@both_methods
@both_solvers
def test_shear_flow_over_a_slipping_wall_is_exact(method, solver):
    mesh, length, viscosity = distorted_cube(), 0.3, 2.0
    u = fd.as_vector([fd.SpatialCoordinate(mesh)[2] + length, 0, 0])
    boundaries = {5: mf.Slip(length), (3, 4): mf.Slip(), (1, 2, 6): mf.Velocity(u)}
    flow = mf.solve(mf.StokesProblem(mesh, viscosity, None, boundaries), method, solver=solver)
    assert error(flow, u) < 1e-8
    assert flow.force(5) == pytest.approx([viscosity, 0, 0], abs=1e-7)
    assert flow.torque(5) == pytest.approx([0, 0, -viscosity / 2], abs=1e-7)
    assert flow.dissipation == pytest.approx(viscosity * (1 + length), rel=1e-7)


@both_methods
def test_a_channel_with_navier_slip_is_of_second_order(method):
    length, errors = 0.1, []
    for cells in (4, 8):
        mesh = distorted_cube(cells)
        z = fd.SpatialCoordinate(mesh)[2]
        sides = {1: mf.Pressure(2), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.Slip(length)}
        flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides), method)
        check_solved_well(flow)
        errors.append(error(flow, fd.as_vector([z * (1 - z) + length, 0, 0])))
        assert flow.force((5, 6))[0] == pytest.approx(-flow.force((1, 2, 3, 4))[0], rel=1e-6)
    assert errors[0] > 3.2 * errors[1] and errors[1] < 0.02
    assert flow.force((5, 6))[0] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(("drag", "length"), [(0, 0.2), (25, 0.05)])
def test_inflow_has_the_developed_profile_of_drag_and_slip(drag, length):
    mesh = fd.BoxMesh(3, 3, 12, 0.5, 0.5, 2)
    z, k = fd.SpatialCoordinate(mesh)[2] - 1, drag**0.5
    speed = 1 - fd.cosh(k * z) / (np.cosh(k) + length * k * np.sinh(k)) if drag else 1.4 - z * z
    rate = fd.assemble(speed * fd.ds(1, degree=8))
    sides = {1: mf.Inflow(rate), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.Slip(length)}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides, drag=drag))
    assert fd.assemble((flow.velocity[0] - speed) ** 2 * fd.ds(1)) ** 0.5 < 0.01 * rate


@both_methods
def test_an_ekman_spiral_is_of_second_order(method):
    errors = []
    for cells in (6, 12):
        problem, velocity = ekman_layer(cells)
        flow = mf.solve(problem, method)
        check_solved_well(flow)
        errors.append(error(flow, velocity))
    assert errors[0] > 3.2 * errors[1] and errors[1] < 0.02


def with_every_term(mesh):
    x, y, z = fd.SpatialCoordinate(mesh)
    spin, n = fd.Constant((1, 2, 3)), fd.FacetNormal(mesh)

    def extra(u, v):
        coriolis = fd.dot(fd.cross(2 * spin, u), v) * fd.dx
        return coriolis + 3 * (fd.dot(u, v) + fd.dot(u, n) * fd.dot(v, n)) * fd.ds(6)

    plain = every_condition(mesh)
    boundaries = {**plain.boundaries, 3: mf.Slip(0.1 + x * z)}
    return mf.StokesProblem(mesh, 1 + x, plain.force, boundaries, drag=40 * y, extra=extra)


@both_methods
def test_forces_and_torques_balance_with_every_term(method):
    problem = with_every_term(distorted_cube())
    flow, x = mf.solve(problem, method, rtol=1e-11), fd.SpatialCoordinate(problem.mesh)
    drag = fd.Function(flow.pressure.function_space()).interpolate(problem.drag)
    body = problem.force - drag * flow.velocity - fd.cross(fd.Constant((2, 4, 6)), flow.velocity)
    totals = [fd.assemble(part * fd.dx) for part in (*body, *fd.cross(x, body))]
    assert [*flow.force(SIDES), *flow.torque(SIDES)] == pytest.approx(totals, abs=1e-8)


@pytest.mark.parallel(2)
def test_every_term_gives_one_flow_for_all_solvers_and_ranks():
    together, alone = (
        with_every_term(distorted_cube(comm=c)) for c in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    pcpatch = {"solver_parameters": {"velocity_smoother_backend": "pcpatch"}}
    for method in ("mcs", "hdg"):
        expected = fingerprint(mf.solve(alone, method, solver="direct"))
        for setting in ({}, pcpatch, {"solver": "direct"}):
            flow = mf.solve(together, method, rtol=1e-11, **setting)
            assert fingerprint(flow) == pytest.approx(expected, rel=1e-7, abs=1e-8)


def test_a_drag_given_as_extra_is_the_drag():
    plain = every_condition(layered_cube())
    arguments = plain.mesh, plain.viscosity, plain.force, {**plain.boundaries, 1: mf.NoSlip()}
    as_extra = mf.StokesProblem(*arguments, extra=lambda u, v: 90 * fd.dot(u, v) * fd.dx(2))
    assert_same_flow(mf.solve(as_extra), mf.solve(mf.StokesProblem(*arguments, drag={2: 90})), 1e-8)


@pytest.mark.parallel([1, 2])
def test_hdg_given_as_an_own_method_is_the_built_in_one():
    problems = [every_condition(distorted_cube()), mf.paper.problem(mf.paper.mesh(1))]
    for problem, solver in itertools.product(problems, ["multigrid", "direct"]):
        own, built_in = (mf.solve(problem, m, solver=solver) for m in (own_hdg, "hdg"))
        assert fingerprint(own) == pytest.approx(fingerprint(built_in), rel=1e-7, abs=1e-10)
        assert (own.report.method, own.report.iterations) == ("own", built_in.report.iterations)


def test_a_flow_of_an_own_method_is_saved_and_loaded(tmp_path):
    flow = mf.solve(every_condition(distorted_cube(2)), own_hdg)
    flow.save(tmp_path / "own.h5")
    again = mf.load_flow(tmp_path / "own.h5")
    assert fingerprint(again) == pytest.approx(fingerprint(flow))
    assert "your own method" in repr(again)


def mass_of(spaces, fields):
    trial, test = fd.TrialFunctions(spaces.kinematic), fd.TestFunctions(spaces.kinematic)
    return sum(fd.inner(trial[i], test[i]) for i in fields) * fd.dx


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda spaces, nu: mass_of(spaces, [0]), "Slate tensor.*returns a UFL form"),
        (lambda spaces, nu: None, "Slate tensor"),
        (lambda spaces, nu: fd.Tensor(mass_of(spaces, [0, 2])), "zero on its diagonal"),
    ],
)
def test_an_unsound_method_is_refused(method, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(every_condition(distorted_cube(2)), method)
