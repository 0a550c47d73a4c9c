"""The C kernels of drag, convection and the viscosity's derivative are what the forms say."""

import firedrake as fd
import pytest
from equation_samples import distance, equations_of, in_time, noise
from samples import both_methods, distorted_cube, every_condition, periodic_channel

import mcsflow as mf
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.operators.grad_div import GradDiv
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.discretisation.operators.quadratic_upwind import QuadraticUpwind
from mcsflow.discretisation.operators.upwind import Upwind


def both_ways(problem, method="mcs", order=1):
    """Picard's and Newton's A in a time step at a random flow, by kernels and by forms."""
    blocks = []
    for use_kernels in (True, False):
        steady = equations_of(problem, method, order, use_kernels=use_kernels)
        equations = in_time(steady, 0.7, False)
        linearisation = equations.linearise(noise(equations, 1))
        matrices = linearisation.picard, linearisation.damped_jacobian(1.0)
        free = 1.0 * ~equations.problem.dirichlet_mask  # On a wall, |u·n| has no derivative.
        blocks.append([J.block.scaled(free) for matrix in matrices for J in (matrix, matrix.T)])
        kinds = {type(s.operator) for block in blocks[-1] for s in block.summands}
        fast = kinds if order == 1 else {QuadraticUpwind}
        assert kinds & {MatrixFreeKernel, Upwind, QuadraticUpwind} == (
            fast if use_kernels else set()
        )
    return noise(equations, 2).kinematic, zip(*blocks, strict=True)


def porous_flow(mesh, viscosity):
    sides = {**every_condition(mesh).boundaries, 2: mf.Pressure(0, 1), 6: mf.Traction(None, 0.3)}
    drag = 1 + fd.SpatialCoordinate(mesh)[0]
    return mf.NavierStokesProblem(mesh, viscosity, None, sides, drag=drag, density=1.3)


@pytest.mark.parallel([1, 3])
def test_the_kernels_and_their_transposes_are_those_of_firedrake():
    mesh = distorted_cube()
    x, pairs = both_ways(porous_flow(mesh, 0.01))
    for kernels, forms in pairs:
        assert distance(mesh.comm, kernels.product(x), forms.product(x)) < 1e-12
        assert distance(mesh.comm, kernels.diagonal(), forms.diagonal()) < 1e-12
        ours, theirs = (
            block.with_summands([Summand(s.role, s.preconditioner) for s in block.summands])
            for block in (kernels, forms)
        )
        assert distance(mesh.comm, ours.product(x), theirs.product(x)) < 1e-12
        for name in ("assemble", "coarse_matrix"):
            gap, expected = (getattr(block, name)() for block in (ours, theirs))
            gap.axpy(-1, expected)
            assert gap.norm() < 1e-12 * expected.norm()


@pytest.mark.parallel([1, 3])
def test_the_fast_penalties_are_those_of_their_forms():
    mesh = distorted_cube()
    mesh.coordinates.dat.data[:, 2] = mesh.coordinates.dat.data_ro[:, 2] ** 4 / 3
    problem = mf.StokesProblem(
        mesh, 1 + fd.SpatialCoordinate(mesh)[0], None, every_condition(mesh).boundaries
    )
    ways = [equations_of(problem, stabilised="auto", use_kernels=fast) for fast in (True, False)]
    assert 0.05 < mesh.comm.allreduce(ways[0].problem.topology.stretched.sum()) / 162 < 0.95
    x = noise(ways[0], 1).kinematic
    kernels, forms = (way.linearise().block.only(Role.FRICTION) for way in ways)
    assert distance(mesh.comm, kernels.product(x), forms.product(x)) < 1e-12
    scale = 1.0 * ~ways[0].problem.dirichlet_mask
    gap, expected = (block.scaled(scale).coarse_matrix() for block in (kernels, forms))
    gap.axpy(-1, expected)
    assert gap.norm() < 1e-12 * expected.norm()


def test_the_augmentation_on_p1_is_its_galerkin_product():
    problem = equations_of(every_condition(distorted_cube())).problem
    operator = GradDiv(problem.dofs, 1 + problem.topology.volumes)
    scale = 1.0 * ~problem.dirichlet_mask
    expected = AssembledOperator.coarse_matrix(operator, scale)
    gap = operator.coarse_matrix(scale)
    gap.axpy(-1, expected)
    assert gap.norm() < 1e-12 * expected.norm()


def curved_cube():
    mesh = distorted_cube(2)
    x, y, z = position = fd.SpatialCoordinate(mesh)
    nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    return fd.Mesh(nodes.interpolate(position + 0.2 * fd.as_vector([y * z, x * x, x * y])))


@pytest.mark.parallel([1, 2])
def test_convection_at_order_two_is_that_of_firedrake_on_curved_cells():
    mesh = curved_cube()
    x, pairs = both_ways(porous_flow(mesh, 0.01), "hdg", order=2)
    for kernels, forms in pairs:
        ours, theirs = (block.only(Role.CONVECTION) for block in (kernels, forms))
        assert distance(mesh.comm, ours.product(x), theirs.product(x)) < 1e-12
        if isinstance(operator := ours.summands[0].operator, QuadraticUpwind):
            expected = ours.dofs.load(fd.action(operator.form(), ours.dofs.velocity(x)))[1]
            assert distance(mesh.comm, operator.inner_forces(x), expected) < 1e-12


@pytest.mark.parametrize("order", [1, 2])
def test_the_momentum_is_that_of_firedrake(order):
    mesh = distorted_cube(2) if order == 1 else curved_cube()
    equations = equations_of(porous_flow(mesh, 1), "hdg", order)
    dofs, x = equations.problem.dofs, noise(equations, 1).kinematic
    form = 3 * fd.dot(dofs.velocity(x), fd.TestFunction(dofs.spaces.velocity)) * fd.dx(degree=5)
    for ours, expected in zip(dofs.momentum(3, x), dofs.load(form), strict=True):
        assert ours == pytest.approx(expected, rel=1e-11, abs=1e-12)


def test_the_wind_crosses_a_periodic_seam():
    mesh = periodic_channel(3, 2)
    x, pairs = both_ways(mf.NavierStokesProblem(mesh, 1e-3, None, {mf.UNTAGGED: mf.NoSlip()}))
    for kernels, forms in pairs:
        assert distance(mesh.comm, kernels.product(x), forms.product(x)) < 1e-12


@both_methods
def test_the_kernel_of_a_laws_derivative_is_that_of_slates_matrices(method):
    mesh = distorted_cube(2)
    x, pairs = both_ways(porous_flow(mesh, mf.PowerLaw(1, 0.4)), method)
    for kernels, forms in pairs:
        assert distance(mesh.comm, kernels.product(x), forms.product(x)) < 1e-11
