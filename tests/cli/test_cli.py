"""The command line. Most tests call `main`; those about processes start one."""

import gc
import json
import re
import shlex
import subprocess
import sys

import firedrake as fd
import gmsh
import mesh_samples
import meshio
import pytest
import sphere_array
from cli_samples import numbers
from pytest import approx

import mcsflow as mf
from mcsflow.paper.rows import compute_row
from mcsflow.paper.tabulate import orders

INLET = "entrée d'eau"
DUCT = f'solve box.msh --inflow "{INLET}=0.2" --pressure 2=0 --no-slip 7,untagged'


def process(line, ranks=1, python=()):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *python, "-m", "mcsflow", *shlex.split(line)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("line", ["--help", "--version", "solve --help", "paper -h"])
def test_help_loads_nothing_heavy(line):
    done = process(line, python=["-X", "importtime"])
    assert done.returncode == 0 and "mcsflow" in done.stdout
    loaded = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"firedrake", "mpi4py", "numpy", "petsc4py"}


def test_info_lists_the_scaled_boundaries(run):
    status, out, _ = run("info box.msh --scale 1e-1")
    assert status == 0 and f"1 {INLET} 2 0.03" in " ".join(out.split())


def test_a_cad_file_becomes_a_flow_by_following_the_advice(run, tmp_path):
    with mesh_samples.gmsh_session():
        gmsh.model.occ.addBox(0, 0, 0, 2, 1, 3)
        gmsh.model.occ.synchronize()
        gmsh.write("part.brep")
    command = re.search(r"mcsflow (mesh .*\.msh)", run("info part.brep")[2])[1]
    status, out, _ = run(command.replace(" S ", " 1 "))
    assert status == 0 and "3 (2, 0.5, 1.5) (1, 0, 0) 0.0%" in " ".join(out.split())
    status, out, _ = run("solve part.msh --pressure 1=6 2=0 --slip 3,4,5,6 --drag 5")
    assert status == 0 and numbers(out, 2)[1] == approx(6 / 2 / 5 * 3)


def test_an_untagged_mesh_gets_tags_by_following_the_advice(run, tmp_path):
    meshio.write_points_cells("bare.vtu", mesh_samples.POINTS, [("tetra", mesh_samples.CELLS)])
    assert "--split 40" in run("info bare.vtu")[1]
    assert "--split 40" in run("solve bare.vtu --inflow 1=1")[2]
    status, out, _ = run("solve bare.vtu --split 40 --inflow 3=1 --pressure 4=0 --no-slip 1,2,5,6")
    assert status == 0 and numbers(out, 4)[:2] == [3, 1]
    assert run("info bare.vtu --split 40 -o tags.png")[0] == 0
    assert (tmp_path / "tags.png").read_bytes().startswith(b"\x89PNG")


def test_solve_takes_other_files_tags_and_one_volume_and_spares_those_files(run, tmp_path):
    for name in ("mesh", "boundaries", "domains"):
        mesh_samples.write_dolfin_h5(tmp_path / f"{name}.h5", (name,))
    line = "solve mesh.h5 --boundaries boundaries.h5 domains.h5 --volume 1 --inflow 1=2"
    status, out, _ = run(f"{line} --no-slip 7 --traction untagged")
    assert status == 0 and numbers(out, 7)[0] == 0.5 and numbers(out, "untagged")[1] == 2
    for name in ("mesh.h5", "domains.h5"):
        assert "holds the data of the mesh" in run(f"{line} -o {name}")[2]


def test_the_sphere_in_a_periodic_cell_carries_the_force_on_the_fluid(run, tmp_path):
    sphere_array.write_cell(tmp_path / "cell.msh", 0.3, 0.3)
    volume = float(re.search(r"volume +(\S+)", run("info cell.msh --periodic")[1])[1])
    status, out, _ = run("solve cell.msh --periodic --force 0,0,1 --no-slip sphere")
    assert status == 0 and numbers(out, 1)[3:] == approx([0, 0, volume], abs=1e-5)


def test_solve_prints_the_fluxes_shows_progress_and_writes_all_outputs(run, tmp_path):
    status, out, err = run(f"{DUCT} --viscosity 1e-3 -o a/flow.pvd -o flow.h5 -o flow.png")
    assert status == 0
    assert (numbers(out, 1)[:2], numbers(out, 2)[:2]) == ([3, -0.2], [3, 0.2])
    assert "mcsflow: solve" in err and "mcsflow:" not in out
    assert mf.load_flow("flow.h5").flux(INLET) == approx(-0.2)
    assert (tmp_path / "a" / "flow.pvd").exists() and (tmp_path / "flow.png").exists()


@pytest.mark.parametrize("force", ["-1e-1,0,-2", "-1e-1 0 -2"])
def test_the_walls_carry_the_weight_of_a_fluid_at_rest(force, run):
    status, out, _ = run(f"solve box.msh --force {force} --no-slip 1 2 --slip 7 --slip untagged")
    rows = [numbers(out, tag)[3:] for tag in (1, 2, 7, "untagged")]
    assert status == 0
    assert [sum(column) for column in zip(*rows, strict=True)] == approx([-0.6, 0, -12], abs=1e-3)


def test_plug_flow_takes_its_pressure_from_the_traction(run):
    line = "solve box.msh --scale 2 --velocity 1=-1,0,0 --traction 2=-5,0,0 --slip 7,untagged"
    status, out, _ = run(f"{line} --method hdg --alpha 8 --solver direct --rtol 1e-10")
    assert status == 0 and "HDG" in out and "direct" in out
    assert numbers(out, 1) == approx([12, 12, 5, -60, 0, 0], abs=1e-8)


def test_drag_and_slip_length_brake_plug_flow(run):
    ends = "solve box.msh --pressure 1=6 2=0"
    status, out, _ = run(f"{ends} --slip 7,untagged --drag 5")
    assert status == 0 and numbers(out, 2)[1] == approx(6 / 2 / 5 * 3)
    status, out, _ = run(f"{ends} --slip 7=1e6 untagged --drag oil=1e-12")
    assert status == 0 and numbers(out, 7)[3] == approx(18, rel=1e-4)
    assert numbers(out, 2)[1] == approx(3 * 1e6 * 18 / 2, rel=1e-4)
    status, _, err = run(f"{ends} --slip 7=far untagged")
    assert status == 2 and "'far' is not a finite number" in err


def test_the_penalties_for_stretched_cells_are_chosen_by_the_mesh_or_by_the_user(run, tmp_path):
    for name, height in (("cubes", 1), ("slit", 0.01)):
        grid = fd.BoxMesh(2, 2, 2, 1, 1, height).coordinates
        meshio.write_points_cells(
            f"{name}.vtu", grid.dat.data_ro, [("tetra", grid.cell_node_map().values)]
        )
    for words, stabilised in (
        ("cubes.vtu", False),
        ("cubes.vtu --stabilise on", True),
        ("slit.vtu", True),
        ("slit.vtu --stabilise off", False),
    ):
        status, out, _ = run(f"solve {words} --no-slip untagged --force 1,0,0")
        assert status == 0 and ("stabilised" in out) == stabilised


def test_each_volume_takes_its_own_viscosity(run):
    line = "solve box.msh --viscosity oil=4 2=0.5 --no-slip 1 --traction 2 7 untagged -o flow.h5"
    assert run(line)[0] == 0
    assert list(mf.load_flow("flow.h5").at([(0.2, 0.5, 1), (1, 0.5, 1)], "viscosity")) == [4, 0.5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info absent.msh", "absent.msh"),
        ("info box.msh -o tags.txt", "must end in .png"),
        ("info box.msh --volume oil,gas", "no volume 'gas'"),
        ("mesh box.msh --size 1 -o part.msh", "a mesh already"),
        ("mesh part.step --size 0 -o part.msh", "size must be"),
        ("mesh part.step --size 1 -o part.vtu", "must end in .msh"),
        ("solve", "MESH"),
        ("solve box.msh --no-slip 1", "no condition for boundary 2"),
        (f"{DUCT} --slip lid", "no boundary 'lid'"),
        (f"{DUCT} --slip 2", "more than one condition"),
        (f"{DUCT} --slip 7", "more than one condition"),
        (f"{DUCT} --viscosity -1e-3", "must be positive"),
        (f"{DUCT} --viscosity nan", "not a finite number"),
        (f"{DUCT} --viscosity 1 oil=2", "one number, or"),
        (f"{DUCT} --force 1,2", "not a vector"),
        (f"{DUCT} --inflow 0.2", "as in inlet=0.2"),
        (f"{DUCT} -viscosity 2", "two dashes"),
        (f"{DUCT} -o flow.txt", "must end in .pvd"),
        (f"{DUCT} -o box.msh/flow.h5", "Cannot write"),
        ("paper --levels 3-1", "no levels"),
        ("paper --levels 0-6", "no levels"),
        ("paper --out box.msh", "Cannot write"),
        ("paper --json .", "it is a folder"),
    ],
)
def test_bad_input_is_named_before_the_solve(line, message, run):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1] and "mcsflow: solve" not in err


def test_the_data_of_an_xdmf_mesh_is_not_overwritten(run):
    meshio.write_points_cells("pipe.xdmf", mesh_samples.POINTS, [("tetra", mesh_samples.CELLS)])
    status, _, err = run("solve pipe.xdmf --no-slip untagged -o pipe.h5")
    assert status == 2 and "holds the data of the mesh" in err
    assert run("info pipe.xdmf")[0] == 0


def test_a_file_that_the_mesh_refers_to_is_not_overwritten(run, tmp_path):
    (tmp_path / "data").mkdir()
    meshio.write_points_cells("data/a.xdmf", mesh_samples.POINTS, [("tetra", mesh_samples.CELLS)])
    text = (tmp_path / "data/a.xdmf").read_text()
    (tmp_path / "a.xdmf").write_text(text.replace("a.h5:", "data/a.h5:"))
    (tmp_path / "part.csv").write_text(mesh_samples.abaqus())
    (tmp_path / "job.inp").write_text("*INCLUDE, INPUT=part.csv\n")
    for words in ("a.xdmf -o data/a.h5", "job.inp -o part.csv"):
        status, _, err = run(f"solve {words} --no-slip untagged --density 1 --dt 1 --until 1")
        assert status == 2 and "holds the data of the mesh" in err


def test_a_solve_that_does_not_converge_says_why(run):
    status, out, err = run(f"{DUCT} -ksp_max_it 1")
    assert (status, out) == (1, "") and "DIVERGED" in err


def test_a_misspelt_petsc_option_gets_a_warning(run):
    status, _, err = run(f"{DUCT} -ksp_monitr")
    assert status == 0 and "mcsflow: warning:" in err and "ksp_monitr" in err


def test_two_ranks_print_once_and_petsc_sees_only_its_own_options():
    done = process(f"{DUCT} -o flow.h5 -ksp_converged_reason -log_view -options_left", ranks=2)
    assert done.returncode == 0, done.stderr
    summary, log = done.stdout.split("PETSc Performance Summary")
    assert numbers(summary, 2)[1] == 0.2 and summary.count("on 2 ranks") == 1
    assert "CONVERGED_RTOL" in summary and done.stderr.count("writing flow.h5") == 1
    assert "no-slip" not in log and "Option left" not in log


@pytest.mark.parametrize("line", ["solve box.msh --no-slip lid", "solve --inflow"])
def test_two_ranks_report_bad_input_once_without_a_traceback(line):
    done = process(line, ranks=2)
    assert done.returncode == 2
    assert done.stderr.count("mcsflow: error:") == 1 and "Traceback" not in done.stderr


def test_paper_prints_records_and_draws_errors_within_a_percent_of_the_published(run, tmp_path):
    status, out, _ = run("paper --levels 0-1 --json rows.json --out plots")
    rows = json.loads((tmp_path / "rows.json").read_text())
    assert status == 0
    assert [(row["method"], row["cells"]) for row in rows] == [
        (method, cells) for cells in (63, 504) for method in ("hdg", "mcs")
    ]
    for row in rows:
        assert row["errors"].pop("divergence") < 1e-13
        assert row["errors"] == approx(mf.paper.published(row["method"], row["level"]), rel=0.01)
        assert row["seconds"] > 0 and 50 < row["peak_mb"] < 50_000
        assert row["unknowns"] > row["cells"] and row["iterations"] > 0
    assert "1.9139e-03   0.45" in out  # the paper's strain error of MCS on level 1, and its order
    assert (tmp_path / "plots" / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "plots" / "convergence.pdf").read_bytes().startswith(b"%PDF")


def test_an_order_counts_the_levels_between_two_rows():
    assert orders([0, 1, 3], [1, 1 / 2, 1 / 32]) == approx([1, 2])


def test_a_row_of_the_paper_keeps_no_mesh_in_memory():
    def meshes():
        gc.collect()
        return sum(type(thing) is fd.MeshGeometry for thing in gc.get_objects())

    compute_row("mcs", 0)
    before = meshes()
    compute_row("mcs", 0)
    assert meshes() == before
