"""Scalars against closed forms, and what the scheme must keep exactly."""

import firedrake as fd
import numpy as np
import pytest
import transport_cases as known
from samples import SIDES, bent_cube, distorted_cube, layered_cube, norm, periodic_channel
from scipy.integrate import solve_ivp

import mcsflow as mf
from mcsflow.discretisation.orders import ORDERS
from mcsflow.meshes.topology import Topology
from mcsflow.transport import forms
from mcsflow.transport.advection import Advection
from mcsflow.transport.space import ScalarSpace

both_orders = pytest.mark.parametrize("order", [1, 2])


def plug_flow(mesh, order=1, speed=1.0):
    return mf.solve(
        mf.StokesProblem(mesh, 1, None, {SIDES: mf.Velocity((speed, 0, 0))}), order=order
    )


def at_rest(mesh):
    return mf.solve(mf.StokesProblem(mesh, 1, None, {SIDES: mf.NoSlip()}))


def steady(flow, *scalars, **options):
    return mf.solve(mf.TransportProblem(flow, scalars), **options)


def total(function):
    return fd.assemble(function * fd.dx(degree=5))


def duct(mesh, scalars, rate=1.0):
    sides = {1: mf.Inflow(rate, "plug"), 2: mf.Pressure(), (3, 4, 5, 6): mf.NoSlip()}
    return mf.NavierStokesProblem(mesh, 0.1, None, sides, scalars=scalars)


@pytest.mark.parametrize(("order", "make"), [(1, distorted_cube), (2, bent_cube)])
def test_the_tables_give_both_derivatives_of_the_advections_form(order, make):
    space = ScalarSpace(ORDERS[order](Topology(make(2))))
    u = fd.Function(space.dofs.spaces.velocity)
    u.dat.data[:] = np.random.default_rng(0).normal(size=len(u.dat.data))
    trial, test = fd.TrialFunction(space.functions), fd.TestFunction(space.functions)
    expected = space.blocks(forms.advection(space, u, trial, test), "the advection")
    blocks = np.zeros_like(expected)
    advection = Advection(space)
    advection.add_to(blocks, u)
    assert abs(blocks - expected).max() < 1e-13 * abs(expected).max()

    values = np.random.default_rng(1).normal(size=space.nodes.shape)
    change = fd.Function(u.function_space())
    change.dat.data[:] = np.random.default_rng(2).normal(size=len(u.dat.data))
    form = forms.advection(space, u, space.function(values, "T"), test)
    expected = fd.assemble(fd.derivative(form, u, change)).dat.data_ro[space.nodes]
    found = advection.by_velocity(values, u) @ change.dat.data_ro[u.cell_node_map().values, None]
    assert abs(found[..., 0] - expected).max() < 1e-13 * abs(expected).max()


@pytest.mark.parametrize(("order", "make"), [(1, distorted_cube), (2, bent_cube)])
def test_a_constant_stays_constant(order, make):
    mesh = make(2)
    sides = {1: mf.Value(300), 3: mf.Transfer(2, 300)}
    problem = duct(mesh, [mf.Scalar(mesh, "T", 1e-3, initial=300, boundaries=sides)])
    for flow in mf.evolve(problem, dt=0.1, until=0.3, order=order, rtol=1e-2):
        assert abs(flow.scalars["T"].dat.data_ro - 300).max() < 1e-10
    assert flow.flux(2, "T") == pytest.approx(300, rel=1e-12)


@pytest.mark.parametrize(("order", "make"), [(1, distorted_cube), (2, bent_cube)])
def test_the_budget_closes_at_any_tolerance(order, make):
    mesh = make(2)
    sides = {1: mf.Value(1), 3: mf.Flux(0.3), 4: mf.Transfer(2, -1)}
    problem = duct(mesh, [mf.Scalar(mesh, "c", 0.05, source=0.7, boundaries=sides)])
    made = 0.7 * fd.assemble(1 * fd.dx(mesh, degree=5))
    flow = mf.solve(problem, order=order, rtol=1e-2)
    assert flow.flux(SIDES, "c") == pytest.approx(made, abs=1e-12)
    assert flow.flux(3, "c") == pytest.approx(-0.3 * flow.area(3), rel=1e-4)
    assert flow.flux(5, "c") == pytest.approx(0, abs=1e-14)
    *_, before, last, flow = mf.evolve(problem, dt=0.1, until=0.3, order=order)
    totals = [total(f.scalars["c"]) for f in (flow, last, before)]
    assert np.dot([15, -20, 5], totals) + flow.flux(SIDES, "c") == pytest.approx(made, abs=1e-11)


def test_each_cell_keeps_its_budget():
    """Without diffusion the fluxes are u·n times the upwind value, and balance the source."""
    mesh = distorted_cube(3)
    flow = mf.solve(duct(mesh, [mf.Scalar(mesh, "age", 0, 1, boundaries={(1, 2): mf.Value(0)})]))
    age, cell = flow.scalars["age"], fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    across = fd.dot(flow.velocity, fd.FacetNormal(mesh))
    leaving = fd.max_value(across, 0) * age
    budget = fd.jump(leaving) * fd.jump(cell) * fd.dS(degree=3) + leaving * cell * fd.ds(degree=3)
    assert abs(fd.assemble(budget - cell * fd.dx).dat.data_ro).max() < 1e-10
    assert flow.flux(2, "age") == pytest.approx(1)  # the volume


@pytest.mark.parametrize(("order", "sizes"), [(1, (3, 6)), (2, (2, 4))])
def test_a_coupled_scalar_converges_at_the_velocitys_order(order, sizes):
    coarse, fine = (known.manufactured(distorted_cube(n), order, 0.1) for n in sizes)
    for name in ("scalar", "velocity"):
        assert np.log2(coarse[name] / fine[name]) > order + 0.7


def test_graetzs_numbers_and_taylors_dispersion_hold_on_a_coarse_pipe():
    flow = known.poiseuille(0.3)
    for wall, nusselt in known.GRAETZ.items():
        assert known.graetz(flow, wall) == pytest.approx(nusselt, rel=0.02)
    assert known.taylor(flow) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("by_volume", [True, False])
@both_orders
def test_two_layers_and_a_transfer_conduct_in_series(order, by_volume):
    mesh = layered_cube(2)
    z = fd.SpatialCoordinate(mesh)[2]
    kappa = {"oil": 1e-3, "water": 10} if by_volume else fd.conditional(z < 0.5, 1e-3, 10)
    T = mf.Scalar(mesh, "T", kappa, boundaries={5: mf.Value(1), 6: mf.Transfer(0.01, 0)})
    flow = mf.solve(mf.StokesProblem(mesh, 1, None, {SIDES: mf.NoSlip()}, scalars=[T]), order=order)
    assert flow.flux(6, "T") == pytest.approx(1 / (0.5 / 1e-3 + 0.5 / 10 + 1 / 0.01), rel=1e-7)


def test_a_layer_without_diffusivity_insulates():
    mesh = layered_cube(2)
    c = mf.Scalar(mesh, "c", {"oil": 0, "water": 1}, boundaries={6: mf.Value(1)})
    *_, flow = mf.evolve(mf.TransportProblem(at_rest(mesh), [c]), dt=1, until=12)
    assert flow.at([(0.3, 0.4, 0.4), (0.3, 0.4, 0.6)], "c") == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_wall_layers_resolve_a_thin_thermal_layer():
    """Suction through a wall holds the layer exp(−x/κ), on cells of aspect up to 1000."""
    mesh = fd.UnitCubeMesh(30, 2, 2)
    x = mesh.coordinates.dat.data[:, 0]
    x[:] = np.expm1(6 * x) / np.expm1(6)
    T = mf.Scalar(mesh, "T", 0.005, boundaries={1: mf.Value(1), 2: mf.Value(0)})
    flow = steady(plug_flow(mesh, speed=-1), T)
    assert total(flow.scalars["T"]) == pytest.approx(0.005, rel=0.01)
    assert flow.report.scalar_iterations["T"] < 30


def test_a_wave_travels_round_a_periodic_channel():
    mesh = periodic_channel(8, 2)
    x = fd.SpatialCoordinate(mesh)[0]
    sides = {mf.UNTAGGED: mf.Velocity((1, 0, 0))}
    c = mf.Scalar(mesh, "c", 0.1, initial=fd.sin(np.pi * x / 2))
    *_, flow = mf.evolve(
        mf.StokesProblem(mesh, 1, None, sides, scalars=[c]), dt=0.05, until=1, initial=(1, 0, 0)
    )
    exact = np.exp(-0.1 * np.pi**2 / 4) * fd.sin(np.pi * (x - 1) / 2)
    assert norm(flow.scalars["c"] - exact) < 0.03 * norm(exact)


def test_reacting_scalars_of_unlike_sizes_follow_their_rate_equations():
    """A + A ⇌ B in plug flow, with B counted in a unit that is 1e9 times as large."""
    mesh = fd.UnitCubeMesh(12, 1, 1)

    def rate(a, b):
        return 3 * a**2 - 1e9 * b

    A = mf.Scalar(mesh, "A", 0, lambda a: -2 * rate(a, B.field), 1, {1: mf.Value(1)})
    B = mf.Scalar(mesh, "B", 0, lambda b: 1e-9 * rate(A.field, b), 0, {1: mf.Value(0)})
    C = mf.Scalar(mesh, "C", 0, 1e9 * B.field, 0, {1: mf.Value(0)})
    flow = steady(plug_flow(mesh), C, A, B)

    def slopes(_, y):
        return np.array([-2, 1, 0]) * rate(y[0], 1e-9 * y[1]) + [0, 0, y[1]]

    exact = solve_ivp(slopes, (0, 1), [1, 0, 0], rtol=1e-9).y[:, -1] * [1, 1e-9, 1]
    assert [flow.flux(2, name) for name in "ABC"] == pytest.approx(exact, rel=2e-3, abs=0)


def test_a_diffusivity_may_follow_its_scalar():
    """Kirchhoff's transform gives the flux ∫ κ dT across a slab."""
    mesh = fd.UnitCubeMesh(16, 1, 1)
    T = mf.Scalar(mesh, "T", lambda T: fd.exp(2 * T), boundaries={1: mf.Value(1), 2: mf.Value(0)})
    assert steady(at_rest(mesh), T).flux(2, "T") == pytest.approx(np.expm1(2) / 2, rel=0.01)


def test_a_wall_may_radiate():
    mesh = distorted_cube(2)
    sides = {1: mf.Value(3), 2: mf.Flux(lambda T: -(T**4) / 16)}  # which holds at T = 2
    flow = steady(at_rest(mesh), mf.Scalar(mesh, "T", 1, boundaries=sides))
    assert flow.at((1, 0.3, 0.6), "T") == pytest.approx(2, rel=1e-8)


def test_a_scalar_is_of_second_order_in_time_and_steers_the_steps():
    mesh = distorted_cube(2)
    time = fd.Constant(0)
    problem = mf.TransportProblem(
        at_rest(mesh), [mf.Scalar(mesh, "c", 1, lambda c: fd.cos(5 * time) - c, initial=1)]
    )
    exact = (np.cos(5) + 5 * np.sin(5) + 25 * np.exp(-1)) / 26

    def error(**steps):
        *earlier, flow = mf.evolve(problem, until=1, time=time, **steps)
        return abs(flow.at((0.5, 0.5, 0.5), "c") - exact), len(earlier)

    assert error(dt=1 / 20)[0] / error(dt=1 / 40)[0] > 3.5
    gap, steps = error(dt=1, tolerance=1e-4)
    assert gap < 3e-3 and steps < 100


@both_orders
def test_the_limiter_keeps_a_front_within_its_bounds_and_loses_nothing(order):
    mesh = distorted_cube(3)
    flow = plug_flow(mesh, order)
    points = np.random.default_rng(1).uniform(size=(2000, 3))
    ends = {}
    for bounds in (None, (0, 1)):
        c = mf.Scalar(mesh, "c", 0, boundaries={1: mf.Value(1)}, bounds=bounds)
        *_, ends[bounds] = mf.evolve(mf.TransportProblem(flow, [c]), dt=0.05, until=0.3)
    free, limited = (end.at(points, "c") for end in ends.values())
    assert free.min() < -0.01
    assert limited.min() >= -1e-14 and 0.99 < limited.max() <= 1 + 1e-14
    assert total(ends[0, 1].scalars["c"]) == pytest.approx(0.3, abs=3e-3)
    assert (limited[points[:, 0] > 0.9] < 0.05).all()


def test_the_limiter_keeps_the_total_of_a_closed_domain_exactly():
    mesh = distorted_cube(3)
    x = fd.SpatialCoordinate(mesh)[0]
    c = mf.Scalar(mesh, "c", 0, initial=fd.conditional(x < 0.45, 1, 0), bounds=(0, 1))
    sides = {6: mf.Velocity((1, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    flows = list(mf.evolve(mf.StokesProblem(mesh, 1, None, sides, scalars=[c]), dt=0.3, until=3))
    assert np.ptp([total(flow.scalars["c"]) for flow in flows]) < 1e-13
    assert all(abs(flow.scalars["c"].dat.data_ro - 0.5).max() <= 0.5 + 1e-14 for flow in flows)


@pytest.mark.parametrize(("order", "sizes"), [(1, (4, 12)), (2, (2, 5))])
def test_the_iterations_stay_level_from_diffusion_to_advection(order, sizes):
    for n in sizes:
        flow = known.given_flow(distorted_cube(n), order)
        assert max(known.iterations(flow, kappa) for kappa in (1e3, 1e-2, 1e-4)) <= 32
        assert known.iterations(flow, 0) <= 7


def test_a_passive_scalar_costs_no_flow_solve_and_gives_the_same_in_a_loaded_flow(tmp_path):
    def dye(mesh):
        return mf.Scalar(mesh, "dye", 0.01, boundaries={1: mf.Value(0), 3: mf.Value(1)})

    mesh = distorted_cube(3)
    plain = mf.solve(duct(mesh, []))
    flow = mf.solve(duct(mesh, [dye(mesh)]))
    assert flow.report.iterations == plain.report.iterations
    plain.save(tmp_path / "flow.h5")
    loaded = mf.load_flow(tmp_path / "flow.h5")
    later = steady(loaded, dye(loaded.mesh), solver="direct")
    assert later.report.iterations == 0
    assert later.flux(2, "dye") == pytest.approx(flow.flux(2, "dye"), rel=1e-8)
    assert later.force(3) == pytest.approx(flow.force(3))
