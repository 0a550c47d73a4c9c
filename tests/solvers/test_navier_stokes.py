"""Steady flow with inertia."""

import cases
import cavity
import firedrake as fd
import fluids
import numpy as np
import pytest
from samples import SIDES, assert_same_flow, both_methods, distorted_cube, fingerprint, norm

import mcsflow as mf
from mcsflow.discretisation.operators.a_block import Role
from mcsflow.solvers.lagging import LaggedSolver

GRADIENT = np.array([[0.3, 2, 0], [-1, 0.2, -1], [0.5, 1, -0.5]])


def through_cube(mesh, density=1.0, viscosity=0.02, size=1.0, speed=1.0, force=None):
    """Each kind of condition on one side. The flow is similar for the same Reynolds number."""
    x, y, _ = fd.SpatialCoordinate(mesh) / fd.Constant(size)
    stress = fd.Constant(density * speed**2)
    boundaries = {
        1: mf.Inflow(0.5 * speed * size**2),
        2: mf.Resistance(0.1 * density * speed / size**2),
        3: mf.Slip(),
        4: mf.NoSlip(),
        5: mf.Velocity((fd.Constant(speed) * x * (1 - y), 0, fd.Constant(speed) * 0.3 * x)),
        6: mf.Traction((0, 0, -0.1 * stress)),
    }
    return mf.NavierStokesProblem(mesh, viscosity, force, boundaries, density=density)


@both_methods
def test_a_linear_flow_is_exact(method):
    mesh = distorted_cube()
    u = fd.dot(fd.Constant(GRADIENT), fd.SpatialCoordinate(mesh))
    force = 3 * fd.dot(fd.Constant(GRADIENT), u)
    problem = mf.NavierStokesProblem(mesh, 0.1, force, {SIDES: mf.Velocity(u)}, density=3)
    flow = mf.solve(problem, method, rtol=1e-11)
    assert norm(flow.velocity - u) < 1e-9 and norm(flow.pressure) < 1e-8
    assert flow.dissipation == pytest.approx(0.05 * ((GRADIENT + GRADIENT.T) ** 2).sum())
    assert flow.force(1) == pytest.approx(0.1 * (GRADIENT + GRADIENT.T)[0], abs=1e-8)


def test_the_cylinder_has_the_drag_of_schafer_and_turek():
    flow = mf.solve(fluids.cylinder(fluids.cylinder_mesh(0.014), 0.45))
    drag = fluids.coefficients(flow.force("cylinder"), 0.2)[0]
    assert drag == pytest.approx(fluids.STEADY_CYLINDER["drag"], rel=0.015)
    assert flow.report.iterations < 100 and norm(fd.div(flow.velocity)) < 1e-13


def test_the_cavity_converges_from_rest_and_tells_its_reynolds_number():
    flow = mf.solve(fluids.cavity(8, 1000, grading=0.4))
    assert fluids.cavity_extrema(flow) == pytest.approx(cavity.EXTREMA, rel=0.2)
    assert flow.report.iterations < 250 and flow.report.newton_steps < 16
    assert "Navier-Stokes flow" in str(flow) and "Reynolds number: 1000," in str(flow)


def test_a_sphere_at_reynolds_200_has_its_drag_and_tells_the_number_of_its_diameter():
    flow = mf.solve(fluids.sphere(0.08, 200))
    drag = 4 * flow.force("sphere")[0] / (np.pi / 8)
    assert drag == pytest.approx(fluids.sphere_drag(200), rel=0.04)
    assert flow.report.newton_steps <= 10
    assert flow.report.reynolds == pytest.approx(200, rel=0.02)
    assert "the body's diameter" in str(flow)


def test_a_duct_between_two_pressures_is_not_throttled():
    """The usual backflow term would take the inflow's kinetic energy off the pressure: 40% here."""
    stokes = cases.duct(6, 1)
    flow = mf.solve(mf.NavierStokesProblem(stokes.mesh, 1, None, stokes.boundaries, density=600))
    assert flow.flux(2) == pytest.approx(cases.SQUARE_DUCT, rel=0.06)


def test_a_duct_between_two_pressures_keeps_its_developed_flow_at_reynolds_1500():
    viscosity = 1 / 1500
    drop = 2 * viscosity / cases.SQUARE_DUCT
    sides = {1: mf.Pressure(drop), 2: mf.Pressure(0), cases.WALLS: mf.NoSlip()}
    flow = mf.solve(mf.NavierStokesProblem(fd.BoxMesh(8, 5, 5, 2, 1, 1), viscosity, None, sides))
    assert flow.flux(2) == pytest.approx(1, rel=0.05) and flow.report.newton_steps <= 15


def test_the_jet_of_the_fda_nozzle_is_found_from_rest():
    """Order 1 on 2,000 cells overrates the pressure by a quarter."""
    flow = mf.solve(fluids.nozzle(fluids.nozzle_mesh(1.5)))
    assert flow.report.newton_steps <= 30
    assert flow.mean_pressure("inlet") == pytest.approx(fluids.NOZZLE_PRESSURE, rel=0.3)


def test_a_linear_solve_that_stops_at_its_limit_still_gives_an_update():
    problem = fluids.cavity(4, 400)
    flow = mf.solve(problem, solver_parameters={"ksp_max_it": 12, "ksp_rtol": 1e-9})
    assert_same_flow(flow, mf.solve(problem), 1e-6)


@pytest.mark.parallel([1, 2])
def test_pseudo_time_takes_over_when_a_linear_solve_fails(monkeypatch):
    problem = fluids.cavity(4, 1000)
    plain = mf.solve(problem)
    solve = LaggedSolver.solve

    def only_in_pseudo_time(self, jacobian, *arguments):
        if jacobian.wind and not jacobian.block.only(Role.MASS).summands:
            raise mf.ConvergenceError("Too many iterations.")
        return solve(self, jacobian, *arguments)

    monkeypatch.setattr(LaggedSolver, "solve", only_in_pseudo_time)
    assert_same_flow(mf.solve(problem), plain, 1e-6)


@pytest.mark.parallel([1, 3])
def test_forces_balance_the_momentum_that_leaves_on_any_number_of_ranks():
    mesh = distorted_cube()
    flow = mf.solve(through_cube(mesh, 2, force=(0.1, 0.2, 0)), rtol=1e-11)
    u, x = flow.velocity, fd.SpatialCoordinate(mesh)
    carried = 2 * fd.dot(u, fd.FacetNormal(mesh)) * u
    for total, field, expected in (
        (flow.force(SIDES), carried, [0.1, 0.2, 0]),
        (flow.torque(SIDES), fd.cross(x, carried), np.cross([0.5] * 3, [0.1, 0.2, 0])),
    ):
        leaving = [fd.assemble(part * fd.ds(degree=3)) for part in field]
        assert total + leaving == pytest.approx(expected, abs=1e-9)
    alone = through_cube(distorted_cube(comm=fd.COMM_SELF), 2, force=(0.1, 0.2, 0))
    assert fingerprint(flow) == pytest.approx(fingerprint(mf.solve(alone, rtol=1e-11)), abs=1e-8)


@both_methods
def test_both_solvers_agree(method):
    problem = through_cube(distorted_cube())
    direct = mf.solve(problem, method, solver="direct")
    assert_same_flow(mf.solve(problem, method), direct, 1e-6)
    assert direct.report.iterations < 30


def test_units_change_neither_the_flow_nor_the_steps():
    plain = mf.solve(through_cube(distorted_cube()))
    size, speed, density = 1e-4, 3e2, 1e3
    viscosity = 0.02 * size * speed * density
    other = mf.solve(through_cube(distorted_cube(size=size), density, viscosity, size, speed))
    assert other.flux(2) / (speed * size**2) == pytest.approx(plain.flux(2), rel=1e-6)
    assert other.report.reynolds == pytest.approx(plain.report.reynolds)
    assert abs(other.report.iterations - plain.report.iterations) <= 3


def test_a_gradient_in_the_force_leaves_the_velocity_alone():
    plain = fluids.cavity(3, 100)
    x, y, z = fd.SpatialCoordinate(plain.mesh)
    pushed = mf.NavierStokesProblem(plain.mesh, 0.01, 1e4 * fd.grad(x**3 * y + z), plain.boundaries)
    assert norm(mf.solve(pushed).velocity - mf.solve(plain).velocity) < 1e-8
    still = mf.NavierStokesProblem(plain.mesh, 1e-6, (0, 0, -9.81), {SIDES: mf.NoSlip()})
    assert norm(mf.solve(still).velocity) < 1e-9


def test_a_solver_follows_its_data_and_starts_from_a_flow():
    density = fd.Constant(50)
    lid = fluids.cavity(3, 1)
    solver = mf.StokesSolver(
        mf.NavierStokesProblem(lid.mesh, 1, None, lid.boundaries, density=density)
    )
    first = solver.solve()
    assert solver.solve(first).report.newton_steps <= 1
    density.assign(60)
    warm = solver.solve(first)
    cold = mf.solve(mf.NavierStokesProblem(lid.mesh, 1, None, lid.boundaries, density=60))
    assert_same_flow(warm, cold, 1e-6)


def test_the_options_and_monitors_of_snes_work(capfd, recwarn):
    problem = fluids.cavity(3, 100)
    options = {"snes_monitor": None, "snes_converged_reason": None, "snes_view": None}
    flow = mf.solve(problem, solver_parameters=options)
    printed = capfd.readouterr().out
    assert printed.count("SNES Function norm") == flow.report.newton_steps + 1
    assert "CONVERGED_FNORM_ABS" in printed and "newtonls" in printed
    searched = mf.solve(problem, solver_parameters={"snes_linesearch_type": "bt", "ksp_rtol": 1e-3})
    assert_same_flow(searched, flow, 1e-6)
    loose = mf.solve(problem, solver_parameters={"snes_rtol": 1e-2})
    assert loose.report.newton_steps < flow.report.newton_steps and not recwarn.list


@pytest.mark.parallel([1, 2])
def test_an_unconverged_iterate_never_passes_for_a_result():
    problem = fluids.cavity(3, 1e4)
    for options, reason in (
        ({"snes_max_it": 2}, "DIVERGED_MAX_IT"),
        ({"snes_type": "ksponly"}, "DIVERGED_TRUE_RESIDUAL"),
        ({"snes_stol": 0.9}, "DIVERGED_TRUE_RESIDUAL"),
    ):
        with pytest.raises(
            mf.ConvergenceError, match="Reynolds number 1e.04.*History.*evolve"
        ) as e:
            mf.solve(problem, solver_parameters=options)
        assert e.value.reason == reason and len(e.value.history) >= 2
        assert not e.value.flow.report.converged and "NOT CONVERGED" in str(e.value.flow)
        assert norm(fd.div(e.value.flow.velocity)) < 1e-13


def test_inertia_on_stretched_cells_leaves_a_slit_alone():
    stokes, flux = cases.slit(100, layers=4)
    problem = mf.NavierStokesProblem(stokes.mesh, 1, None, stokes.boundaries, density=1e9)
    flow = mf.solve(problem)
    assert flow.report.stabilised and flow.flux(2) == pytest.approx(flux, rel=0.03)


def test_what_has_no_steady_flow_with_inertia_is_refused():
    mesh = distorted_cube(2)
    with pytest.raises(mf.InputError, match="rigid motion free.*evolve"):
        mf.solve(mf.NavierStokesProblem(mesh, 1, None, {SIDES: mf.Traction()}))
    with pytest.raises(mf.InputError, match="density is -1"):
        mf.NavierStokesProblem(mesh, 1, None, {SIDES: mf.NoSlip()}, density=-1)
    with pytest.raises(mf.InputError, match="linear system"):
        mf.parts.Discretisation(fluids.cavity(2, 1))
