"""Steps that follow a tolerance: their error, their times, and data that jump."""

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mcsflow as mf

SLIDING = {(3, 4, 5, 6): mf.Slip()}


def pulse(t):
    return 1 + 50 * np.exp(-(((t - 0.35) / 0.03) ** 2))


def plug(time, comm=fd.COMM_WORLD):
    """u′ + 2 u = pulse(t), for the speed of a plug between walls that slide."""
    drive = 1 + 50 * fd.exp(-(((time - 0.35) / 0.03) ** 2))
    sides = {1: mf.Pressure(drive), 2: mf.Pressure(0), **SLIDING}
    return mf.StokesProblem(fd.UnitCubeMesh(2, 2, 2, comm=comm), 1, None, sides, drag=2)


def run_plug(dt, tolerance, comm=fd.COMM_WORLD):
    """The times of the steps, and the greatest error of the speed over its peak."""
    time = fd.Constant(0)
    *_, flow = mf.evolve(plug(time, comm), dt=dt, until=1, time=time, tolerance=tolerance)
    times = flow.history.times
    options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-12, "max_step": 0.01}
    exact = solve_ivp(lambda t, u: pulse(t) - 2 * u, (0, 1), [0], **options).y[0]
    return times, abs(flow.history.flux(2) - exact).max() / exact.max()


def test_the_error_follows_the_tolerance_in_fewer_steps_than_equal_ones_need():
    (_, coarse), (times, fine) = (run_plug(0.1, tolerance) for tolerance in (3e-3, 3e-4))
    assert fine < 0.4 * coarse and fine < 5e-3
    assert 2 * fine < run_plug(1 / len(times), None)[1]
    assert np.diff(times)[-1] > 10 * np.diff(times)[np.searchsorted(times, 0.35)]
    assert all(np.isclose(times, moment, rtol=1e-14).any() for moment in np.arange(1, 11) / 10)


@pytest.mark.parallel(2)
def test_all_ranks_take_the_steps_of_one():
    together, alone = (run_plug(0.25, 1e-2, comm)[0] for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    assert together == pytest.approx(alone, rel=0.02)


def test_a_windkessel_is_followed_where_the_velocity_is_steady():
    """Its capacitor charges in a fiftieth of the longest step: P = 1 + 4 (1 − exp(−t / 0.02))."""
    sides = {1: mf.Velocity((1, 0, 0)), 2: mf.Windkessel(1, 0.005, 4, start=0), **SLIDING}
    problem = mf.StokesProblem(fd.UnitCubeMesh(2, 2, 2), 1, None, sides)
    *_, flow = mf.evolve(problem, dt=1, until=1, initial=(1, 0, 0), tolerance=1e-4)
    exact = 1 + 4 * (1 - np.exp(-flow.history.times / 0.02))
    assert flow.history.mean_pressure(2) == pytest.approx(exact, abs=0.05)


def test_a_jump_in_the_inflow_is_crossed_and_the_steps_grow_again():
    sides = {1: mf.Inflow(lambda t: 1.0 if t < 0.43 else 0.2), 2: mf.Pressure(0)}
    sides[3, 4, 5, 6] = mf.NoSlip()
    problem = mf.NavierStokesProblem(fd.UnitCubeMesh(2, 3, 3), 0.5, None, sides)
    *_, flow = mf.evolve(problem, dt=0.25, until=1.5, tolerance=1e-2)
    times = flow.history.times
    assert len(times) < 70 and times[-1] - times[-2] == pytest.approx(0.25)
    assert np.diff(times)[np.searchsorted(times, 0.43) - 1] < 0.02
    assert flow.dissipation == pytest.approx(mf.solve(steady(problem, 0.2)).dissipation, rel=1e-3)


def steady(problem, rate):
    sides = {**problem.boundaries, 1: mf.Inflow(rate)}
    return mf.NavierStokesProblem(problem.mesh, problem.viscosity, None, sides)


def test_round_off_in_a_fluid_at_rest_does_not_shorten_the_steps():
    mesh, time = fd.UnitCubeMesh(2, 2, 2), fd.Constant(0)
    force = (1 + fd.sin(time)) * fd.grad(fd.SpatialCoordinate(mesh)[2] ** 2)
    problem = mf.NavierStokesProblem(mesh, 0.01, force, {(1, 2, 3, 4, 5, 6): mf.NoSlip()})
    flows = list(mf.evolve(problem, dt=0.5, until=10, time=time, tolerance=1e-3))
    assert len(flows) < 40 and fd.norm(flows[-1].velocity) < 1e-12


def test_a_run_that_stopped_between_two_times_of_output_goes_on_to_them(tmp_path):
    time = fd.Constant(0)
    problem, options = plug(time), {"dt": 0.1, "until": 0.5, "time": time, "tolerance": 1e-3}
    flows = list(mf.evolve(problem, **options))
    next(flow for flow in flows if flow.time > 0.33).save(tmp_path / "run.h5")
    resumed = list(mf.evolve(problem, initial=mf.load_flow(tmp_path / "run.h5"), **options))
    assert 0.4 in [flow.time for flow in resumed]
    assert resumed[-1].flux(2) == pytest.approx(flows[-1].flux(2), rel=2e-3)


def test_a_step_that_can_never_be_solved_raises():
    time = fd.Constant(0)
    sides = {1: mf.Inflow(1), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}
    problem = mf.StokesProblem(fd.UnitCubeMesh(2, 2, 2), 1, None, sides)
    options = {"solver_parameters": {"ksp_max_it": 1}, "rtol": 1e-12}
    with pytest.raises(mf.ConvergenceError, match="DIVERGED"):
        next(mf.evolve(problem, dt=0.1, until=1, time=time, tolerance=1e-3, **options))


@pytest.mark.parametrize("tolerance", [0, -1e-3, 1e-12, 1, float("nan"), "tight"])
def test_a_tolerance_that_is_no_relative_error_is_refused(tolerance):
    with pytest.raises(mf.InputError, match="tolerance"):
        mf.evolve(plug(fd.Constant(0)), dt=0.1, until=1, tolerance=tolerance)
