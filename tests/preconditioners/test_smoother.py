"""The patch smoother: both back ends against each other, and against its definition."""

import itertools
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc
from samples import distorted_cube, every_condition

from mcsflow.methods.operators import Form
from mcsflow.preconditioners import PatchSmoother
from mcsflow.preconditioners.base import default_options
from mcsflow.problems.problem import fixed_unknowns
from mcsflow.solvers.stars import patch_labels
from mcsflow.solvers.system import cycle_for, scaled_block

KINDS = ["facet", "edge", "vertex"]
COMPOSITIONS = ["multiplicative", "additive"]


def block_on(mesh):
    problem = every_condition(mesh)
    form = Form("mcs", np.ones(len(problem._topology.volumes)), 6.0)
    return scaled_block(problem._topology, form, fixed_unknowns(problem))


def set_up(context, matrix, **options):
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix("test_")
    pc.setOperators(matrix, matrix)
    with default_options("test_", options):
        context.install(pc).setUp()
    return pc


def smoother(block, matrix=None, **options):
    context = PatchSmoother(partial(patch_labels, block.topology))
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
    A, b = block.assemble().convert("dense").getDenseArray().copy(), right_side(pc).array.copy()
    labels = patch_labels(block.topology, kind)
    for sweep, step in zip(sweeps(pc), (1, -1), strict=True):
        x = np.zeros_like(b)
        for label in np.unique(labels)[::step]:
            rows = np.flatnonzero((labels == label).any(axis=1).repeat(6))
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
    assert_same_sweeps(smoother(block, block.assemble().convert("aij")), smoother(block), 1e-12)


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
