"""The condition for fluid that enters through an opening."""

import firedrake as fd
import layered_pipe
import numpy as np
import pytest
from samples import norm

import mcsflow as mf

PLATES = {(3, 4): mf.Slip(), (5, 6): mf.NoSlip()}


def diffuser():
    """A channel whose width doubles. Its inlet has the area 1/4."""
    mesh = fd.BoxMesh(9, 1, 4, 3, 0.25, 1)
    x = mesh.coordinates.dat.data
    x[:, 2] = (x[:, 2] - 0.5) * (1 + x[:, 0] / 3)
    return mesh


def test_poiseuilles_flow_is_kept_however_its_ends_are_tagged():
    box = fd.BoxMesh(6, 1, 6, 2, 1 / 3, 1)
    facets = fd.FunctionSpace(box, "HDiv Trace", 0)
    at_ends = fd.conditional(abs(fd.SpatialCoordinate(box)[0] - 1) > 0.999, 1, 0)
    markers = [fd.Function(facets).interpolate(at_ends), fd.Function(facets), fd.Function(facets)]
    speeds = []
    for mesh, ends in ((box, (1, 2)), (fd.RelabeledMesh(box, markers, [7, 1, 2]), 7)):
        problem = mf.NavierStokesProblem(mesh, 0.01, (0.12, 0, 0), {ends: mf.Pressure(), **PLATES})
        speeds.append(fd.assemble(mf.solve(problem).velocity[0] * fd.dx) * 3 / 2)
    assert speeds[0] == pytest.approx(1, rel=0.02) and speeds[1] == pytest.approx(speeds[0])


def test_fluid_that_is_drawn_in_through_a_slanted_opening_forms_no_jet():
    """The drag's dissipation would allow a jet that brings 35 times a plug flow's energy."""
    mesh = fd.BoxMesh(10, 4, 4, 5, 1, 1)
    x = mesh.coordinates.dat.data
    x[:, 0] += 0.8 * x[:, 1] * (1 - x[:, 0] / 5)
    drag = fd.conditional(fd.SpatialCoordinate(mesh)[0] > 4, 20.0, 0.0)
    sides = {1: mf.Pressure(0), 2: mf.Velocity((1, 0, 0)), (3, 4, 5, 6): mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, 1e-3, None, sides, drag=drag)
    *_, flow = mf.evolve(problem, dt=0.1, until=2)
    normal = fd.dot(flow.velocity, fd.FacetNormal(mesh))
    speed = -flow.flux(1) / flow.area(1)
    assert fd.assemble(abs(normal) ** 3 * fd.ds(1, degree=4)) < 5 * speed**3 * flow.area(1)


@pytest.mark.filterwarnings("ignore:.*prisms are split")
def test_a_pipe_flow_that_slows_down_between_two_pressures_keeps_its_peaked_profile(tmp_path):
    layered_pipe.write_mesh(tmp_path / "pipe.msh", 0.22, 2)
    mesh, t = mf.load_mesh(tmp_path / "pipe.msh"), fd.Constant(0)

    def fluxes(backflow):
        drive = mf.Pressure(384 * fd.sin(2 * fd.pi * t), backflow)
        sides = {"inlet": drive, "outlet": mf.Pressure(0, backflow), "wall": mf.NoSlip()}
        problem = mf.NavierStokesProblem(mesh, layered_pipe.NU, None, sides)
        *_, flow = mf.evolve(problem, dt=0.04, until=0.8, time=t)
        return flow.history.flux("outlet")

    default, natural = fluxes(None), fluxes(0)
    assert abs(default - natural).max() < 2e-3 * natural.max()


def test_an_oscillating_channel_flow_at_a_high_reynolds_number_is_that_without_convection():
    """Womersley's flow solves both equations. It enters and leaves each end at once."""
    mesh, t = fd.BoxMesh(4, 1, 10, 0.5, 0.1, 1), fd.Constant(0)

    def fluxes(kind, backflow=None):
        ends = {1: mf.Pressure(0.1 * fd.cos(0.2 * t), backflow), 2: mf.Pressure(0, backflow)}
        problem = kind(mesh, 2e-3, None, ends | PLATES)
        *_, flow = mf.evolve(problem, dt=0.5, until=25, time=t, rtol=1e-6)
        return flow.history.flux(2)

    default, natural, total = (fluxes(mf.NavierStokesProblem, beta) for beta in (None, 0, 1))
    expected = fluxes(mf.StokesProblem)
    assert abs(default - natural).max() < 1e-3 * abs(expected).max()
    assert abs(default - expected).max() < 0.05 * abs(expected).max() < abs(total - expected).max()


@pytest.mark.parallel([1, 2])
def test_a_run_stays_at_the_steady_flow_and_keeps_the_inlets_pressure():
    sides = {1: mf.Pressure(1), 2: mf.Resistance(4), **PLATES}
    problem = mf.NavierStokesProblem(diffuser(), 0.02, boundaries=sides)
    steady = mf.solve(problem)
    *_, flow = mf.evolve(problem, dt=0.5, until=4, initial=steady)
    assert flow.flux(2) == pytest.approx(steady.flux(2), rel=1e-6)
    assert -flow.force(1)[0] / 0.25 == pytest.approx(1)


@pytest.mark.parametrize("dt", [0.05, 20])
def test_they_also_agree_where_the_backflow_term_acts_in_part(dt):
    """The fluid is drawn out of a diffuser, whose inlet would bring more energy than it uses."""
    sides = {1: mf.Pressure(0), 2: mf.Inflow(-0.25), **PLATES}
    problem = mf.NavierStokesProblem(diffuser(), 0.02, boundaries=sides)
    steady = mf.solve(problem, rtol=1e-10)
    u = steady.velocity
    theta = steady.force(1)[0] / fd.assemble(u[0] ** 2 / 2 * fd.ds(1))
    assert 0.05 < theta < 0.95 and steady.report.newton_steps < 10
    entering, leaving = (fd.assemble(u[0] ** 3 / 2 * fd.ds(tag)) for tag in (1, 2))
    assert (1 - theta) * entering == pytest.approx(leaving + 0.9 * steady.dissipation, rel=1e-3)
    *_, flow = mf.evolve(problem, dt=dt, until=3 * dt, initial=steady)
    assert flow.force(1) == pytest.approx(steady.force(1), abs=1e-7)


@pytest.mark.parallel([1, 2])
def test_an_eddy_at_an_outlet_gets_the_whole_term_and_the_inlet_none():
    """A force drives the fluid back along one wall of the outlet, which has two tags."""
    box = fd.BoxMesh(6, 1, 6, 2, 1 / 3, 1)
    x, _, z = fd.SpatialCoordinate(box)
    facets = fd.FunctionSpace(box, "HDiv Trace", 0)
    halves = [fd.conditional(fd.And(x > 1.999, half), 1, 0) for half in (z < 0.5, z > 0.5)]
    mesh = fd.RelabeledMesh(box, [fd.Function(facets).interpolate(h) for h in halves], [2, 7])
    x, _, z = fd.SpatialCoordinate(mesh)
    force = fd.as_vector([fd.conditional(fd.And(x > 4 / 3, z > 0.5), -8, 0), 0, 0])

    def flow(inlet, outlet):
        sides = {1: mf.Pressure(5, inlet), (2, 7): mf.Pressure(0, outlet), **PLATES}
        return mf.solve(mf.NavierStokesProblem(mesh, 0.1, force, sides), rtol=1e-10)

    default = flow(None, None)
    assert default.flux(7) < 0 < default.flux(2)
    assert norm(default.velocity - flow(0, 1).velocity) < 1e-7
    assert norm(default.velocity - flow(0, 0).velocity) > 1e-5


@pytest.mark.parametrize("order", [1, 2])
def test_zero_is_the_natural_condition_and_lets_a_slanting_stream_in(order):
    stream = fd.Constant((1, 0, -0.3))
    sides = {(1, 5): mf.Velocity(stream), (3, 4): mf.Slip(), (2, 6): mf.Traction(backflow=0)}
    problem = mf.NavierStokesProblem(fd.UnitCubeMesh(2, 2, 2), 0.01, boundaries=sides)
    flow = mf.solve(problem, "hdg", order=order)
    assert norm(flow.velocity - stream) < 1e-6 and np.linalg.norm(flow.force(6)) < 1e-6


@pytest.mark.parametrize("beta", [0.5, 1, 3])
def test_a_number_takes_that_share_of_the_kinetic_energy_off_the_pressure(beta):
    """A plug flow has 6 − beta ρ U²/2 = drag U."""
    sides = {1: mf.Pressure(6, beta), 2: mf.Pressure(0), (3, 4, 5, 6): mf.Slip()}
    problem = mf.NavierStokesProblem(fd.UnitCubeMesh(2, 2, 2), 1, None, sides, drag=1, density=4)
    assert mf.solve(problem).flux(2) == pytest.approx(max(np.roots([2 * beta, 1, -6])))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.Pressure(0, -1), "Pressure's backflow is -1"),
        (lambda: mf.Traction(backflow="on"), "give a number"),
        (lambda: mf.Resistance(1, backflow=float("nan")), "finite"),
        (lambda: mf.Windkessel(1, 1, 1, backflow=(1, 1, 1)), "scalar"),
    ],
)
def test_a_bad_weight_is_refused(make, message):
    with pytest.raises(mf.InputError, match=message):
        make()
