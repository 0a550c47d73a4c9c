"""Scalars that act on the flow."""

import convection
import firedrake as fd
import numpy as np
import pytest
import transport_cases as known
from equation_samples import distance, dot, equations_of, noise
from samples import SIDES, assert_same_flow, distorted_cube, norm

import mcsflow as mf
from mcsflow.simulation import carrying
from mcsflow.solvers.linear import SaddlePointSolver
from mcsflow.solvers.options import Options
from mcsflow.solvers.task import Task
from mcsflow.transport.coupling import coupled
from mcsflow.transport.system import ScalarSystem

pytestmark = pytest.mark.filterwarnings("ignore:The mesh does not resolve")


def with_every_feedback(mesh, field=None, kind=mf.NavierStokesProblem):
    """A temperature in the force, a law, the drag, a traction and a term of the user's."""
    sides = {1: mf.Value(1), 2: mf.Transfer(1, 0), 6: mf.Transfer(1, 0)}
    scalars = [] if field else [mf.Scalar(mesh, "T", 0.3, boundaries=sides)]
    T = field or scalars[0].field
    walls = {
        1: mf.Inflow(1, "plug"),
        2: mf.Pressure(),
        6: mf.Traction((T, 0, 0)),
        (3, 4, 5): mf.NoSlip(),
    }
    return kind(
        mesh,
        mf.CarreauYasuda(fd.exp(-T), 0.1, 1, 0.7),
        (0, 0, 20 * T),
        walls,
        drag=1 + T**2,
        extra=lambda u, v: T * u[0] * v[1] * fd.dx(degree=5),
        scalars=scalars,
    )


def coupled_equations(problem, method, order, options):
    equations = equations_of(problem, method, order)
    model = equations.problem.model
    system = ScalarSystem(equations.problem.dofs, model.scalars, model.coefficients(), options)
    return coupled(equations, carrying.steady_solve(system, {}, options))


@pytest.mark.parametrize(("order", "method"), [(1, "mcs"), (2, "hdg")])
def test_the_jacobian_is_the_derivative_through_the_scalars_and_has_its_transpose(order, method):
    options = Options("multigrid", 1e-12, {"ksp_rtol": 1e-12})
    equations = coupled_equations(with_every_feedback(distorted_cube(2)), method, order, options)
    problem = equations.problem
    state, change, weights = (noise(equations, seed) for seed in range(3))
    state.values *= 0.3
    step = change.like(1e-6 * change.values)
    difference = equations.residual(state + step) - equations.residual(state - step)
    jacobian = equations.jacobian(state)
    product = jacobian @ change
    assert distance(problem.comm, product.values, difference.values / 2e-6) < 1e-6
    assert distance(problem.comm, jacobian.without_response() @ change, product) > 1e-4
    transposed = dot(problem.comm, jacobian.T @ weights, change)
    assert transposed == pytest.approx(dot(problem.comm, weights, product), rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_the_bordered_system_solves_with_the_jacobian_and_its_transpose_in_any_units():
    """Heat and salt have opposite forces and very different sizes, and an outlet resists."""
    mesh = distorted_cube(2)
    heat, salt = (
        mf.Scalar(mesh, name, 0.3, boundaries={1: mf.Value(size), 2: mf.Transfer(h, 0)})
        for name, size, h in (("heat", 1e6, 1), ("salt", 1e-6, 2))
    )
    force = (0, 0, 1e3 * (1e-6 * heat.field - 1e6 * salt.field))
    walls = {1: mf.Inflow(1, "plug"), 2: mf.Resistance(5), (3, 4, 5, 6): mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, 1, force, walls, scalars=[heat, salt])
    options = Options("multigrid", 1e-12, {"ksp_rtol": 1e-12})
    equations = coupled_equations(problem, "mcs", 1, options)
    solver = SaddlePointSolver(equations.problem, options)
    exact = noise(equations, 0)
    jacobian = equations.jacobian(equations.rest())
    for matrix in (jacobian, jacobian.T):
        rhs = matrix @ exact
        assert distance(mesh.comm, (matrix.without_response() @ exact).values, rhs.values) > 1e-4
        found, _ = solver.solve(matrix, rhs, 1e-10, Task(mesh.comm))
        assert distance(mesh.comm, found.values, exact.values) < 1e-7


def test_a_coupled_flow_is_the_flow_of_its_own_temperature():
    mesh = distorted_cube(2)
    flow = mf.solve(with_every_feedback(mesh))
    assert_same_flow(mf.solve(with_every_feedback(mesh, flow.scalars["T"])), flow, 1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_stratified_fluid_stays_at_rest_on_a_distorted_mesh(order):
    mesh = distorted_cube(3)
    flow = mf.solve(known.stratified(mesh, 1e5), order=order)
    assert norm(flow.velocity) < 1e-8
    assert norm(flow.scalars["T"] - fd.SpatialCoordinate(mesh)[2]) < 1e-10


def test_it_stays_at_rest_in_time_at_any_level_of_the_temperature():
    mesh = distorted_cube(3)
    z = fd.SpatialCoordinate(mesh)[2]
    T = mf.Scalar(mesh, "T", 0, initial=300 + z)
    problem = mf.NavierStokesProblem(
        mesh, 1, (0, 0, 1e4 * (T.field - 300)), {SIDES: mf.NoSlip()}, scalars=[T]
    )
    *_, flow = mf.evolve(problem, dt=1, until=3)
    assert norm(flow.velocity) < 1e-8


def test_the_heated_cube_has_the_published_nusselt_number():
    mesh = convection.graded_box((5, 3, 5), (1, 1, 1), convection.CUBE_GRADING)
    flow = mf.solve(convection.heated_cube(mesh, 1e4), order=2, rtol=1e-5, stabilise=False)
    assert convection.nusselt(flow, 1) == pytest.approx(convection.CUBE_NUSSELT[1e4], rel=0.01)
    assert flow.flux(1, "temperature") == pytest.approx(-flow.flux(2, "temperature"), rel=1e-12)


def test_busses_case_finds_the_stable_flow_and_not_the_nearer_unstable_one():
    """That one has the Nusselt number 3.71. Inexact updates can pass it, and end at 3.65."""
    mesh = convection.five_fold_box((6, 4, 6), convection.BUSSE_BOX, convection.BUSSE_GRADING)
    flow = mf.solve(convection.busse(mesh), "hdg", order=2, rtol=1e-4, stabilise=False)
    assert convection.nusselt(flow, 6) == pytest.approx(convection.BUSSE_NUSSELT, rel=0.001)
    assert convection.rms_speed(flow) == pytest.approx(convection.BUSSE_SPEED, rel=0.001)
    assert flow.report.iterations <= 180  # Without the recycled directions it takes 330.


def layer(rayleigh, mesh=None, **data):
    """A heated layer between walls that slip, with a faint roll as its first temperature."""
    mesh = mesh or convection.graded_box((10, 1, 10), (1, 0.1, 1), (0.3, 0, 0.3))
    x, _, z = fd.SpatialCoordinate(mesh)
    guess = 1 - z + 0.01 * fd.cos(fd.pi * x) * fd.sin(fd.pi * z)
    T = mf.Scalar(mesh, "temperature", 1, 0, guess, {5: mf.Value(1), 6: mf.Value(0)})
    force = (0, 0, fd.Constant(rayleigh) * T.field)
    return mf.StokesProblem(mesh, 1, force, {SIDES: mf.Slip()}, scalars=[T], **data)


def test_a_layer_convects_only_above_the_critical_rayleigh_number():
    """That is 8 π⁴ = 779 in a square. At 1e4 Blankenbach and others give Nu = 4.884."""
    assert convection.nusselt(mf.solve(layer(600)), 6) == pytest.approx(1, abs=1e-7)
    assert convection.nusselt(mf.solve(layer(1e4)), 6) == pytest.approx(4.884, rel=0.03)


def test_a_faint_roll_dies_out_in_a_strongly_stratified_layer():
    flow = mf.solve(layer(-1e5))
    assert norm(flow.velocity) < 1e-8
    assert flow.report.newton_steps <= 20


def test_a_faint_roll_grows_at_the_rate_of_linear_theory():
    """Without inertia the rate is Ra / (4 π²) − 2 π²."""
    flows = list(mf.evolve(layer(1500, density=1e-9), dt=0.004, until=0.04))
    rate = np.log(convection.rms_speed(flows[-1]) / convection.rms_speed(flows[4])) / 0.02
    assert rate == pytest.approx(1500 / (4 * np.pi**2) - 2 * np.pi**2, rel=0.05)


def test_long_steps_lead_to_the_steady_flow():
    problem = convection.heated_cube(distorted_cube(3), 1e4)
    *_, last = mf.evolve(problem, dt=0.2, until=3)
    assert_same_flow(last, mf.solve(problem), 1e-4)


def test_a_kept_solver_follows_new_data_of_its_scalars():
    mesh = distorted_cube(2)
    kappa, hot = fd.Constant(1), fd.Constant(1)
    T = mf.Scalar(mesh, "T", kappa, boundaries={1: mf.Value(hot), 2: mf.Value(0)})
    problem = mf.StokesProblem(mesh, 1, (0, 0, 500 * T.field), {SIDES: mf.NoSlip()}, scalars=[T])
    solver = mf.FlowSolver(problem)
    first = solver.solve()
    kappa.assign(0.05)
    hot.assign(3)
    kept, fresh = solver.solve(first), mf.solve(problem)
    assert_same_flow(kept, fresh, 1e-6)
    assert kept.flux(2, "T") == pytest.approx(fresh.flux(2, "T"), rel=1e-6)
    assert first.at((0, 0.5, 0.5), "T") == pytest.approx(1, abs=0.1)


def test_an_unconverged_coupled_flow_raises_and_keeps_its_last_iterate():
    problem = convection.heated_cube(distorted_cube(2), 1e4)
    with pytest.raises(mf.ConvergenceError) as caught:
        mf.solve(problem, solver_parameters={"snes_max_it": 1})
    assert not caught.value.flow.report.converged
    assert list(caught.value.flow.scalars) == ["temperature"]


def scalar_fingerprint(comm, order):
    mesh = distorted_cube(2, comm=comm)
    T = mf.Scalar(mesh, "T", 0.2, boundaries={1: mf.Value(1), 2: mf.Transfer(3, 0)})
    y = fd.SpatialCoordinate(mesh)[1]
    start = fd.conditional(y < 0.4, 1, 0)
    c = mf.Scalar(mesh, "c", 0, lambda c: -T.field * c**2, start, bounds=(0, 1))
    problem = mf.StokesProblem(mesh, 1, (0, 0, 500 * T.field), {SIDES: mf.NoSlip()}, scalars=[c, T])
    *_, flow = mf.evolve(problem, dt=0.05, until=0.15, order=order, rtol=1e-10)
    return [flow.flux(2, "T"), norm(flow.velocity), norm(flow.scalars["c"])]


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_scalars_are_the_same_on_any_number_of_ranks(order):
    shared, alone = (scalar_fingerprint(comm, order) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    assert shared == pytest.approx(alone, rel=1e-7)
