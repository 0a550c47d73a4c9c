"""The two discretisations: the Slate forms, and the C kernels that must equal them."""

import firedrake as fd
import numpy as np
import pytest
from samples import (
    assert_same_flow,
    both_methods,
    distorted_cube,
    every_condition,
    norm,
    random_cells,
)

import mcsflow as mf
from mcsflow.discretisation.divergence import divergence_matrix
from mcsflow.discretisation.forms import kappa
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.a_block import ABlock, Role, Summand
from mcsflow.discretisation.p1 import Embedding, rigid_motions
from mcsflow.discretisation.positive_fields import positive_field
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.topology import Topology


def viscous_block(method, mesh, random=True, alpha=None, grad_div=0.0, use_kernels=True):
    """The method's A alone, for a random ν or for ν = 1, and that ν."""
    viscosity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.5)
    if random:
        viscosity.dat.data[:] = np.random.default_rng(1).uniform(0.1, 5, len(viscosity.dat.data))
    topology, nu = Topology(mesh), 2 * viscosity.dat.data_ro
    dofs = LowestOrder(topology)
    method, field = Method.chosen(method, alpha), positive_field(dofs.spaces, nu[:, None])
    operator = dofs.viscous_operator(method, field, grad_div, use_kernels)
    if operator is None:
        operator = operator_of(dofs, method.tensor(dofs.spaces, field.expression), "the method")
    return ABlock(dofs, [Summand(Role.VISCOUS, operator)]), nu


def dense(matrix):
    return matrix.convert("dense", fd.PETSc.Mat()).getDenseArray().copy()


@both_methods
def test_a_cell_matrix_has_exactly_the_rigid_motions_as_its_kernel(method):
    mesh = random_cells()
    topology, spaces = Topology(mesh), Spaces(mesh)
    (term,) = viscous_block(method, mesh, use_kernels=False)[0].entries
    matrices = term.columns(slice(None))
    scale = np.einsum("cii->ci", matrices) ** -0.5
    spectra = np.linalg.eigvalsh(matrices * scale[:, :, None] * scale[:, None, :])
    assert abs(spectra[:, :6]).max() < 1e-10
    assert spectra[:, 6].min() > 1e-7

    # The rigid motion's unknowns come from Firedrake's own interpolation.
    spin = fd.Constant((0.3, -1, 2))
    motion = fd.Constant((1, 2, 3)) + fd.cross(spin, fd.SpatialCoordinate(mesh))
    state = fd.Function(spaces.kinematic)
    state.sub(0).interpolate(motion)
    state.sub(2).interpolate(2 * spin)
    mean = fd.dot(motion, spaces.tangents * fd.TestFunction(spaces.facet_velocity))
    state.dat[1].data[:] = fd.assemble(mean / fd.FacetArea(mesh) * fd.ds).dat.data_ro
    x = spaces.pack(state)[topology.facets.of_cells].reshape(-1, 24)
    forces = np.einsum("cij,cj->ci", matrices, x)
    assert (abs(forces) < 1e-11 * np.einsum("cij,cj->ci", abs(matrices), abs(x))).all()


@both_methods
@pytest.mark.parametrize("make_mesh", [random_cells, lambda: distorted_cube(2)])
def test_the_kernels_equal_the_slate_forms(method, make_mesh):
    mesh = make_mesh()
    block, from_form = (
        viscous_block(method, mesh, alpha=7.5, use_kernels=fast)[0] for fast in (True, False)
    )
    slate = dense(from_form.assemble())
    coarse = dense(from_form.coarse_matrix())
    assert abs(dense(block.coarse_matrix()) - coarse).max() < 1e-10 * abs(coarse).max()
    size = np.sqrt(np.outer(slate.diagonal(), slate.diagonal()))
    assert abs((dense(block.assemble()) - slate) / size).max() < 1e-10
    assert block.diagonal().ravel() == pytest.approx(slate.diagonal(), rel=1e-10)

    x, y = np.random.default_rng(3).normal(size=len(slate)), np.zeros(len(slate))
    block.add_product(x, y)
    assert np.linalg.norm(y - slate @ x) < 1e-10 * np.linalg.norm(y)


@both_methods
def test_grad_div_adds_the_square_of_the_divergence(method):
    topology = Topology(distorted_cube(2))
    blocks = [viscous_block(method, topology.mesh, grad_div=weight) for weight in (0.0, 3.0)]
    plain, more = (dense(block.assemble()) for block, _ in blocks)
    ones = np.ones((topology.facets.total, 6))
    B = dense(divergence_matrix(topology, np.sqrt(blocks[0][1] / topology.volumes), ones))
    assert abs(more - plain - 3 * B.T @ B).max() < 1e-12 * abs(more).max()


@both_methods
def test_on_conforming_linears_both_methods_are_the_strain_energy(method):
    mesh = distorted_cube(2)
    topology = Topology(mesh)
    block, _ = viscous_block(method, mesh, random=False)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    strains = [fd.sym(fd.grad(w(space))) for w in (fd.TrialFunction, fd.TestFunction)]
    expected = dense(fd.assemble(fd.inner(*strains) * fd.dx).petscmat)
    assert abs(dense(block.coarse_matrix()) - expected).max() < 1e-12

    P, A = Embedding(topology, block.scale).as_matrix(), block.as_matrix()
    u, x = P.createVecs()
    u.setRandom()
    back = u.duplicate()
    P.multTranspose(A @ (P @ u), back)
    assert back.array == pytest.approx(expected @ u.array, abs=1e-12)
    for motion in rigid_motions(topology.vertex_points):
        u.array[:] = motion.ravel()
        assert (A @ (P @ u)).norm() < 1e-12


def test_the_condensed_mcs_solution_equals_the_uncondensed_one():
    """The reference is the paper's system as it is printed, with the stress as an unknown."""
    mesh = distorted_cube(2)
    spaces = Spaces(mesh)
    mixed = fd.MixedFunctionSpace([spaces.stress, *spaces.kinematic, spaces.pressure])
    sigma, u, u_hat, omega, p = fd.TrialFunctions(mixed)
    tau, v, v_hat, eta, q = fd.TestFunctions(mixed)
    n, nu = fd.FacetNormal(mesh), 0.6
    x, y, z = fd.SpatialCoordinate(mesh)
    force = fd.as_vector([y * z, z, x * x])

    def pairing(sigma, v, v_hat, eta):
        edge = fd.dot(sigma * n, fd.dot(v, n) * n + spaces.tangents * v_hat)
        inside = fd.dot(fd.div(sigma), v) + fd.inner(sigma, kappa(eta))
        boundaries = (edge("+") + edge("-")) * fd.dS(degree=2) + edge * fd.ds(degree=2)
        return inside * fd.dx(degree=2) - boundaries

    h = (6 * fd.CellVolume(mesh)) ** (1 / 3)
    cells = fd.inner(sigma, tau) / nu + nu * h**2 * fd.div(omega) * fd.div(eta)
    cells -= fd.div(v) * p + fd.div(u) * q
    a = cells * fd.dx(degree=2) + pairing(tau, u, u_hat, omega) - pairing(sigma, v, v_hat, eta)
    walls = (2, 3, 4, 5, 6)
    whole = fd.Function(mixed)
    fd.solve(
        a == fd.dot(force, v) * fd.dx,
        whole,
        bcs=[fd.DirichletBC(mixed.sub(i), 0, walls) for i in (1, 2, 3)],
        solver_parameters={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    )

    problem = mf.StokesProblem(mesh, nu / 2, force, {1: mf.Traction(), walls: mf.NoSlip()})
    flow = mf.solve(problem, "mcs", rtol=1e-12)
    fields = {0: flow.stress, 1: flow.velocity, 3: flow.vorticity, 4: flow.pressure}
    for i, field in fields.items():
        assert field.dat.data_ro == pytest.approx(whole.dat[i].data_ro, rel=1e-8, abs=1e-11)


@both_methods
def test_the_iterative_solution_equals_the_direct_one(method):
    problem = every_condition(distorted_cube())
    direct = mf.solve(problem, method, solver="direct")
    assert_same_flow(mf.solve(problem, method), direct, 1e-6)
    assert_same_flow(mf.solve(problem, method, rtol=1e-13), direct, 1e-10)


def test_the_hdg_stress_is_as_near_the_exact_one_as_the_papers_table_says():
    """Table 1 has the error of the strain, which is that of the stress over twice the viscosity."""
    mesh = mf.paper.mesh(2)
    flow = mf.solve(mf.paper.problem(mesh, viscosity=0.3), "hdg")
    exact = 0.6 * fd.sym(fd.grad(mf.paper.exact(mesh)[0]))
    expected = 0.6 * mf.paper.published("hdg", 2)["strain"]
    assert norm(flow.stress - exact, degree=8) == pytest.approx(expected, rel=0.01)
