"""The patch smoother: both back ends against each other, and against its definition."""

import itertools
from functools import partial

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from equation_samples import equations_of
from petsc4py import PETSc
from samples import distorted_cube, every_condition

import mcsflow as mf
from mcsflow.backend.petsc import default_options
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.discretisation.spaces import Spaces
from mcsflow.preconditioners import CycleConfig, PatchSmoother, SmootherConfig
from mcsflow.solvers.cycle import Cycle
from mcsflow.solvers.patches import patch_labels
from mcsflow.solvers.scaling import with_unit_diagonal

KINDS = ["facet", "edge", "vertex"]
COMPOSITIONS = ["multiplicative", "additive"]
SPARSE = SmootherConfig(sparse=True, min_precision="short")


def block_on(mesh, *forms):
    equations = equations_of(every_condition(mesh))
    block = equations.linearise().block
    more = [Summand(Role.FRICTION, operator_of(block.dofs, form, "the form")) for form in forms]
    block = block.with_summands([*block.summands, *more])
    return with_unit_diagonal(block, equations.problem.dirichlet_mask)


def cycle_for(block):
    return Cycle(block, CycleConfig()).context


def transport(mesh):
    """An upwinded wind, which is not symmetric and couples the two cells of each facet."""
    space = Spaces(mesh).velocity
    u, v, n = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(mesh)
    wind = fd.Constant((9, 5, 2))
    inward = (abs(fd.dot(wind, n)) - fd.dot(wind, n)) / 2
    inside = fd.dot(fd.grad(u) * wind, v) * fd.dx + inward * fd.dot(u, v) * fd.ds
    upwind = fd.dot(u("+") - u("-"), (inward * v)("+") - (inward * v)("-")) * fd.dS
    return inside + upwind


def scattered_matrix(size, width, count=40):
    """A matrix with no symmetry in its values or its pattern, and three patches for each row."""
    rng = np.random.default_rng(size)
    pattern = rng.random((count, count)).argsort(axis=1) < width
    whole = np.kron(pattern, np.ones((size, size))) * rng.normal(size=(size * count,) * 2)
    whole += 2 * size * width**0.5 * np.eye(len(whole))
    labels = rng.integers(-1, 5, (count, 3)) * 3 + np.arange(3)
    labels[:, 0] = abs(labels[:, 0] // 3) * 3
    rows = np.array_split(np.arange(count), fd.COMM_WORLD.size)[fd.COMM_WORLD.rank]
    own = scipy.sparse.csr_array(whole[size * rows[0] : size * (rows[-1] + 1)])
    sizes, csr = [(own.shape[0], len(whole))] * 2, (own.indptr, own.indices, own.data)
    return PETSc.Mat().createAIJ(sizes, size, csr=csr, comm=fd.COMM_WORLD), labels[rows]


def set_up(context, matrix, **options):
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("test_")
    pc.setOperators(matrix, matrix)
    with default_options("test_", options):
        context.install(pc).setUp()
    return pc


def smoother(block, matrix=None, config=None, **options):
    context = PatchSmoother(partial(patch_labels, block.topology), config=config)
    return set_up(context, matrix or block.as_matrix(), **options)


def sweeps(pc):
    """The forward and the backward sweep on a fixed right side."""
    b = right_side(pc)
    forward, backward = b.duplicate(), b.duplicate()
    pc.apply(b, forward)
    pc.applyTranspose(b, backward)
    return forward, backward


def right_side(pc):
    b = pc.getOperators()[0].createVecLeft()
    b.array[:] = np.sin(np.arange(*b.getOwnershipRange()) ** 2)
    return b


def assert_same_sweeps(pc, expected, tolerance):
    for ours, theirs in zip(sweeps(pc), sweeps(expected), strict=True):
        assert (ours - theirs).norm() < tolerance * theirs.norm()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("composition", COMPOSITIONS)
def test_the_compiled_sweep_solves_on_one_patch_after_the_other(kind, composition):
    block = block_on(distorted_cube(2))
    pc = smoother(block, patches=kind, composition=composition, precision="double")
    check_definition(pc, block.assemble(), patch_labels(block.topology, kind), composition)


def check_definition(pc, matrix, labels, composition="multiplicative"):
    A, b = matrix.convert("dense", PETSc.Mat()).getDenseArray().copy(), right_side(pc).array.copy()
    for sweep, step in zip(sweeps(pc), (1, -1), strict=True):
        x = np.zeros_like(b)
        for label in np.unique(labels[labels >= 0])[::step]:
            rows = np.flatnonzero((labels == label).any(axis=1).repeat(len(b) // len(labels)))
            residual = b / 4 if composition == "additive" else b - A @ x
            x[rows] += np.linalg.solve(A[np.ix_(rows, rows)], residual[rows])
        assert np.linalg.norm(sweep.array - x) < 1e-12 * np.linalg.norm(x)


@pytest.mark.parallel([1, 3])
def test_the_compiled_sweep_equals_pcpatch():
    block = block_on(distorted_cube(3))
    for kind, composition in itertools.product(KINDS, COMPOSITIONS):
        make = partial(smoother, block, patches=kind, composition=composition)
        reference = make(backend="pcpatch")
        assert_same_sweeps(make(precision="double"), reference, 1e-12)
        assert_same_sweeps(make(precision="single"), reference, 1e-5)
        assert_same_sweeps(make(precision="short"), reference, 2e-3)
        assert_same_sweeps(make(precision="short", arithmetic="single"), reference, 2e-3)
    exact = partial(smoother, block, precision="double")
    assert_same_sweeps(exact(block.assemble()), exact(), 1e-12)


@pytest.mark.parallel([1, 3])
def test_both_back_ends_take_any_block_size_and_pattern():
    for size, width in [(1, 3), (3, 7), (4, 20), (12, 36)]:
        matrix, labels = scattered_matrix(size, width)
        compiled, reference = (
            set_up(PatchSmoother(lambda _, labels=labels: labels), matrix, **options)
            for options in ({"precision": "double"}, {"backend": "pcpatch"})
        )
        assert_same_sweeps(compiled, reference, 1e-12)
        if matrix.comm.size == 1:
            check_definition(compiled, matrix, labels)


@pytest.mark.parallel([1, 3])
def test_sparse_factors_give_the_sweep_of_dense_inverses():
    mesh = distorted_cube(2)
    for block in (block_on(mesh), block_on(mesh, transport(mesh))):
        for kind, composition in itertools.product(["edge", "vertex"], COMPOSITIONS):
            make = partial(smoother, block, patches=kind, composition=composition)
            reference = make(precision="double")
            assert_same_sweeps(make(config=SPARSE, precision="double"), reference, 1e-6)
            assert_same_sweeps(make(config=SPARSE), reference, 1e-3)
        assert_same_sweeps(make(config=SPARSE, backend="pcpatch"), reference, 1e-12)


@pytest.mark.parallel([1, 3])
def test_sparse_factors_take_any_block_size_and_pattern():
    for size, width in [(1, 3), (4, 20), (12, 5)]:
        matrix, labels = scattered_matrix(size, width)
        sparse, dense = (
            set_up(PatchSmoother(lambda _, own=labels: own, config=config), matrix, **options)
            for config, options in (
                (SPARSE, {"precision": "single"}),
                (None, {"precision": "double"}),
            )
        )
        assert_same_sweeps(sparse, dense, 1e-6)


@pytest.mark.parametrize("size", [3, 6, 12])
def test_a_sweep_in_single_precision_is_linear_to_a_millionth(size):
    matrix, labels = scattered_matrix(size, 7)
    rough, exact = (
        set_up(PatchSmoother(lambda _: labels), matrix, precision=kept, arithmetic="single")
        for kept in ("short", "double")
    )
    assert_same_sweeps(rough, exact, 1e-3)
    a, b = right_side(rough), matrix.createVecLeft()
    b.setRandom()
    assert 1e-9 < (rough(a + b) - rough(a) - rough(b)).norm() / rough(a + b).norm() < 1e-6


@pytest.mark.parallel([1, 3])
def test_both_back_ends_take_a_term_that_couples_neighbours():
    mesh = distorted_cube(2)
    block = block_on(mesh, transport(mesh))
    assert not block.is_symmetric and block.block_rows().columns.shape[1] > 6
    compiled = smoother(block, precision="double")
    assert_same_sweeps(compiled, smoother(block, backend="pcpatch"), 1e-12)
    assert_same_sweeps(compiled, smoother(block, block.assemble(), precision="double"), 1e-12)
    x, free, stored = right_side(compiled), block.as_matrix(), block.assemble()
    assert (free @ x - stored @ x).norm() < 1e-13 * x.norm()
    y, z = stored.createVecs()
    free.multTranspose(x, y)
    stored.multTranspose(x, z)
    assert (y - z).norm() < 1e-13 * x.norm() < 1e-10 * (y - stored @ x).norm()


@pytest.mark.parallel([1, 2])
def test_a_preconditioning_form_keeps_the_smoother_compact_and_the_solution_true():
    mesh = distorted_cube(4)
    stream = {(1, 2, 3, 4, 5, 6): mf.Velocity((20, 10, -5))}
    equations = equations_of(mf.NavierStokesProblem(mesh, 1, None, stream))
    dofs, fixed = equations.problem.dofs, equations.problem.dirichlet_mask
    wind = dofs.interpolant(fd.Constant((20, 10, -5)), np.arange(len(fixed)), 2, interior=True)
    block = equations.linearise(equations.problem.state(wind, 0, [])).block
    compact = with_unit_diagonal(block, fixed)
    assert compact.block_rows().columns.shape[1] == 6
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(compact.as_matrix())
    ksp.setTolerances(rtol=1e-10, max_it=40)
    cycle_for(compact).install(ksp.pc)
    b = right_side(ksp.pc)
    x = b.duplicate()
    ksp.solve(b, x)
    assert (compact.assemble() @ x - b).norm() < 1e-7 * b.norm()


@pytest.mark.parallel([1, 2])
def test_new_values_keep_the_layout_and_give_the_sweep_of_a_new_smoother():
    block = block_on(distorted_cube(2))
    for backend in ("compiled", "pcpatch"):
        matrix = block.assemble()
        pc = smoother(block, matrix, backend=backend)
        layout, weights = pc.getPythonContext().layout, right_side(pc)
        weights.shift(2)
        matrix.diagonalScale(weights, weights)
        assert_same_sweeps(pc, smoother(block, matrix, backend=backend), 1e-14)
        assert pc.getPythonContext().layout is layout


@pytest.mark.parallel([1, 3])
def test_the_cycle_is_symmetric_and_its_sweep_contracts():
    block = block_on(distorted_cube(4))
    A = block.as_matrix()
    cycle = set_up(cycle_for(block), A, smoother_precision="double")
    u, v = right_side(cycle), A.createVecLeft()
    v.setRandom()
    assert cycle(u).dot(v) == pytest.approx(u.dot(cycle(v)), rel=1e-9)

    pc, error, energies = smoother(block), v, []
    for _ in range(30):
        energies.append(error.dot(A @ error))
        error -= pc(A @ error)
    assert (np.diff(energies) < 0).all()


def test_patches_are_the_stars_of_the_mesh():
    topology = block_on(fd.UnitCubeMesh(2, 2, 2)).topology
    counts = {kind: len(np.unique(patch_labels(topology, kind))) for kind in KINDS}
    assert counts == {"vertex": 27, "edge": 98, "facet": 120}


@pytest.mark.parametrize(("stretch", "precision"), [(1, "single"), (1000, "double")])
def test_ill_conditioned_patches_get_double_precision(stretch, precision):
    pc = smoother(block_on(fd.BoxMesh(2, 2, 2, stretch, 1, 1)))
    assert pc.getPythonContext().precision == precision
