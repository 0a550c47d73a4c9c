"""The studies in benchmarks/, run as with --quick, and the harness that they share."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import conditioning
import convergence
import firedrake as fd
import numpy as np
import pressure_robustness
import pytest
import scipy.linalg
import stability
import study
import taylor_hood
from study import column, select

import mcsflow as mf
from mcsflow.output.figures import new_figure


def quick(script, folder):
    """The rows of a quick run, after checking that its JSON alone gives the same figure."""
    rows = script.main(["--quick", "--out", str(folder)])
    picture = folder / f"{script.__name__}.png"
    first = picture.read_bytes()
    picture.unlink()
    assert script.main(["--redraw", "--out", str(folder)]) == rows
    assert picture.read_bytes() == first
    assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    return rows


def test_the_convergence_tables_put_the_papers_errors_and_orders_beside_ours(tmp_path):
    quick(convergence, tmp_path)
    records = list(csv.DictReader((tmp_path / "convergence.csv").read_text().splitlines()))
    assert len(records) == 2 * (4 + 5)
    for record in records:
        assert float(record["ours"]) == pytest.approx(float(record["paper"]), rel=0.01)
    (record,) = select(records, method="hdg", norm="velocity", level="1")
    assert float(record["paper_order"]) == pytest.approx(1.1885027790190954)  # its Table 1
    assert float(record["our_order"]) == pytest.approx(1.19, abs=0.02)
    latex = (tmp_path / "convergence.tex").read_text()
    assert latex.count(r"\begin{table}") == 2
    assert r"$8.376 \cdot 10^{-5}$ & 1.19 \\" in latex


def test_condition_numbers_match_dense_eigenvalues_and_those_of_ngsolve(tmp_path):
    """The reference is benchmarks/peers/ngsolve_conditioning.py, run with NGSolve 6.2.2608."""
    rows = quick(conditioning, tmp_path)
    ngsolve = {  # on each level: MCS, and HDG with α = 4, 6, 12 and 24
        0: [611.793, 400.750, 376.539, 592.773, 1028.466],
        1: [1489.905, 1448.225, 1922.002, 3496.754, 6649.462],
    }
    for level, reference in ngsolve.items():
        assert column(select(rows, level=level), "blocks") == pytest.approx(reference, rel=1e-3)
    assert max(column(select(rows, level=0), "gap_to_dense")) < 1e-4
    assert max(column(select(rows, alpha=6) + select(rows, alpha=None), "preconditioned")) < 10
    for mcs in select(rows, method="mcs"):  # the paper's claim
        assert mcs["basis"] < min(column(select(rows, method="hdg", level=mcs["level"]), "basis"))


def test_hdg_turns_indefinite_at_the_least_alpha():
    problem = mf.paper.problem(mf.paper.mesh(0))
    limit = conditioning.least_alpha(problem)
    for factor in (0.999, 1.001):
        A = mf.parts.Discretisation(problem, "hdg", alpha=factor * limit).A
        assert (np.linalg.eigvalsh(A[:, :])[0] > 0) == (factor > 1)


def test_only_taylor_hoods_velocity_error_grows_as_the_viscosity_falls(tmp_path):
    rows = quick(pressure_robustness, tmp_path)
    for method in ("hdg", "mcs"):
        group = select(rows, method=method)
        published = mf.paper.published(method, 1)["velocity"]
        assert column(group, "velocity") == pytest.approx([published] * 3, rel=0.01)
        assert max(column(group, "divergence")) < 1e-12
    *_, thin, thinner = column(select(rows, method="taylor-hood"), "velocity")
    assert thinner / thin == pytest.approx(1e4, rel=0.01)


def test_taylor_hood_converges_at_third_order_in_few_iterations():
    coarse, fine = (taylor_hood.solve(fd.UnitCubeMesh(n, n, n), 1.0) for n in (4, 8))
    ratio = taylor_hood.errors(coarse)["velocity"] / taylor_hood.errors(fine)["velocity"]
    assert np.log2(ratio) > 2.7
    assert fine.iterations < 60


def test_korns_inequality_needs_the_vorticity_where_a_corner_cell_is_free_to_spin(tmp_path):
    rows = quick(stability, tmp_path)
    assert column(select(rows, support="one wall"), "korn_without") == [None, None]
    assert all(1 < row["korn"] < 6 and 0.5 < row["inf_sup"] < 3**0.5 for row in rows)

    parts = mf.parts.Discretisation(mf.paper.problem(mf.paper.mesh(0), 0.5), "hdg")
    gradient, energy, without = (matrix[:, :] for matrix in stability.squared_norms(parts))
    B, velocities = parts.B[:, :], np.ix_(*[np.arange(len(energy)) % 6 < 5] * 2)
    schur = B @ np.linalg.solve(energy, B.T)
    dense = {
        "korn": scipy.linalg.eigvalsh(gradient, energy)[-1],
        "korn_without": scipy.linalg.eigvalsh(gradient[velocities], without[velocities])[-1],
        "inf_sup": scipy.linalg.eigvalsh(schur, parts.pressure_mass[:, :])[0],
    }
    assert {key: rows[0][key] ** 2 for key in dense} == pytest.approx(dense, rel=2e-3)


def test_the_norms_of_a_linear_field_are_those_of_its_gradient_and_strain():
    mesh = mf.paper.mesh(0)
    problem = mf.StokesProblem(mesh, boundaries={1: mf.NoSlip(), (2, 3, 4, 5, 6): mf.Traction()})
    parts, x = mf.parts.Discretisation(problem), fd.SpatialCoordinate(mesh)[0]
    field = parts.interpolate((x, 2 * x, 0))
    squares = [field.dot(matrix @ field) for matrix in stability.squared_norms(parts)]
    assert squares == pytest.approx([5, 3, 3])


def test_an_interrupted_run_keeps_its_rows_and_names_no_place(tmp_path):
    def measure(_):
        yield {"level": 0, "error": np.float32(0.5)}
        raise KeyboardInterrupt

    arguments = study.parser("").parse_args(["--quick", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="--redraw"):
        study.run("trial", arguments, measure, lambda _: new_figure(1, 1))
    text = (tmp_path / "trial.json").read_text()
    record = json.loads(text)
    assert record["rows"] == [{"level": 0, "error": 0.5}]
    assert (record["command"], record["ranks"]) == ("python benchmarks/trial.py --quick", 1)
    assert str(tmp_path) not in text


def test_redrawing_without_a_record_says_what_to_do(tmp_path):
    with pytest.raises(SystemExit, match="without --redraw"):
        stability.main(["--redraw", "--out", str(tmp_path)])


def test_the_harness_starts_neither_mpi_nor_firedrake():
    code = "import study, sys; print({'mpi4py.MPI', 'firedrake'} & set(sys.modules))"
    folder = Path(study.__file__).parent
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.stdout == "set()\n"
