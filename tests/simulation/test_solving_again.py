"""StokesSolver after a change: the right new flow, with no more work than it needs."""

import os
from pathlib import Path

import firedrake as fd
import pytest
from cases import cavity, own_hdg
from equation_samples import set_up_of
from pyop2.configuration import configuration
from samples import assert_same_flow, both_solvers, distorted_cube, every_condition, norm

import mcsflow as mf


@both_solvers
@pytest.mark.parametrize(
    ("change", "sets_up"),
    [
        (lambda d: d["rate"].assign(3), False),
        (lambda d: d["lid"].assign(fd.Constant((0, 2, 0))), False),
        (lambda d: d["force"].assign(d["force"] * 4), False),
        (lambda d: d["level"].assign(1e-3), False),
        (lambda d: d["bump"].assign(d["bump"] + 5), True),
        (lambda d: d["alpha"].assign(20), True),
        (lambda d: d["mesh"].coordinates.assign(2 * d["mesh"].coordinates), True),
    ],
    ids=["rate", "boundary value", "force", "viscosity level", "viscosity shape", "alpha", "mesh"],
)
def test_a_second_solve_equals_a_fresh_one(solver, change, sets_up):
    mesh = distorted_cube()
    x = fd.SpatialCoordinate(mesh)
    data = {
        "mesh": mesh,
        "rate": fd.Constant(1),
        "lid": fd.Constant((1, 0, 0)),
        "level": fd.Constant(1),
        "alpha": fd.Constant(6),
        "force": fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(x[1] * x),
        "bump": fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x[2]),
    }

    def make_solver():
        boundaries = {1: mf.Inflow(data["rate"]), 2: mf.Pressure(1), (3, 4, 5): mf.NoSlip()}
        boundaries[6] = mf.Velocity(data["lid"])
        problem = mf.StokesProblem(mesh, data["level"] * data["bump"], data["force"], boundaries)
        return mf.StokesSolver(problem, "hdg", solver=solver, rtol=1e-11, alpha=data["alpha"])

    kept = make_solver()
    first = kept.solve()
    change(data)
    second, fresh = kept.solve(), make_solver().solve()
    assert_same_flow(second, fresh, 1e-8)
    assert second.force(3) == pytest.approx(fresh.force(3), rel=1e-7)
    assert second.force(3) != pytest.approx(first.force(3), rel=1e-4)
    assert ("set-up" in second.report.phases) == sets_up


def test_an_earlier_flow_keeps_its_stress():
    viscosity = fd.Constant(1)
    solver = mf.StokesSolver(mf.paper.problem(mf.paper.mesh(0), viscosity))
    first = solver.solve()
    viscosity.assign(5)
    second = solver.solve()
    assert norm(second.stress - 5 * first.stress) < 1e-6 * norm(second.stress)


def test_a_solver_works_again_after_bad_data():
    rate = fd.Constant(1)
    solver = mf.StokesSolver(every_condition(distorted_cube(2), rate=rate))
    rate.assign(float("nan"))
    with pytest.raises(mf.InputError, match="finite"):
        solver.solve()
    rate.assign(2)
    assert solver.solve().flux(1) == pytest.approx(-2)


@both_solvers
def test_new_numbers_compile_nothing(solver):
    def run(viscosity, rate, alpha, pressure, push):
        boundaries = {1: mf.Inflow(rate), 2: mf.Pressure(pressure), (3, 4): mf.NoSlip()}
        boundaries |= {5: mf.Velocity((push, 0, 0)), 6: mf.Traction((0, push, 0))}
        problem = mf.StokesProblem(distorted_cube(2), viscosity, (0, 0, push), boundaries)
        assert norm(mf.solve(problem, "hdg", solver=solver, alpha=alpha).stress) > 0
        return {line for line in Path("/proc/self/maps").read_text().split() if cache in line}

    cache = os.path.realpath(configuration["cache_dir"])
    compiled = run(1.0, 1.0, 6.0, 0.0, 1.0)
    never_seen = (1 + int.from_bytes(os.urandom(4)) / 2**32 for _ in range(5))
    assert compiled and run(*(6 * number for number in never_seen)) == compiled


def with_changing_data(mesh):
    x, y, z = fd.SpatialCoordinate(mesh)
    data = {name: fd.Constant(1) for name in ("bump", "drag", "length", "level")}
    data["spin"] = fd.Constant((0, 0, 0))
    plain = every_condition(mesh)
    problem = mf.StokesProblem(
        mesh,
        data["level"] * (1 + data["bump"] * y * z),
        plain.force,
        {**plain.boundaries, 3: mf.Slip(data["length"])},
        drag=data["drag"] * x,
        extra=lambda u, v: fd.dot(fd.cross(data["spin"], u), v) * fd.dx,
    )
    return problem, data


@pytest.mark.parallel([1, 2])
def test_new_coefficients_keep_the_layout_and_give_the_flow_of_a_new_solver():
    problem, data = with_changing_data(distorted_cube(6))
    solver = mf.StokesSolver(problem, rtol=1e-10)
    solver.solve()
    cycle = set_up_of(solver).cycle.context

    def interpolations():
        solvers = cycle.coarse, set_up_of(solver).laplacians["darcy"].ksp
        return [ksp.pc.getMGInterpolation(1).id for ksp in solvers]

    layout = cycle.patches.layout
    changes = [("bump", 4, True), ("drag", 30, True), ("length", 0.1, True), ("level", 3, True)]
    for name, value, keeps in [*changes, ("bump", 1e4, False), ("spin", (3, 0, 1), False)]:
        before = interpolations()
        data[name].assign(value)
        flow, fresh = solver.solve(), mf.solve(problem, rtol=1e-10)
        assert_same_flow(flow, fresh, 1e-7)
        assert flow.report.iterations <= fresh.report.iterations + 4
        assert set_up_of(solver).cycle.context.patches.layout is layout
        assert (interpolations() == before) == keeps
    assert "set-up" not in solver.solve().report.phases


def test_an_own_method_follows_its_own_constants():
    weight = fd.Constant(1)
    solver = mf.StokesSolver(
        cavity(distorted_cube(2)), lambda spaces, nu: own_hdg(spaces, weight * nu), rtol=1e-11
    )
    first = solver.solve()
    assert "set-up" not in solver.solve().report.phases
    weight.assign(3)
    assert solver.solve().dissipation == pytest.approx(3 * first.dissipation)


def test_a_solve_starts_from_an_earlier_flow():
    problem, data = with_changing_data(distorted_cube(4))
    for settings in ({}, {"solver_parameters": {"ksp_pc_side": "right"}}, {"solver": "direct"}):
        exact = mf.solve(problem, rtol=1e-11, **settings)
        again = mf.solve(problem, rtol=1e-7, initial=exact, **settings)
        assert again.report.iterations == 0 and again.report.residuals[0] < 1e-9
        assert_same_flow(again, exact, 1e-9)

    data["bump"].assign(1.001)
    cold, warm = mf.solve(problem), mf.StokesSolver(problem).solve(initial=exact)
    assert warm.report.iterations < 0.75 * cold.report.iterations
    assert_same_flow(warm, cold, 1e-7)


def test_a_poor_start_does_no_harm():
    mesh = distorted_cube()
    wild, problem = mf.solve(every_condition(mesh, rate=1e14)), every_condition(mesh)
    assert_same_flow(mf.solve(problem, initial=wild), mf.solve(problem), 1e-12)


def test_a_solve_starts_from_a_saved_flow(tmp_path):
    def shear(mesh):
        velocity = mf.Velocity((fd.SpatialCoordinate(mesh)[2], 0, 0))
        return mf.StokesProblem(mesh, 1, (0, 0, 1), {(1, 2, 3, 4, 5, 6): velocity})

    mf.solve(shear(distorted_cube()), rtol=1e-12).save(tmp_path / "shear.h5")
    saved = mf.load_flow(tmp_path / "shear.h5")
    assert mf.solve(shear(saved.mesh), initial=saved).report.iterations == 0
