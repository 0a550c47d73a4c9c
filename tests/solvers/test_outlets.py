"""Outlets whose pressure follows their flux."""

import cases
import firedrake as fd
import numpy as np
import pytest
from samples import assert_same_flow, both_solvers, distorted_cube
from scipy.integrate import solve_ivp

import mcsflow as mf


def pressure(flow, boundary):
    """On a side of the unit cube, from its force."""
    return np.linalg.norm(flow.force(boundary))


@both_solvers
def test_a_resistance_is_in_series_with_the_duct(solver):
    duct = cases.duct(3, 1)
    own = 1 / mf.solve(duct).flux(2)
    for resistance in (0, 30, 1e7):
        ends = {**duct.boundaries, 1: mf.Pressure(3), 2: mf.Resistance(resistance, pressure=1)}
        flow = mf.solve(mf.StokesProblem(duct.mesh, boundaries=ends), solver=solver)
        assert flow.flux(2) == pytest.approx(2 / (own + resistance), rel=1e-6)


@pytest.mark.parallel([1, 3])
def test_stiff_outlets_share_the_flux_by_their_resistances_and_cost_few_steps():
    def solved(first, second):
        sides = {1: mf.Inflow(1), 2: first, 4: second, (3, 5, 6): mf.NoSlip()}
        return mf.solve(mf.StokesProblem(mesh, boundaries=sides))

    mesh = distorted_cube(4)
    plain = solved(mf.Pressure(), mf.Pressure())
    for stiffness in (10, 1e9):
        flow = solved(mf.Resistance(stiffness), mf.Windkessel(stiffness, 1, 2 * stiffness))
        assert pressure(flow, 2) == pytest.approx(
            stiffness * flow.flux(2), rel=1e-3 if stiffness < 99 else 1e-7
        )
        assert flow.report.iterations <= plain.report.iterations + 5
    assert flow.flux(2) == pytest.approx(0.75, rel=1e-6)
    flow = solved(mf.Resistance(10), mf.Resistance(30))
    fixed = solved(mf.Pressure(10 * flow.flux(2)), mf.Pressure(30 * flow.flux(4)))
    assert_same_flow(flow, fixed, 1e-7)


@pytest.mark.parametrize(("stiffness", "start"), [(1, None), (1e8, 2.0)])
def test_a_windkessel_follows_its_differential_equation(stiffness, start):
    mesh, t = distorted_cube(2), fd.Constant(0)
    proximal, capacitance, distal, far = 0.3, 0.25, 2.0, 0.5
    numbers = stiffness * proximal, capacitance / stiffness, stiffness * distal, stiffness * far
    outlet = mf.Windkessel(*numbers, start=start and start * stiffness)
    sides = {1: mf.Inflow(fd.sin(3 * t)), 2: outlet, cases.WALLS: mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, 0.1, None, sides)
    errors = []
    for dt in (0.05, 0.025):
        *_, flow = mf.evolve(problem, dt=dt, until=1, time=t)
        times = flow.history.times
        exact = solve_ivp(
            lambda t, p: (np.sin(3 * t) - (p - far) / distal) / capacitance,
            (0, 1),
            [start or far],
            t_eval=times,
            rtol=1e-10,
        ).y[0] + proximal * np.sin(3 * times)
        errors.append(abs(flow.history.force(2)[:, 0] / stiffness - exact).max())
        assert flow.report.iterations <= 15
    assert errors[0] > 3 * errors[1] and errors[1] < 0.008


def test_two_stiff_windkessels_keep_the_steps_of_plain_outlets():
    def run(first, second):
        sides = {1: mf.Inflow(fd.sin(3 * t)), 2: first, 4: second, (3, 5, 6): mf.NoSlip()}
        problem = mf.NavierStokesProblem(mesh, 0.01, None, sides)
        return list(mf.evolve(problem, dt=0.1, until=0.6, time=t))

    mesh, t = distorted_cube(4), fd.Constant(0)
    plain = run(mf.Pressure(), mf.Pressure())
    stiff = run(mf.Windkessel(1e7, 1e-9, 1e8), mf.Windkessel(3e7, 1e-9 / 3, 3e8))
    assert [flow.flux(2) / flow.flux(4) for flow in stiff] == pytest.approx([3] * 6, rel=1e-3)
    steps = [sum(flow.report.iterations for flow in flows) for flows in (plain, stiff)]
    assert steps[1] <= 1.3 * steps[0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.Resistance(-1), "R is -1"),
        (lambda: mf.Resistance("high"), "give a number"),
        (lambda: mf.Windkessel(1, -1, 1), "capacitance is -1"),
        (lambda: mf.Windkessel(1, 1, float("inf")), "finite"),
    ],
)
def test_a_bad_outlet_is_refused(make, message):
    with pytest.raises(mf.InputError, match=message):
        make()
