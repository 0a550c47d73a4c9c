"""The multigrid solver keeps its steps away from the cube."""

import cases
import firedrake as fd
import numpy as np
import pytest
from equation_samples import set_up_of
from samples import loose_cells, norm

import mcsflow as mf
from mcsflow.common.tuning import TUNING
from mcsflow.meshes.topology import Topology
from mcsflow.solvers.patches import patch_labels


def restart_after(iterations, monkeypatch):
    monkeypatch.setitem(vars(TUNING), "max_restart", iterations)


@pytest.mark.parametrize("contrast", [1e6, 1e-6])
def test_the_stress_in_inclusions_is_that_of_the_direct_solver(contrast):
    problem = cases.inclusions(8, contrast)
    flow, direct = (mf.solve(problem, solver=solver) for solver in ("multigrid", "direct"))
    assert norm(flow.stress - direct.stress) < 1e-6 * norm(direct.stress)
    assert norm(flow.velocity - direct.velocity) < 1e-4 * norm(direct.velocity)


@pytest.mark.parametrize(
    ("restart", "options", "rounds"),
    [
        (12, {}, True),
        (13, {}, False),
        (10, {"ksp_type": "bcgs"}, False),
        (40, {"ksp_type": "fgmres"}, True),
    ],
)
def test_a_cycle_rounds_only_where_the_flow_stays_as_exact(
    restart, options, rounds, monkeypatch, capfd
):
    """As on a large mesh, where GMRES restarts soon."""
    restart_after(restart, monkeypatch)
    problem = mf.paper.problem(mf.paper.mesh(1))
    flow = mf.solve(problem, rtol=1e-12, solver_parameters=options | {"ksp_view": None})
    direct = mf.solve(problem, solver="direct", rtol=1e-12)
    assert ("short precision, rounded to single" in capfd.readouterr().out) == rounds
    assert norm(flow.velocity - direct.velocity) < 1e-10 * norm(direct.velocity)


def test_a_cycle_in_16_bits_does_not_round_under_gmres_on_the_right(monkeypatch, capfd):
    restart_after(12, monkeypatch)
    short = {"velocity_smoother_precision": "short", "ksp_view": None}
    mf.solve(cases.inclusions(8, 30), solver_parameters=short)
    assert "short precision\n" in capfd.readouterr().out


def test_a_single_cell_is_solved():
    mesh = loose_cells([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)])
    flow = mf.solve(mf.StokesProblem(mesh, 1, (0, 0, -6), {mf.UNTAGGED: mf.NoSlip()}))
    assert flow.force(mf.UNTAGGED) == pytest.approx([0, 0, -1])


@pytest.mark.parallel(2)
def test_gamg_goes_on_below_a_large_coarsest_mesh(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "largest_factorised", 1000)
    problem = cases.cavity(fd.MeshHierarchy(fd.UnitCubeMesh(7, 7, 7), 1)[-1])
    exact = {"velocity_coarse_mg_coarse_pc_type": "cholesky"}
    solver, expected = mf.StokesSolver(problem), mf.solve(problem, solver_parameters=exact)
    flow = solver.solve()
    coarsest = set_up_of(solver).cycle.context.coarse.pc.getMGCoarseSolve()
    assert coarsest.pc.type == "gamg" and coarsest.pc.getMGLevels() > 1
    assert len(coarsest.getOperators()[1].getNearNullSpace().getVecs()) == 6
    assert flow.report.iterations <= expected.report.iterations + 2
    assert flow.force(6) == pytest.approx(expected.force(6), abs=1e-6)

    fast = mf.NavierStokesProblem(problem.mesh, 0.01, None, problem.boundaries)
    step, expected = (
        next(mf.evolve(fast, dt=0.1, until=0.1, initial=flow, rtol=1e-6, solver_parameters=options))
        for options in ({}, {"velocity_coarse_mg_coarse_pc_type": "lu"})
    )
    assert step.report.iterations <= expected.report.iterations + 2
    assert step.force(6) == pytest.approx(expected.force(6), abs=1e-5)


def test_a_failed_factorisation_of_the_coarsest_mesh_is_named():
    problem = cases.cavity(fd.MeshHierarchy(fd.UnitCubeMesh(6, 6, 6), 1)[-1])
    cramped = {"velocity_coarse_mg_coarse_mat_mumps_icntl_23": 1}  # MB
    with pytest.raises(mf.ConvergenceError, match="velocity_coarse_.*work space"):
        mf.solve(problem, solver_parameters=cramped)


def test_only_the_poorest_cells_get_vertex_patches():
    for mesh, least, most in [(fd.UnitCubeMesh(4, 4, 4), 0, 0), (mf.paper.mesh(3), 0.02, 0.05)]:
        topology = Topology(mesh)
        stars, edges = np.hsplit(patch_labels(topology, "auto"), 2)
        assert ((stars >= 0) | (edges >= 0)).any(axis=1).all()
        count = len(np.unique(stars[stars >= 0]))
        assert least <= count / topology.vertices.count <= most
