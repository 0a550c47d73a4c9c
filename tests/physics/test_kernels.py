"""The C kernels of drag, convection and the viscosity's derivative are what the forms say."""

import firedrake as fd
import pytest
from equation_samples import distance, equations_of, in_time, noise
from samples import both_methods, distorted_cube, every_condition, periodic_channel

import mcsflow as mf
from mcsflow.discretisation.operators.a_block import Summand
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.discretisation.operators.upwind import Upwind


def both_ways(problem, method="mcs"):
    """Picard's and Newton's A in a time step at a random flow, by kernels and by forms."""
    blocks = []
    for use_kernels in (True, False):
        equations = in_time(equations_of(problem, method, use_kernels=use_kernels), 0.7, False)
        linearisation = equations.linearise(noise(equations, 1))
        matrices = linearisation.picard, linearisation.damped_jacobian(0.4, 1.0)
        free = 1.0 * ~equations.problem.dirichlet_mask  # On a wall, |u·n| has no derivative.
        blocks.append([J.block.scaled(free) for matrix in matrices for J in (matrix, matrix.T)])
        kinds = {type(s.operator) for block in blocks[-1] for s in block.summands}
        assert kinds & {MatrixFreeKernel, Upwind} == (kinds if use_kernels else set())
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
