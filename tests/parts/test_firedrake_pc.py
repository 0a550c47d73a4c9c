"""The cycle in a plain Firedrake script, chosen by name."""

import firedrake as fd
import pytest
from cases import own_hdg
from samples import distorted_cube, norm

import mcsflow as mf

CYCLE = {"pc_type": "python", "pc_python_type": "mcsflow.parts.CyclePC"}
WALLS = (2, 3, 4, 5, 6)


@pytest.mark.parallel([1, 2])
def test_the_cycle_solves_an_a_block_in_few_steps_and_follows_new_values():
    mesh = distorted_cube(5)
    spaces, nu = mf.parts.Spaces(mesh), fd.Constant(1e-3)
    load = fd.dot(fd.SpatialCoordinate(mesh), fd.TestFunctions(spaces.kinematic)[0]) * fd.dx
    bcs = [fd.DirichletBC(space, 0, WALLS) for space in spaces.kinematic]
    A, b = fd.assemble(own_hdg(spaces, nu), bcs=bcs, mat_type="aij"), fd.assemble(load, bcs=bcs)
    ours, exact = fd.Function(spaces.kinematic), fd.Function(spaces.kinematic)
    fd.solve(A, exact, b, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})

    problem = fd.LinearVariationalProblem(own_hdg(spaces, nu), fd.Tensor(load), ours, bcs)
    options = {"mat_type": "aij", "ksp_type": "cg", "ksp_rtol": 1e-9, **CYCLE}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    for factor in (1, 7):
        nu.assign(1e-3 * factor)
        solver.solve()
        assert solver.snes.ksp.its <= 20
        assert norm(factor * ours.sub(0) - exact.sub(0)) < 1e-7 * norm(exact.sub(0))


def test_the_cycle_refuses_another_space():
    space = fd.VectorFunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    with pytest.raises(Exception) as raised:
        fd.solve(fd.dot(u, v) * fd.dx == v[0] * fd.dx, fd.Function(space), solver_parameters=CYCLE)
    assert raised.getrepr() and "kinematic" in str(raised.getrepr(style="short"))
