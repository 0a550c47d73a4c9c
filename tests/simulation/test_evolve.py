"""Flow in time."""

import itertools

import cases
import firedrake as fd
import fluids
import numpy as np
import pytest
from samples import SIDES, both_methods, distorted_cube, norm

import mcsflow as mf

GRADIENT = np.array([[0.3, 2, 0], [-1, 0.2, -1], [0.5, 1, -0.5]])


def last(run):
    *_, flow = run
    return flow


def vortices(mesh):
    x, y, z = np.pi * fd.SpatialCoordinate(mesh)
    return fd.cos(z) * fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y), 0])


def energies(problem, initial, **steps):
    return np.array([norm(f.velocity) for f in mf.evolve(problem, initial=initial, **steps)])


@pytest.mark.parametrize(("method", "solver"), [("mcs", "multigrid"), ("hdg", "direct")])
def test_the_order_in_time_is_two_and_the_default_tolerance_far_below_it(method, solver):
    """The flow is linear in space, so the whole error is that of the steps."""
    mesh, t = distorted_cube(2), fd.Constant(0)
    shape, G = fd.dot(fd.Constant(GRADIENT), fd.SpatialCoordinate(mesh)), fd.Constant(GRADIENT)
    u = fd.cos(2 * t) * shape
    force = 2 * (-2 * fd.sin(2 * t) * shape + fd.cos(2 * t) * fd.dot(G, u))
    problem = mf.NavierStokesProblem(mesh, 0.1, force, {SIDES: mf.Velocity(u)}, density=2)

    def end(dt, **more):
        return last(
            mf.evolve(problem, method, dt=dt, until=1, time=t, initial=u, solver=solver, **more)
        )

    flows = [end(0.1), end(0.05)]
    coarse, fine = (norm(flow.velocity - u) for flow in flows)
    assert 3.5 < coarse / fine < 4.8 and flows[1].time == float(t) == 1
    assert norm(flows[0].velocity - end(0.1, rtol=1e-11).velocity) < 0.02 * coarse


@both_methods
def test_ethier_and_steinmans_flow_converges_at_second_order(method):
    errors, t = [], fd.Constant(0)
    for cells in (3, 6):
        problem, u = fluids.ethier_steinman(cells, 0.5, t)
        flow = last(mf.evolve(problem, method, dt=0.3 / cells, until=0.2, time=t, initial=u))
        errors.append(fluids.relative_error(flow.velocity, u))
    assert errors[0] / errors[1] > 3.4 and errors[1] < 0.03


def test_womersleys_flow_has_its_rate_and_its_wall_shear():
    t, alpha = fd.Constant(0), 2.0
    mesh, ends, radius = fluids.pressed_pipe(0.13, 0.3, fd.cos(t))
    problem = mf.NavierStokesProblem(mesh, (radius / alpha) ** 2, None, ends)
    rate, shear = fluids.womersley(radius, alpha, 1.0)
    for flow in mf.evolve(problem, dt=np.pi / 12, until=2 * np.pi, time=t, average_from=np.pi):
        if flow.time > np.pi:
            phase, mean = np.exp(1j * flow.time), fd.assemble(flow.wall_shear[0] * fd.ds)
            assert abs(flow.flux("outlet") - (rate * phase).real) < 0.035 * abs(rate)
            assert abs(mean / flow.area("wall") - (shear * phase).real) < 0.035 * abs(shear)
    average = fd.assemble(flow.mean_wall_shear * fd.ds) / flow.area("wall")
    assert average == pytest.approx(2 / np.pi * abs(shear), rel=0.03)
    index = fd.assemble(flow.oscillatory_index * fd.ds) / flow.area("wall")
    assert index == pytest.approx((1 - abs(np.sin(np.angle(shear)))) / 2, abs=0.02)


@pytest.mark.parametrize("dt", [0.1, 5])
@pytest.mark.parametrize("condition", [mf.Slip(), mf.NoSlip(), mf.Traction(), mf.Pressure()])
@pytest.mark.filterwarnings("ignore:In the step to the time", "ignore:The mesh does not resolve")
def test_kinetic_energy_decays_without_viscosity(condition, dt):
    mesh = distorted_cube(3)
    stream = fd.Constant((0, 0, 0) if condition.fixes_normal else (0.5, 0, 0.2))
    problem = mf.NavierStokesProblem(mesh, 1e-8, None, {SIDES: condition})
    sizes = energies(problem, vortices(mesh) + stream, dt=dt, until=8 * dt)
    assert sizes[0] < norm(vortices(mesh) + stream) and (np.diff(sizes) < 0).all(), sizes


@pytest.mark.parametrize("outlet", [mf.Pressure(), mf.Traction(), mf.Resistance(3)])
def test_an_outlet_stays_stable_when_the_flow_turns_back(outlet):
    mesh, t = fd.BoxMesh(4, 4, 4, 1, 1, 1), fd.Constant(0)
    rate = fd.sin(np.pi * fd.min_value(t, 1.5))
    boundaries = {1: mf.Inflow(rate), 2: outlet, cases.WALLS: mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, 1e-6, None, boundaries)
    assert energies(problem, None, dt=0.2, until=5, time=t).max() < 1.5


@pytest.mark.parallel([1, 2])
def test_steps_are_few_and_divergence_free_and_a_gradient_changes_nothing():
    plain, t = fluids.cavity(5, 1000), fd.Constant(0)
    x, y, z = fd.SpatialCoordinate(plain.mesh)
    force = 1e3 * fd.sin(9 * t) * fd.grad(x**3 * y + z)
    pushed = mf.NavierStokesProblem(plain.mesh, 1e-3, force, plain.boundaries)
    runs = (mf.evolve(problem, dt=0.2, until=1.2, time=t) for problem in (plain, pushed))
    set_ups = 0
    for flow, other in zip(*runs, strict=True):
        assert flow.report.iterations <= 15 and norm(fd.div(flow.velocity)) < 1e-13
        assert norm(flow.velocity - other.velocity) < 1e-9
        set_ups += "set-up" in flow.report.phases
    assert set_ups <= 3


def test_a_tight_tolerance_is_reached_without_viscosity():
    mesh = distorted_cube(4)
    problem = mf.NavierStokesProblem(mesh, 1e-8, None, {SIDES: mf.Slip()})
    run = mf.evolve(problem, dt=0.2, until=0.4, initial=vortices(mesh), rtol=1e-11)
    assert max(flow.report.iterations for flow in run) < 60


def test_the_forces_balance_the_change_of_momentum():
    mesh = distorted_cube(2)
    sides = {1: mf.Inflow(1), 2: mf.Pressure(), cases.WALLS: mf.NoSlip()}
    problem = mf.StokesProblem(mesh, 0.1, (0, 1, 0), sides, density=3)
    flows = list(mf.evolve(problem, dt=0.1, until=0.3, rtol=1e-12))
    momenta = np.array([[fd.assemble(3 * u * fd.dx) for u in flow.velocity] for flow in flows])
    change = np.array([1, -4, 3]) @ momenta / 0.2
    assert flows[-1].force(SIDES) + change == pytest.approx([0, 1, 0], abs=1e-9)


def test_a_steady_flow_stays_as_it_is_and_the_last_step_is_shortened():
    problem = fluids.cavity(3, 100)
    steady = mf.solve(problem, rtol=1e-11)
    flows = list(mf.evolve(problem, dt=0.4, until=1, initial=steady))
    assert [flow.time for flow in flows] == [0.4, 0.8, 1] and steady.time == 0
    assert norm(flows[-1].velocity - steady.velocity) < 1e-8
    assert flows[-1].force(6) == pytest.approx(steady.force(6), abs=1e-8)
    assert flows[-1].dissipation == pytest.approx(steady.dissipation)


def test_long_steps_lead_to_a_steady_flow_that_is_stable():
    """With an extrapolated wind they would keep it oscillating."""
    problem = fluids.cavity(5, 1000)
    steady, flow = mf.solve(problem), last(mf.evolve(problem, dt=20, until=300))
    assert norm(flow.velocity - steady.velocity) < 1e-4 * norm(steady.velocity)


def test_a_sliver_does_not_make_a_step_long():
    problem = fluids.cavity(4, 100)
    x = problem.mesh.coordinates.dat.data
    centre, top = (x[np.linalg.norm(x - (0.5, 0.5, z), axis=1).argmin()] for z in (0.8, 1))
    x[(x == centre).all(axis=1), 2] += 0.99 * (top[2] - centre[2])
    run = mf.evolve(problem, dt=0.25, until=1, stabilise=False)
    assert [flow.report.newton_steps for flow in run] == [0] * 4


def test_a_run_on_stretched_cells_reaches_the_steady_flux():
    stokes, flux = cases.slit(100, layers=4)
    problem = mf.NavierStokesProblem(stokes.mesh, 1, None, stokes.boundaries, density=1e3)
    assert last(mf.evolve(problem, dt=0.02, until=0.12)).flux(2) == pytest.approx(flux, rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0}, "dt is 0"),
        ({"dt": -0.1}, "must be positive"),
        ({"dt": float("nan")}, "finite"),
        ({"until": 0}, "give a later time"),
        ({"time": 0.0}, "Constant"),
        ({"initial": (1, 0)}, "2 components"),
        ({"initial": "flow.h5"}, "initial velocity"),
        ({"average_from": -1}, "average_from is -1"),
        ({"rtol": 2}, "rtol is 2"),
    ],
)
def test_bad_input_is_refused_before_the_first_step(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.evolve(fluids.cavity(1, 1), **({"dt": 0.1, "until": 1} | arguments))


def test_a_step_that_fails_says_when_and_a_moved_mesh_is_refused():
    problem = fluids.cavity(3, 100)
    with pytest.raises(mf.ConvergenceError, match="step to the time 0.1 failed"):
        next(mf.evolve(problem, dt=0.1, until=1, solver_parameters={"ksp_max_it": 1}))
    run = mf.evolve(problem, dt=0.1, until=1)
    assert len(list(itertools.islice(run, 2))) == 2
    problem.mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(mf.InputError, match="mesh has moved"):
        next(run)
