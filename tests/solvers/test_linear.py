"""The one linear solver: any right-hand side, plain or transposed."""

import cases
import firedrake as fd
import fluids
import pytest
from equation_samples import distance, equations_of, noise
from samples import distorted_cube, every_condition

import mcsflow as mf
from mcsflow.solvers.lagging import LaggedSolver
from mcsflow.solvers.linear import SaddlePointSolver
from mcsflow.solvers.options import Options
from mcsflow.solvers.steady import solve_steady
from mcsflow.solvers.task import Task


def through_outlets(kind, viscosity, cells=4, **more):
    mesh = distorted_cube(cells)
    sides = {1: mf.Inflow(1), 2: mf.Resistance(0), 4: mf.Resistance(30, 1), 3: mf.Slip(0.1)}
    return kind(mesh, viscosity, None, sides | {(5, 6): mf.NoSlip()}, **more)


def coriolis(u, v):
    return fd.dot(fd.cross(fd.Constant((0, 10, 40)), u), v) * fd.dx


def forchheimer(u, v):
    return 100 * fd.sqrt(fd.dot(u, u)) * fd.dot(u, v) * fd.dx


def thinning_slit():
    plain = cases.slit(30, layers=4)[0]
    return mf.StokesProblem(plain.mesh, mf.PowerLaw(1, 0.6), None, plain.boundaries)


PROBLEMS = {
    "Stokes": (lambda: every_condition(distorted_cube(4)), 1),
    "outlets": (lambda: through_outlets(mf.StokesProblem, 1), 1),
    "Coriolis": (lambda: through_outlets(mf.StokesProblem, 1, extra=coriolis), 1),
    "Forchheimer": (lambda: through_outlets(mf.StokesProblem, 1, extra=forchheimer), 1),
    "cavity": (lambda: fluids.cavity(6, 400), 1),
    "convection": (lambda: through_outlets(mf.NavierStokesProblem, 0.02), 1),
    "law": (lambda: through_outlets(mf.NavierStokesProblem, mf.PowerLaw(0.1, 0.6)), 1),
    "law in a slit": (thinning_slit, 1),
    "order 2": (lambda: through_outlets(mf.NavierStokesProblem, mf.PowerLaw(0.1, 0.6), 2), 2),
}


def linearised(name, solver="multigrid"):
    """The solver, and the exact Jacobian at the problem's solution."""
    make, order = PROBLEMS[name]
    problem, options = make(), Options(solver, 1e-8, None)
    is_stretched = name == "law in a slit"
    choices = (None, is_stretched, options.grad_div, solver == "multigrid")
    equations = equations_of(problem, "hdg" if order == 2 else "mcs", order, *choices)
    linear = SaddlePointSolver(equations.problem, options)
    solution = solve_steady(equations, LaggedSolver(linear), None, Task(problem.mesh.comm))
    return equations, linear, equations.jacobian(solution.state)


def check_both_solves(name, solver="multigrid"):
    equations, linear, J = linearised(name, solver)
    comm, expected, iterations = linear.comm, noise(equations, 4), []
    for transpose in (False, True):
        matrix = J.T if transpose else J
        rhs = matrix @ expected
        found, convergence = linear.solve(J, rhs, 1e-11, Task(comm), transpose=transpose)
        assert distance(comm, found.kinematic, expected.kinematic) < 1e-6
        assert found.outlets == pytest.approx(expected.outlets, abs=1e-5)
        assert distance(comm, matrix @ found, matrix @ expected) < 1e-8
        iterations.append(convergence.iterations)
    return iterations


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_transposed_solve_is_right_and_takes_about_the_iterations_of_a_plain_one(name):
    plain, transposed = check_both_solves(name)
    assert transposed <= 1.3 * plain


@pytest.mark.parallel(2)
def test_both_solves_are_right_on_two_ranks():
    plain, transposed = check_both_solves("law")
    assert transposed <= 1.3 * plain


def test_the_direct_solver_takes_the_transpose_too():
    assert max(check_both_solves("convection", "direct")) < 10


@pytest.mark.parametrize(("name", "sets_up"), [("outlets", False), ("Coriolis", True)])
def test_only_a_matrix_without_symmetry_needs_a_set_up_for_its_transpose(name, sets_up):
    equations, linear, J = linearised(name)
    for expected in (sets_up, False):
        task = Task(linear.comm)
        linear.solve(J, noise(equations, 5), 1e-3, task, transpose=True)
        assert ("set-up" in task.phases) == expected
