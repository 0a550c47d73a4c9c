"""The profiles of Inflow, and caps that are not quite plane."""

import firedrake as fd
import numpy as np
import pulsatile_inlet
import pytest
from pytest import approx

import mcsflow as mf

BOUNDARIES = {1: mf.Inflow(1), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}


def duct(warp):
    """A square duct whose inlet is a saddle, with its corners `warp` radii out of plane."""
    mesh = fd.BoxMesh(8, 4, 4, 2, 1, 1)
    x, y, z = mesh.coordinates.dat.data.T
    x += warp / np.sqrt(np.pi) * (2 * y - 1) * (2 * z - 1) * (1 - x / 2)
    return mesh


def test_a_warped_cap_takes_the_exact_flux_at_the_same_cost():
    plane, warped = (mf.solve(mf.StokesProblem(duct(w), boundaries=BOUNDARIES)) for w in (0, 0.05))
    assert warped.flux(1) == approx(-1, rel=1e-13)
    assert warped.dissipation == approx(plane.dissipation, rel=0.01)


def test_beyond_the_limit_the_message_gives_the_deviation_that_info_shows():
    mesh = duct(0.2)
    with pytest.raises(mf.InputError, match=r"by 20\.\d% of its radius, and 10%") as caught:
        mf.solve(mf.StokesProblem(mesh, boundaries=BOUNDARIES))
    assert mf.mesh_info(mesh).splitlines()[9].split()[-1] in str(caught.value)


def square_duct_run(mesh, until, initial=None, viscosity=0.02, **options):
    """The rate is half a sine, and is zero from the time 0.32 on."""
    inflow = mf.Inflow(lambda t: max(np.sin(10 * t), 0), "womersley")
    problem = mf.StokesProblem(mesh, viscosity, None, BOUNDARIES | {1: inflow})
    return list(mf.evolve(problem, dt=0.1, until=until, initial=initial, **options))


def test_a_pulse_has_the_wall_shear_of_the_developed_flow_all_along_a_tube():
    """The reference is Zielke's series."""
    mesh = pulsatile_inlet.layered_tube(3, 2)
    signal = pulsatile_inlet.pulse()._replace(dt=0.01, compared_from=0.03, until=0.06)
    assert pulsatile_inlet.errors(mesh, signal, 850, "womersley", rings=2)["error"] < 0.05


@pytest.mark.parametrize("order", [1, 2])
def test_between_plates_the_profile_is_the_closed_form_for_a_rate_that_grows(order):
    """w = exp(s t) (1 − cosh(k z) / cosh k), where ρ s = μ k² − drag. The steps vary in length."""
    mesh = fd.BoxMesh(1, 1, 16 // order, 1, 1, 1)
    k, density, drag = 6.0, 2.0, 4.0
    growth = (0.25 * k**2 - drag) / density
    mean = 1 - np.tanh(k) / k
    inflow = mf.Inflow(lambda t: mean * np.exp(growth * t), "womersley")
    sides = {1: inflow, 2: mf.Pressure(0), (3, 4, 5): mf.Slip(), 6: mf.NoSlip()}
    problem = mf.StokesProblem(mesh, 0.25, None, sides, drag=drag, density=density)
    flow = None
    for dt, until in ((0.1, 0.5), (0.04, 0.62), (0.07, 0.8)):
        *_, flow = mf.evolve(problem, dt=dt, until=until, initial=flow, order=order)
    z = np.linspace(0.01, 0.99, 20)
    speeds = flow.at([(0, 0.4, height) for height in z])[:, 0] / np.exp(growth * 0.8)
    assert speeds == approx(1 - np.cosh(k * z) / np.cosh(k), abs=0.012)


@pytest.mark.parametrize("viscosity", [0.02, mf.PowerLaw(0.02, 0.7)])
def test_the_flux_is_exact_and_the_fluid_coasts_on_at_a_rate_of_zero(viscosity):
    flows = square_duct_run(fd.BoxMesh(1, 4, 4, 1, 1, 1), 0.4, viscosity=viscosity)
    rates = [*np.sin(np.arange(1, 4)), 0]
    assert -flows[-1].history.flux(1) == approx(rates, abs=1e-13)
    core, rim = flows[-1].at([(0, 0.5, 0.5), (0, 0.5, 0.08)])[:, 0]
    assert core > 0.05 and rim < -0.05


def test_a_run_of_order_two_with_the_unsteady_profile_is_resumed(tmp_path):
    """`test_runs.py` resumes one of order 1, on other ranks."""
    points = [(0, 0.3, 0.4), (0, 0.9, 0.2), (0.6, 0.3, 0.4)]
    options = {"method": "hdg", "order": 2, "solver": "direct", "rtol": 1e-11}
    flows = square_duct_run(fd.BoxMesh(1, 2, 2, 1, 1, 1), 0.3, **options)
    flows[1].save(tmp_path / "run.h5")
    saved = mf.load_flow(tmp_path / "run.h5")
    (resumed,) = square_duct_run(saved.mesh, 0.3, saved, **options)
    for field in ("velocity", "mean_velocity"):
        assert resumed.at(points, field) == approx(flows[-1].at(points, field), abs=1e-8)


def test_a_steady_flow_with_the_unsteady_profile_is_the_developed_one_and_stays_so():
    mesh = fd.BoxMesh(1, 3, 3, 1, 1, 1)
    developed = mf.solve(mf.StokesProblem(mesh, boundaries=BOUNDARIES))
    problem = mf.StokesProblem(mesh, boundaries=BOUNDARIES | {1: mf.Inflow(1, "womersley")})
    *_, flow = mf.evolve(problem, dt=1e-3, until=3e-3, initial=mf.solve(problem))
    assert flow.at((0, 0.2, 0.45)) == approx(developed.at((0, 0.2, 0.45)), abs=1e-9)


def test_a_plug_has_one_speed_also_on_an_inlet_that_is_not_plane():
    sides = {(1, 3): mf.Inflow(6, "plug"), 2: mf.Pressure(0), (4, 5, 6): mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(fd.BoxMesh(2, 2, 2, 2, 1, 1), boundaries=sides))
    assert flow.at((0, 0.1, 0.95))[0] == approx(2) == flow.at((1.3, 0, 0.4))[1]
    assert flow.flux((1, 3)) == approx(-6, rel=1e-13)


def test_an_unknown_profile_is_refused():
    with pytest.raises(mf.InputError, match="'parabolic': use one of 'developed', 'plug'"):
        mf.Inflow(1, "parabolic")
