"""The speed benchmarks run. What they time is not judged here."""

import bandwidth
import curved_slip
import pytest
import worker
from study import select

import mcsflow as mf


def test_a_job_on_two_ranks_measures_every_kernel(tmp_path):
    rows = bandwidth.main(["--quick", "--out", str(tmp_path)])
    assert len(rows) == 5 and all(row["gb_per_second"] > 0 for row in rows)
    assert (tmp_path / "bandwidth.pdf").exists()


def test_the_peer_gets_the_papers_mesh(tmp_path):
    worker.write_mesh(1, tmp_path / "cube.msh")
    errors = mf.paper.errors(mf.solve(mf.paper.problem(mf.load_mesh(tmp_path / "cube.msh"))))
    assert errors["pressure"] == pytest.approx(mf.paper.published("mcs", 1)["pressure"], rel=1e-9)


def test_a_job_solves_the_papers_example_on_the_refined_mesh_and_names_its_set_up():
    """PETSc cuts other diagonals than the paper, so the errors are only near those of level 1."""
    row = worker.solve(level=0, refinements=1)
    assert row["cells"] == 504
    for norm in ("velocity", "pressure"):
        assert row["errors"][norm] == pytest.approx(mf.paper.published("mcs", 1)[norm], rel=0.15)
    assert "set-up" in row["phases"]  # which coarse_meshes.py reports


def test_a_free_cylinder_wall_lets_the_fluid_turn_rigidly(tmp_path):
    rows = curved_slip.main(["--quick", "--out", str(tmp_path)])
    assert max(row["error"] for row in select(rows, outer="Traction")) < 1e-7
