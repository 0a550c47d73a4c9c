"""Fluids whose viscosity follows the shear rate."""

import cases
import firedrake as fd
import fluids
import numpy as np
import pytest
from samples import SIDES, assert_same_flow, both_methods, distorted_cube, layered_cube, norm
from scipy.optimize import brentq

import mcsflow as mf

BLOOD = mf.CarreauYasuda(0.056, 0.00345, 3.313, 0.3568)


def slit(law, gradient=1.0, gap=1.0, kind=mf.StokesProblem, **more):
    mesh = fd.BoxMesh(3, 3, 12, gap / 4, gap / 4, gap)
    ends = {1: mf.Pressure(gradient * gap / 4), 2: mf.Pressure(0)}
    return kind(mesh, law, None, {**ends, (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}, **more)


def slit_flux(consistency, index, gradient=1.0, gap=1.0):
    shear = (gradient * gap / 2 / consistency) ** (1 / index)
    return gap**3 / 8 * index / (2 * index + 1) * shear


@both_methods
@pytest.mark.parametrize("index", [0.3, 1.5, 2.5])
def test_a_power_law_flows_between_plates_at_its_rate(method, index):
    flow = mf.solve(slit(mf.PowerLaw(1, index)), method)
    assert flow.flux(2) == pytest.approx(slit_flux(1, index), rel=0.02)
    assert flow.report.newton_steps <= 15


@pytest.mark.parametrize("index", [0.5, 1.5])
def test_a_power_law_flows_through_a_pipe_at_its_rate(index):
    mesh, ends, radius = fluids.pressed_pipe(0.1, 0.5, 3.0)
    flow = mf.solve(mf.NavierStokesProblem(mesh, mf.PowerLaw(2, index), None, ends))
    assert flow.flux("outlet") == pytest.approx(
        fluids.power_law_rate(radius, 3, 2, index), rel=0.02
    )


@pytest.mark.parametrize("gradient", [1e-6, 1e9])
def test_a_law_converges_in_any_units(gradient):
    flow = mf.solve(slit(mf.PowerLaw(1e-3, 0.5), gradient, 1e-2))
    assert flow.flux(2) == pytest.approx(slit_flux(1e-3, 0.5, gradient, 1e-2), rel=0.02)
    assert flow.report.newton_steps <= 12


def narrow_slit(law, pressure, gap=1.0):
    mesh = fd.BoxMesh(3, 1, 8, 3 / 8, 1 / 8, gap)
    sides = {1: mf.Pressure(pressure), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    return mf.StokesProblem(mesh, law, None, sides)


@pytest.mark.parallel([1, 2])
def test_binghams_law_has_buckinghams_flux_and_none_below_the_yield_stress():
    """The wall's stress is 1, so the flux per width is (1 − 3 τ/2 + τ³/2) / 6 for τ < 1."""
    limit = fd.Constant(0)
    problem = narrow_slit(mf.ShearDependent(lambda rate: 1 + limit / rate), 3 / 4)
    for stress, flux in ((0.5, 0.3125 / 6), (1.5, 0)):
        limit.assign(stress)
        flow = mf.solve(problem)
        assert 8 * flow.flux(2) == pytest.approx(flux, rel=0.005, abs=1e-8)
        assert flow.report.newton_steps <= 25


def test_binghams_law_has_buckinghams_flux_at_order_two():
    """With one layer of cells between the plug and each wall, the flux is 3% too high."""
    mesh = fd.BoxMesh(2, 1, 4, 0.5, 0.25, 1)
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    law = mf.ShearDependent(lambda rate: 1 + fd.Constant(0.5) / rate)
    flow = mf.solve(mf.StokesProblem(mesh, law, None, sides), order=2)
    assert 4 * flow.flux(2) == pytest.approx(0.3125 / 6, rel=0.05)
    assert flow.report.newton_steps <= 30


def test_a_strongly_thinning_fluid_converges_in_a_thin_gap():
    """The wall's stress is 1 by the balance of forces."""
    flow = mf.solve(narrow_slit(mf.PowerLaw(1, 0.2), 75, gap=0.01))
    assert flow.report.stabilised and flow.report.newton_steps <= 20
    assert flow.force(5)[0] / flow.area(5) == pytest.approx(1, rel=0.01)


def test_inflow_brings_the_profile_of_the_law():
    pressed = slit(mf.PowerLaw(1, 0.4))
    boundaries = {**pressed.boundaries, 1: mf.Inflow(slit_flux(1, 0.4))}
    flow = mf.solve(mf.StokesProblem(pressed.mesh, pressed.viscosity, None, boundaries))
    assert norm(flow.velocity - mf.solve(pressed).velocity) < 0.015 * norm(flow.velocity)
    assert -flow.force(1)[0] / flow.area(1) == pytest.approx(0.25, rel=0.03)


@pytest.mark.parallel([1, 2])
def test_each_volume_has_its_own_law():
    """In layered shear flow the stress is the same in both, and the rate jumps."""

    def blood(rate):
        return rate * (0.00345 + 0.05255 * (1 + (3.313 * rate) ** 2) ** -0.3216)

    mesh, lower = layered_cube(2), 2.0
    stress = blood(lower)
    upper = brentq(lambda rate: rate * (0.01 + 0.02 / (1 + rate)) - stress, 0, 100)
    z = fd.SpatialCoordinate(mesh)[2]
    u = fd.as_vector([fd.conditional(z < 0.5, lower * z, lower / 2 + upper * (z - 0.5)), 0, 0])
    laws = {"oil": BLOOD, "water": mf.ShearDependent(lambda rate: 0.01 + 0.02 / (1 + rate))}
    for solver in ("multigrid", "direct"):
        problem = mf.StokesProblem(mesh, laws, None, {SIDES: mf.Velocity(u)})
        flow = mf.solve(problem, solver=solver, rtol=1e-11)
        assert norm(flow.velocity - u) < 1e-8
        assert flow.force(5)[0] == pytest.approx(stress)
        assert flow.at((0.5, 0.5, 0.2), "viscosity") == pytest.approx(stress / lower)


@pytest.mark.parametrize("index", [0.5, 1.5])
def test_a_fluid_without_shear_is_solved(index):
    mesh, law = distorted_cube(2), mf.PowerLaw(1, index)
    for force, u in ((None, (0, 0, 0)), ((0, 0, -10), (0, 0, 0)), (None, (1, 2, 3))):
        flow = mf.solve(mf.StokesProblem(mesh, law, force, {SIDES: mf.Velocity(u)}))
        assert norm(flow.velocity - fd.Constant(u)) < 1e-6
        assert np.isfinite(flow.viscosity.dat.data_ro).all() and flow.viscosity.dat.data_ro.all()


def test_a_law_works_with_an_own_method_and_on_stretched_cells():
    problem = slit(BLOOD, 0.05)
    assert_same_flow(mf.solve(problem, cases.own_hdg), mf.solve(problem, "hdg"), 1e-6)
    thin, _ = cases.slit(30)
    flow = mf.solve(mf.StokesProblem(thin.mesh, mf.PowerLaw(1, 0.6), None, thin.boundaries))
    assert flow.flux(2) == pytest.approx(4 * 30 * slit_flux(1, 0.6, 1, 1 / 30), rel=0.04)


@pytest.mark.parametrize("index", [0.5, 1.5])
def test_a_run_from_rest_reaches_the_steady_flow_with_long_steps(index):
    problem = slit(mf.PowerLaw(1, index), kind=mf.NavierStokesProblem)
    *_, last = mf.evolve(problem, dt=2, until=14)
    assert last.flux(2) == pytest.approx(mf.solve(problem).flux(2), rel=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.PowerLaw(-1, 0.5), "consistency is -1"),
        (lambda: mf.PowerLaw(1, 0), "index is 0"),
        (lambda: mf.CarreauYasuda(0, 0, 1, 0.5), "at_rest is 0"),
        (lambda: mf.CarreauYasuda(1, -0.1, 1, 0.5), "at_infinity is -0.1"),
        (lambda: mf.ShearDependent(3), "give a function"),
        (lambda: mf.ShearDependent(lambda rate: -1 - rate), "no viscosity that is positive"),
        (lambda: mf.ShearDependent(lambda rate: 0), "no viscosity that is positive"),
        (lambda: mf.ShearDependent(lambda rate: 1 if rate > 1 else 2), "conditional"),
        (lambda: mf.ShearDependent(lambda rate: (rate, rate, rate)), "must be a scalar"),
    ],
)
def test_a_bad_law_is_refused_before_the_work(make, message):
    with pytest.raises(mf.InputError, match=message):
        mf.StokesProblem(distorted_cube(1), make(), None, {SIDES: mf.NoSlip()})


def test_a_law_that_fails_at_the_flows_rates_names_them():
    mesh = distorted_cube(2)
    lid = {6: mf.Velocity((100, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    with pytest.raises(mf.InputError, match="mend its law for the shear rates"):
        mf.solve(mf.StokesProblem(mesh, mf.ShearDependent(lambda rate: 10 - rate), None, lid))
