"""solver_parameters, and what happens when a solve fails."""

import re
import subprocess
import sys

import cases
import firedrake as fd
import pytest
from samples import assert_same_flow, distorted_cube, every_condition

import mcsflow as mf


@pytest.fixture(scope="module")
def problem():
    return every_condition(distorted_cube())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "parameters",
    [
        {"velocity_smoother_patches": "facet"},
        {"velocity": {"smoother": {"patches": "vertex", "backend": "pcpatch"}}},
        {"velocity_smoother_composition": "additive"},
        {"velocity_coarse_pc_type": "lu"},
        {"velocity_pc_type": "cholesky"},
        {"ksp_type": "fgmres", "schur_darcy": 0, "grad_div": 0},
        {"ksp_type": "bcgs"},
        {"ksp_type": "bicg", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"ksp_pc_side": "right"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "schur",
            "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
            "fieldsplit_1": {"ksp_rtol": 1e-12, "pc_type": "none"},
        },
    ],
    ids=str,
)
def test_other_options_give_the_same_flow(problem, parameters):
    flow = mf.solve(problem, rtol=1e-10, solver_parameters=parameters)
    assert_same_flow(flow, mf.solve(problem, solver="direct"), 1e-7)


def test_options_do_not_outlast_their_solve(problem):
    before = fd.PETSc.Options().getAll()
    mf.solve(problem, solver_parameters={"velocity_smoother_patches": "vertex"})
    assert fd.PETSc.Options().getAll() == before


def test_monitor_and_view_show_our_parts(problem, capfd):
    flow = mf.solve(problem, solver_parameters={"ksp_monitor": None, "ksp_view": None})
    shown = capfd.readouterr().out
    assert f"{flow.report.iterations} KSP Residual norm" in shown
    for name in ("BlockTriangular", "AuxiliarySpace", "PatchSmoother", "auto patches", "gamg"):
        assert name in shown


def test_log_view_and_options_work_from_the_command_line():
    program = "import mcsflow as mf; mf.solve(mf.paper.problem(mf.paper.mesh(0)))"
    command = [sys.executable, "-c", program, "-log_view", "-mcsflow_ksp_converged_reason"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for name in ("CONVERGED_RTOL", "mcsflow:Sweep", "mcsflow:CoarseSolve", "mcsflow:ABlockMult"):
        assert name in shown


@pytest.mark.parallel([1, 2])
def test_a_mesh_hierarchy_gets_geometric_multigrid(tmp_path):
    mesh = fd.MeshHierarchy(distorted_cube(2), 2)[-1]
    mesh.coordinates.dat.data[:] *= 0.7  # The coarser levels stay where they are.
    view = mesh.comm.bcast(tmp_path / "view.txt")
    flow = mf.solve(every_condition(mesh), solver_parameters={"ksp_view": f":{view}"})
    mesh.comm.barrier()
    assert re.search(r"velocity_coarse_\).*\s+type: mg\s+.*levels=3", view.read_text())
    algebraic = {"velocity_coarse_pc_type": "gamg"}
    other = mf.solve(every_condition(mesh), solver_parameters=algebraic)
    assert_same_flow(flow, other, 1e-6)
    assert flow.report.iterations <= other.report.iterations + 2


def test_too_few_steps_raise_with_reason_and_history(problem):
    with pytest.raises(mf.ConvergenceError, match="DIVERGED_MAX_IT after 4 iterations") as raised:
        mf.solve(problem, solver_parameters={"ksp_max_it": 4})
    assert raised.value.reason == "DIVERGED_MAX_IT"
    assert len(raised.value.history) == 5
    assert raised.value.history[0] == pytest.approx(1)


@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "preonly"},
        {"ksp_convergence_test": "skip", "ksp_max_it": 3},
        {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 3},
        {"ksp_error_if_not_converged": None, "ksp_max_it": 3},
        {"laplacian_ksp_max_it": 0},
        {"laplacian_ksp_type": "preonly", "laplacian_pc_type": "jacobi"},
        {
            "laplacian_ksp_convergence_test": "skip",
            "laplacian_pc_type": "none",
            "laplacian_ksp_max_it": 3,
        },
    ],
    ids=str,
)
def test_no_option_lets_an_unconverged_solve_pass(problem, parameters):
    with pytest.raises(mf.ConvergenceError):
        mf.solve(problem, solver_parameters=parameters)


def test_the_residual_history_ends_at_the_tolerance():
    report = mf.solve(mf.paper.problem(mf.paper.mesh(1)), rtol=1e-12).report
    assert len(report.residuals) == report.iterations + 1
    assert report.residuals[-1] <= 1e-12 < report.residuals[-2]


def test_the_history_holds_only_residuals_that_were_computed(problem):
    usual = mf.solve(problem).report
    cancelled = mf.solve(problem, solver_parameters={"ksp_monitor_cancel": None}).report
    assert cancelled.residuals == pytest.approx(usual.residuals)
    blind = {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 3}
    report = mf.solve(problem, solver="direct", solver_parameters=blind).report
    assert report.iterations == 3 and len(report.residuals) == 1 and report.residuals[0] < 1e-12


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"velocity_smoother_patches": "egde"}, "use one of auto, edge, facet, vertex"),
        ({"ksp_type": "gmers"}, "gmers"),
        ({"velocity_coarse_pc_type": "hypre_"}, "hypre_"),
        ({"velocity_coarse_pc_type": "mg"}, "MeshHierarchy"),
        ({"pc_type": "fieldsplit", "fieldsplit_0_pc_python_type": "firedrake.PatchPC"}, "own solv"),
        (
            {"velocity_coarse_pc_python_type": "firedrake.ASMStarPC"},
            "own solv",
        ),
        ({"velocity_pc_type": "patch"}, "pcpatch"),
        ({"grad_div": -1}, "not negative"),
        ("ksp_monitor", "must be a dict"),
    ],
    ids=str,
)
def test_wrong_options_are_named(problem, parameters, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(problem, solver_parameters=parameters)


def test_an_option_that_nothing_reads_is_reported(problem):
    with pytest.warns(UserWarning, match="ksp_monitr"):
        mf.solve(problem, solver_parameters={"ksp_monitr": None})


@pytest.mark.parallel([1, 2])
def test_a_failed_factorisation_is_named_and_the_direct_solver_is_not_advised_to_its_user():
    problem = cases.cavity(fd.UnitCubeMesh(4, 4, 4))
    for options, message in (
        ({"mat_mumps_icntl_23": 1}, "MUMPS failed.*out of memory"),
        ({"ksp_max_it": 0}, "DIVERGED_MAX_IT"),
    ):
        with pytest.raises(mf.ConvergenceError, match=message) as raised:
            mf.solve(problem, solver="direct", solver_parameters=options)
        assert "'direct'" not in str(raised.value)
