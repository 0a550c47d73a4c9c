"""A nonlinear `extra`, and a new built-in term, against closed forms."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional
from gradient_cases import annotating
from samples import SIDES, both_methods, both_solvers, distorted_cube, fingerprint, norm
from scipy.integrate import solve_bvp

import mcsflow as mf
from mcsflow.physics import terms
from mcsflow.physics.term import Term

PLUG = {1: mf.Pressure(7), 2: mf.Pressure(0), (3, 4, 5, 6): mf.Slip()}


def forchheimer(beta):
    return lambda u, v: beta * fd.sqrt(fd.dot(u, u)) * fd.dot(u, v) * fd.dx


def plug_speed(drag, beta, gradient=7):
    """The root of drag U + beta U² = gradient."""
    return 2 * gradient / (drag + (drag**2 + 4 * beta * gradient) ** 0.5)


@both_methods
@both_solvers
def test_forchheimers_plug_flow_has_its_speed_and_newton_converges_quadratically(method, solver):
    problem = mf.StokesProblem(distorted_cube(), 1, None, PLUG, drag=3, extra=forchheimer(5))
    exact = {"ksp_rtol": 1e-10}
    flow = mf.solve(problem, method, solver=solver, rtol=1e-12, solver_parameters=exact)
    assert norm(flow.velocity - fd.Constant((plug_speed(3, 5), 0, 0))) < 1e-10
    assert flow.dissipation == pytest.approx(7 * flow.flux(2))
    # For a scalar quadratic equation, r′ = beta r² / (drag + 2 beta U)², and r is relative.
    first, *later = residuals = np.array(flow.report.residuals)
    ratios = [new / old**2 for old, new in zip(residuals, later, strict=False) if new > 1e-11]
    assert len(ratios) >= 3 and max(ratios) < 1.5 and first == 1


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("kind", "drag", "beta"),
    [
        (mf.StokesProblem, 3, 5),
        (mf.StokesProblem, 1, 1e6),
        (mf.StokesProblem, None, 1e-4),
        (mf.NavierStokesProblem, None, 5),
    ],
)
def test_forchheimers_drag_holds_the_fluid_with_the_defaults_even_alone(order, kind, drag, beta):
    problem = kind(distorted_cube(2), 1, None, PLUG, drag=drag, extra=forchheimer(beta))
    flow = mf.solve(problem, "hdg", order=order)
    assert flow.flux(2) == pytest.approx(plug_speed(drag or 0, beta), rel=1e-6)
    assert flow.report.newton_steps <= (20 if beta > 1e3 else 7)


def test_a_channel_with_forchheimers_drag_converges_to_the_solution_of_its_ode():
    """−u″ + 200 u² = 50 between two walls."""
    z = np.linspace(0, 1, 50)
    ode = solve_bvp(
        lambda _, y: [y[1], 200 * y[0] ** 2 - 50, y[0]],
        lambda a, b: [a[0], b[0], a[2]],
        z,
        np.full((3, len(z)), 0.4),
        tol=1e-8,
    )
    sides = {1: mf.Pressure(50), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    errors = []
    for cells in (10, 20):
        mesh = fd.BoxMesh(2, 2, cells, 2 / cells, 2 / cells, 1)
        ends = {1: mf.Pressure(100 / cells)}
        flow = mf.solve(mf.StokesProblem(mesh, 1, None, sides | ends, extra=forchheimer(200)))
        errors.append(abs(flow.flux(2) * cells / 2 / ode.y[2, -1] - 1))
    assert errors[1] < errors[0] < 5e-4


def test_a_run_from_rest_follows_the_ode_of_forchheimers_drag():
    """2 dU/dt = 7 − 5 U² gives U = √(7/5) tanh(√35 t / 2). At rest the derivative is 0/0."""
    problem = mf.StokesProblem(distorted_cube(2), 1, None, PLUG, extra=forchheimer(5), density=2)
    *_, flow = mf.evolve(problem, dt=0.02, until=0.4)
    assert flow.flux(2) == pytest.approx((7 / 5) ** 0.5 * np.tanh(35**0.5 * 0.2), rel=1e-3)


def test_a_fluid_at_rest_stays_so_under_any_power_of_the_speed():
    def extra(u, v):
        return (
            (fd.dot(u, u) ** 0.25 + fd.inner(fd.grad(u), fd.grad(u)) ** 0.5) * fd.dot(u, v) * fd.dx
        )

    problem = mf.StokesProblem(distorted_cube(2), 1, (0, 0, -9), {SIDES: mf.NoSlip()}, extra=extra)
    assert norm(mf.solve(problem).velocity) < 1e-13


def test_an_extra_term_may_pull_towards_a_velocity():
    def extra(u, v):
        return 4 * fd.dot(u - fd.Constant((2, 0, 0)), v) * fd.dx

    flow = mf.solve(mf.StokesProblem(distorted_cube(2), 1, None, PLUG, extra=extra))
    assert flow.flux(2) == pytest.approx(2 + 7 / 4)


@pytest.mark.parallel([1, 2])
def test_a_nonlinear_friction_of_the_wall_is_its_force_on_any_number_of_ranks():
    def solved(comm):
        def extra(u, v):
            return forchheimer(2)(u, v) + fd.dot(u, u) * fd.dot(u, v) * fd.ds(5)

        mesh = distorted_cube(comm=comm)
        return mf.solve(mf.StokesProblem(mesh, 1, None, PLUG, extra=extra), rtol=1e-11)

    flow = solved(fd.COMM_WORLD)
    u = flow.velocity
    assert flow.force(5)[0] == pytest.approx(fd.assemble(u**2 * u[0] * fd.ds(5, degree=5)))
    in_bulk = fd.assemble(2 * fd.sqrt(u**2) * u[0] * fd.dx(degree=5))
    assert flow.force(SIDES)[0] == pytest.approx(-in_bulk)
    assert fingerprint(flow) == pytest.approx(fingerprint(solved(fd.COMM_SELF)), abs=1e-8)


def test_the_parts_refuse_a_nonlinear_term():
    problem = mf.StokesProblem(distorted_cube(2), 1, None, PLUG, extra=forchheimer(5))
    with pytest.raises(mf.InputError, match="nonlinear extra"):
        mf.parts.Discretisation(problem)


@pytest.mark.parametrize("declares_linearity", [False, True])
def test_a_new_term_is_not_taken_to_scale_with_the_viscosity(declares_linearity, monkeypatch):
    class Damping(Term):
        name = "the damping"
        is_linear = declares_linearity
        applies = classmethod(lambda cls, data: True)

        def residual(self, u, v):
            return 50 * fd.dot(u, v) * fd.dx

    mesh, viscosity = distorted_cube(), fd.Constant(1)
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}
    expected = mf.solve(mf.StokesProblem(mesh, 0.1, None, sides, drag=50))
    monkeypatch.setattr(terms, "TERMS", [Damping, *terms.TERMS[::-1]])
    solver = mf.FlowSolver(mf.StokesProblem(mesh, viscosity, None, sides))
    solver.solve()
    viscosity.assign(0.1)
    assert solver.solve().flux(2) == pytest.approx(expected.flux(2), rel=1e-6)


def test_the_architecture_pages_term_needs_only_its_file_and_the_list(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    monkeypatch.setattr(terms, "TERMS", [*terms.TERMS, names["Forchheimer"]])

    def speed(viscosity, drag, density):
        return plug_speed(drag, 0.55 * density * (drag / viscosity) ** 0.5)

    mesh = distorted_cube(2)
    values = np.array([0.5, 8, 3])
    data = [fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value) for value in values]
    with annotating():
        problem = mf.NavierStokesProblem(mesh, data[0], None, PLUG, drag=data[1], density=data[2])
        flux = mf.solve(problem).flux(2)
        gradient = ReducedFunctional(flux, [Control(datum) for datum in data]).derivative()
    assert flux == pytest.approx(speed(*values), rel=1e-6)
    slopes = [(speed(*(values + h)) - speed(*(values - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert [part.dat.data_ro[0] for part in gradient] == pytest.approx(slopes, rel=1e-5)
