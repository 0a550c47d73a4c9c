"""The paper's example: its tables, and the two guarantees under the default solver."""

import firedrake as fd
import numpy as np
import pytest
from samples import SIDES, both_methods, both_solvers, distorted_cube, norm

import mcsflow as mf


def check_level(method, level):
    flow = mf.solve(mf.paper.problem(mf.paper.mesh(level)), method, rtol=1e-8)
    errors = mf.paper.errors(flow)
    assert flow.report.cells == 63 * 8**level
    assert flow.report.iterations <= 30
    assert errors.pop("divergence") < 1e-13
    assert errors == pytest.approx(mf.paper.published(method, level), rel=0.01, abs=0)


@both_methods
@pytest.mark.parametrize("level", range(4))
def test_every_error_is_within_a_percent_of_the_papers(method, level):
    check_level(method, level)


@pytest.mark.parallel(2)
def test_the_tables_and_the_steps_hold_on_two_ranks():
    for level in range(4):
        for method in ("mcs", "hdg"):
            check_level(method, level)


def test_the_meshes_are_the_papers_own():
    """The MCS pressure is the projection of the exact one, up to a term of the viscosity's size."""
    for level in range(4):
        mesh = mf.paper.mesh(level)
        _, p = mf.paper.exact(mesh)
        gap = p - fd.Function(fd.FunctionSpace(mesh, "DG", 0)).project(p)
        error = fd.assemble(gap**2 * fd.dx) ** 0.5
        assert error == pytest.approx(mf.paper.published("mcs", level)["pressure"], rel=1e-9)


def test_the_exact_velocity_is_the_curl_of_the_papers_potential():
    mesh = mf.paper.mesh(0)
    psi = np.prod([t**2 * (t - 1) ** 2 for t in fd.SpatialCoordinate(mesh)])
    assert norm(mf.paper.exact(mesh)[0] - fd.curl(fd.as_vector([psi] * 3))) < 1e-16


@both_methods
@both_solvers
def test_a_gradient_force_moves_nothing(method, solver):
    mesh = distorted_cube(4)
    x, y, z = fd.SpatialCoordinate(mesh)
    potential = 10 * (x**3 * y + z**2 - 11 / 24)
    problem = mf.StokesProblem(mesh, 1e-6, fd.grad(potential), {SIDES: mf.NoSlip()})
    flow = mf.solve(problem, method, solver=solver)
    assert norm(flow.velocity) < 1e-8
    expected = fd.Function(flow.pressure.function_space()).project(potential)
    assert norm(flow.pressure - expected) < 1e-7


@both_methods
def test_the_velocity_error_does_not_depend_on_the_viscosity(method):
    mesh = mf.paper.mesh(2)
    errors = [
        mf.paper.errors(mf.solve(mf.paper.problem(mesh, viscosity), method))["velocity"]
        for viscosity in (1, 1e-4, 1e-8)
    ]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-4)


@both_methods
def test_the_velocity_is_divergence_free_at_any_tolerance(method):
    flow = mf.solve(mf.paper.problem(mf.paper.mesh(1)), method, rtol=1e-2)
    assert norm(fd.div(flow.velocity)) < 1e-16


@pytest.mark.parametrize("level", [-1, 6, 1.0, "2", True])
def test_a_level_that_the_paper_lacks_is_refused(level):
    with pytest.raises(mf.InputError, match="levels 0 to 5"):
        mf.paper.mesh(level)
