"""The whole Jacobian is the derivative of the residual, and its transpose is its transpose."""

import firedrake as fd
import pytest
from cases import own_hdg
from equation_samples import distance, dot, equations_of, in_time, noise
from samples import SIDES, distorted_cube

import mcsflow as mf
from mcsflow.physics import shear_thinning
from mcsflow.physics.terms import TERMS


def forchheimer(u, v):
    speed = fd.sqrt(fd.dot(u, u))
    return 3 * speed * fd.dot(u, v) * fd.dx + speed * fd.dot(u, v) * fd.ds(6)


def with_every_term(mesh, kind=mf.NavierStokesProblem):
    """Each term and each condition. The law thins, and the fluid enters some openings more."""
    x, y, z = fd.SpatialCoordinate(mesh)
    sides = {
        1: mf.Velocity((1 + y, z, x)),
        2: mf.Windkessel(0.3, 0.5, 2),
        3: mf.Slip(0.2 + x),
        4: mf.Resistance(1.5, 1),
        5: mf.Pressure(1),
        6: mf.Traction((0, 1, 0)),
    }
    law = mf.CarreauYasuda(2, 0.01, 1, 0.4)
    return kind(mesh, law, (y, z, 1), sides, drag=2 + x, extra=forchheimer, density=4)


def check_jacobian(equations, state=None, step=1e-6):
    comm = equations.problem.comm
    state = state or noise(equations, 1)
    x, y = noise(equations, 2), noise(equations, 3)
    J = equations.jacobian(state)
    change = x.like(step * x.values)
    differences = equations.residual(state + change) - equations.residual(state - change)
    expected = x.like(differences.values / (2 * step))
    assert distance(comm, J @ x, expected) < 1e-7
    assert distance(comm, (J @ x).kinematic, expected.kinematic) < 1e-7
    assert dot(comm, J @ x, y) == pytest.approx(dot(comm, x, J.T @ y), rel=1e-11)
    return J


def terms_of(equations):
    return {type(term) for term in equations.linearise(noise(equations, 1)).terms}


@pytest.mark.parametrize(
    ("method", "order", "use_kernels"),
    [("mcs", 1, True), ("hdg", 1, True), ("mcs", 1, False), ("mcs", 2, False), ("hdg", 2, False)],
)
def test_the_jacobian_of_every_term_is_exact(method, order, use_kernels):
    # The cells are stretched, or the penalties would have the weight zero.
    mesh = fd.BoxMesh(2, 2, 2, 5, 1, 1)
    options = {"stabilised": True, "grad_div": 0.5, "use_kernels": use_kernels}
    steady, stokes = (
        equations_of(with_every_term(mesh, kind), method, order, **options)
        for kind in (mf.NavierStokesProblem, mf.StokesProblem)
    )
    cases = [steady, in_time(steady, 2, False), in_time(steady, 2, True), in_time(stokes, 2, True)]
    for equations in cases:
        check_jacobian(equations)
    missing = set(TERMS) - set().union(*map(terms_of, cases))
    assert {term.__name__ for term in missing} == ({"MeanPenalty"} if method == "hdg" else set())


@pytest.mark.parallel([2, 3])
def test_the_jacobian_is_exact_on_several_ranks():
    problem = with_every_term(fd.BoxMesh(2, 2, 2, 5, 1, 1))
    for method, order in (("mcs", 1), ("hdg", 2)):
        check_jacobian(equations_of(problem, method, order, stabilised=True, grad_div=0.5))


def test_newtons_own_matrix_follows_a_law_through_the_penalties_and_the_slip():
    mesh = fd.BoxMesh(2, 2, 2, 5, 1, 1)
    equations = equations_of(with_every_term(mesh, mf.StokesProblem), stabilised=True)
    point, x = equations.linearise(noise(equations, 1)), noise(equations, 2)
    exact = point.jacobian() @ x
    assert distance(mesh.comm, point.damped_jacobian(1.0) @ x, exact) < 1e-12
    assert distance(mesh.comm, point.damped_jacobian(0.5) @ x, exact) > 1e-4


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 2])
def test_the_jacobian_follows_the_share_of_backflow(order):
    """A fast stream enters, so that the share lies between 0 and 1."""
    mesh = fd.BoxMesh(2, 2, 2, 5, 1, 1)
    problem = with_every_term(mesh)
    sides = {**problem.boundaries, 6: mf.Traction(backflow=0.4)}
    more = {"drag": problem.drag, "extra": problem.extra, "density": 400}
    fast = mf.NavierStokesProblem(mesh, problem.viscosity, None, sides, **more)
    equations = equations_of(fast, "hdg", order, stabilised=True)
    state, z = noise(equations, 1), fd.SpatialCoordinate(mesh)[2]
    stream = fd.as_vector([1, 1, 4 - z])
    every = range(len(state.kinematic))
    x = equations.problem.dofs.interpolant(stream, every, 4, interior=True)
    state = state.like(0.1 * state.values) + equations.problem.state(x, 0, 0)
    assert list(equations.linearise(state).data.backflow.gradients())
    check_jacobian(equations, state)


def test_the_jacobian_of_an_own_method_follows_from_its_form():
    def method(spaces, nu):  # It is not proportional to ν.
        return own_hdg(spaces, nu + nu**2)

    mesh = distorted_cube(2)
    problem = mf.StokesProblem(mesh, mf.PowerLaw(1, 0.5), None, with_every_term(mesh).boundaries)
    check_jacobian(equations_of(problem, method))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("is_nearly_rigid", [False, True])
def test_the_jacobian_follows_the_floor_of_the_shear_rate(order, is_nearly_rigid, monkeypatch):
    """The floor is raised so far that it holds a good part of the cells."""
    monkeypatch.setattr(shear_thinning, "RATE_FLOOR", 0.9)
    mesh = distorted_cube(2)
    problem = mf.StokesProblem(mesh, mf.PowerLaw(1, 0.3), None, {SIDES: mf.Traction()})
    equations = equations_of(problem, "hdg", order)
    state = noise(equations, 1)
    if is_nearly_rigid:
        typical = equations.typical_rate(state)
        speed = fd.Constant((10 * 3**0.5 * 1.05 * typical, 0, 0))
        every = range(len(state.kinematic))
        state.kinematic += equations.problem.dofs.interpolant(speed, every, 4, interior=True)
        assert equations.typical_rate(state) > 1.02 * typical
    assert 0.1 < equations.linearise(state).law.is_floored.mean() < 0.9
    check_jacobian(equations, state, step=1e-5)


def test_the_jacobian_follows_the_limit_on_the_viscosity_within_a_cell():
    mesh = distorted_cube(2)
    problem = mf.StokesProblem(mesh, mf.PowerLaw(1, 5), None, {SIDES: mf.Traction()})
    equations = equations_of(problem, "hdg", 2)
    sizes = abs(equations.linearise(noise(equations, 1)).data.nu.variation).max(axis=1)
    assert 0.1 < (sizes > 1.386).mean() < 0.95  # log 4 is the limit.
    check_jacobian(equations)
