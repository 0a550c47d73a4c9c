"""The public parts: what they assemble, the solvers built of them, and the eigenvalue estimates."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import ufl
from firedrake.petsc import PETSc

import mcsflow as mf
from mcsflow.backend.petsc import default_options

SIDES = (1, 2, 3, 4, 5, 6)


def example(method="mcs", level=0, **options):
    return mf.parts.Discretisation(mf.paper.problem(mf.paper.mesh(level)), method, **options)


def solve_by_minres(parts):
    A, B, mass = parts.A, parts.B, parts.pressure_mass
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(
        PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, None]], comm=A.comm),
        PETSc.Mat().createNest([[A, None], [None, mass]], comm=A.comm),
    )
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-13, max_it=400)
    ksp.pc.setType("fieldsplit")
    ksp.pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    ksp.setUp()
    velocity, pressure = ksp.pc.getFieldSplitSubKSP()
    parts.install_cycle(velocity.pc)
    pressure.pc.setType("jacobi")
    matrix = ksp.getOperators()[0]
    solution, load = matrix.createVecs()
    load.array[:] = np.concatenate([part.array_r for part in parts.right_side()])
    ksp.solve(load, solution)
    assert ksp.is_converged
    return parts.flow(*(solution.getSubVector(field) for field in matrix.getNestISs()[0]))


def check_the_parts_on_a_linear_flow(method, mesh):
    x, y, z = fd.SpatialCoordinate(mesh)
    u = ufl.as_vector([x + 2 * y, 3 * z - y, x])
    problem = mf.StokesProblem(mesh, 0.7, (0, 0, 1), {SIDES: mf.Velocity(u)})
    parts = mf.parts.Discretisation(problem, method)

    flow = solve_by_minres(parts)
    errors = mf.parts.error_norms(flow, u, degree=2)
    assert max(errors.values()) < 1e-6
    heights = fd.Function(parts.spaces.pressure).interpolate(z - 0.5)
    assert fd.errornorm(heights, flow.pressure) < 1e-6
    assert flow.dissipation == pytest.approx(2 * 0.7 * 9, rel=1e-6)  # |ε(u)|² = 9

    linear = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(u)
    with linear.dat.vec_ro as vector:
        embedded = parts.embedding @ vector
    interpolated = parts.interpolate(u)
    assert np.allclose(embedded.array_r, interpolated.array_r * ~parts.fixed.ravel(), atol=1e-12)
    velocity, _, vorticity = parts.function(interpolated).subfunctions
    assert fd.norm(velocity - u) < 1e-12
    assert fd.norm(vorticity - fd.Constant((-3, -1, -2))) < 1e-12

    assert (parts.assemble(parts.slate_a_block) - parts.A).norm() < 1e-12 * parts.A.norm()


@pytest.mark.parametrize("method", ["hdg", "mcs"])
def test_the_parts_reproduce_a_linear_flow_with_hydrostatic_pressure(method):
    check_the_parts_on_a_linear_flow(method, mf.paper.mesh(0))


@pytest.mark.parallel(2)
def test_the_parts_and_the_estimates_hold_on_two_ranks():
    check_the_parts_on_a_linear_flow("hdg", mf.paper.mesh(0))
    parts = example("hdg", 1)
    found = mf.parts.spectrum(parts.A, pc_for(parts.A, "pbjacobi"), fixed=parts.fixed)
    assert found.condition == pytest.approx(1922.0, rel=1e-4)  # of an independent prototype


def test_a_solver_built_from_the_parts_gives_the_errors_of_the_paper():
    errors = mf.paper.errors(solve_by_minres(example("mcs", 1)))
    for norm, published in mf.paper.published("mcs", 1).items():
        assert errors[norm] == pytest.approx(published, rel=0.01)


def test_b_gives_minus_the_divergence_of_an_interpolant():
    mesh = mf.paper.mesh(0)
    boundaries = {1: mf.NoSlip(), SIDES[1:]: mf.Traction()}
    parts = mf.parts.Discretisation(mf.StokesProblem(mesh, boundaries=boundaries))
    x, y, _ = fd.SpatialCoordinate(mesh)
    assert (parts.B @ parts.interpolate((x**3, x * y, 0))).sum() == pytest.approx(-1.5)


def test_a_discretisation_keeps_the_viscosity_that_it_was_made_with():
    viscosity = fd.Constant(2.0)
    problem = mf.StokesProblem(mf.paper.mesh(0), viscosity, None, {SIDES: mf.NoSlip()})
    parts = mf.parts.Discretisation(problem)
    viscosity.assign(5.0)
    assert parts.pressure_mass.getDiagonal().sum() == pytest.approx(1 / 4)


def test_wrong_arguments_are_refused_with_the_cure():
    parts = example()
    x, p = parts.B.createVecs()
    with pytest.raises(mf.InputError, match="createVecs"):
        parts.flow(p, x)
    with pytest.raises(mf.InputError, match="spaces.kinematic"):
        parts.assemble(fd.TestFunction(parts.spaces.pressure) * fd.dx)
    with pytest.raises(mf.InputError, match="StokesProblem"):
        mf.parts.Discretisation(parts.spaces.mesh)


def pc_for(matrix, kind):
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType(kind)
    return pc


def dense(parts, matrix):
    free = np.flatnonzero(~parts.fixed.ravel()).astype(PETSc.IntType)
    return matrix.getValues(free, free)


def diagonal_matrix(entries):
    matrix = PETSc.Mat().createAIJ(len(entries), nnz=1, comm=PETSc.COMM_SELF)
    matrix.setDiagonal(PETSc.Vec().createWithArray(np.array(entries, float), comm=matrix.comm))
    return matrix


@pytest.mark.parametrize("alpha", [3, 6])
def test_lanczos_finds_the_ends_of_the_dense_spectrum(alpha):
    parts = example("hdg", alpha=alpha)
    matrix = dense(parts, parts.A)
    exact = scipy.linalg.eigvalsh(matrix, np.diag(matrix.diagonal()))[[0, -1]]
    found = mf.parts.spectrum(parts.A, pc_for(parts.A, "jacobi"), fixed=parts.fixed)
    assert [found.smallest, found.largest] == pytest.approx(exact, rel=1e-6)
    assert found.is_definite == (alpha == 6)


@pytest.mark.parametrize("largest", [False, True])
def test_lobpcg_finds_the_ends_of_a_dense_pencil(largest):
    mcs, hdg = example("mcs"), example("hdg")
    exact = scipy.linalg.eigvalsh(dense(mcs, mcs.A), dense(hdg, hdg.A))[-1 if largest else 0]
    cycle = hdg.install_cycle(pc_for(hdg.A, "none"))
    found = mf.parts.extreme_eigenvalue(mcs.A, hdg.A, cycle, largest=largest, fixed=hdg.fixed)
    assert found == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("entries", [[3], [2, 2, 2], [1, 1, 5, 5]])
def test_a_spectrum_of_few_points_is_found_exactly(entries):
    matrix, identity = diagonal_matrix(entries), diagonal_matrix([1] * len(entries))
    assert mf.parts.spectrum(matrix).condition == pytest.approx(entries[-1] / entries[0])
    assert mf.parts.extreme_eigenvalue(matrix, identity) == pytest.approx(entries[0])


@pytest.mark.parametrize("least", [-1e-3, 0])
def test_an_indefinite_or_singular_matrix_has_no_condition_number(least):
    found = mf.parts.spectrum(diagonal_matrix([least, *range(1, 100)]))
    with pytest.raises(mf.InputError, match="not positive definite"):
        _ = found.condition


def test_an_indefinite_preconditioner_is_refused():
    with pytest.raises(mf.InputError, match="preconditioner"):
        mf.parts.spectrum(diagonal_matrix([1, 2, 3]), pc_for(diagonal_matrix([1, -1, -1]), "mat"))


def test_an_unconverged_estimate_is_an_error():
    matrix, identity = diagonal_matrix(range(1, 1000)), diagonal_matrix([1] * 999)
    with pytest.raises(mf.ConvergenceError, match="max_steps"):
        mf.parts.spectrum(matrix, max_steps=10)
    with pytest.raises(mf.ConvergenceError, match="max_steps"):
        mf.parts.extreme_eigenvalue(matrix, identity, max_steps=10)


def test_a_cycle_that_could_not_be_set_up_fails_each_time_until_it_is_cured():
    mesh = fd.MeshHierarchy(fd.UnitCubeMesh(6, 6, 6), 1)[-1]
    parts = mf.parts.Discretisation(mf.StokesProblem(mesh, boundaries={SIDES: mf.NoSlip()}))
    cycle = parts.install_cycle(pc_for(parts.A, "none")).getPythonContext()
    with default_options("cramped_coarse_", {"mg_coarse_mat_mumps_icntl_23": 1}):  # MB
        for _ in range(2):
            with pytest.raises(ArithmeticError, match="cramped_coarse_.*work space"):
                cycle.coarse_solver("cramped_")
    x, b = cycle.coarse_matrix.createVecs()
    b.set(1)
    cycle.coarse_solver("cramped_").solve(b, x)
    assert 0 < x.dot(b) < np.inf
