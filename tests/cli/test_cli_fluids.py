"""`mcsflow solve` with inertia, laws, outlets and time."""

import csv
import shlex
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import h5py
import meshio
import psutil
import pytest
from cli_samples import numbers
from matplotlib.image import imread
from pytest import approx

import mcsflow as mf

BEAT = (
    "solve box.msh --viscosity 0.1 --density 2 --inflow 1=beat.csv --windkessel 2=1,0.1,5 "
    "--no-slip 7,untagged --dt 0.25 -o run.pvd -o run.csv --checkpoint run.h5 --rtol 1e-10"
)


@pytest.fixture(autouse=True)
def beat(tmp_path):
    (tmp_path / "beat.csv").write_text("\ufeffZeit;Fluss\n0;0\n0,5;1,5\n1;0\n")


def times(path):
    return [float(e.get("timestep")) for e in ElementTree.parse(path).findall(".//DataSet")]


def column(name):
    with open("run.csv", encoding="utf-8-sig") as file:
        return [float(row[name]) for row in csv.DictReader(file)]


def test_a_steady_flow_with_a_law_and_an_outlet_is_that_of_python(run, tmp_path):
    status, out, _ = run(
        "solve box.msh --power-law 1=0.5,0.7 --carreau-yasuda 2=1,0.1,2,0.5 --density 3 --inflow "
        "1=0.6 --resistance 2=10,1 --no-slip 7,untagged -o flow.pvd --wall --plot-wall wall.png"
    )
    laws = {1: mf.PowerLaw(0.5, 0.7), 2: mf.CarreauYasuda(1, 0.1, 2, 0.5)}
    sides = {1: mf.Inflow(0.6), 2: mf.Resistance(10, 1), (7, "untagged"): mf.NoSlip()}
    flow = mf.solve(mf.NavierStokesProblem(mf.load_mesh("box.msh"), laws, None, sides, density=3))
    assert status == 0 and numbers(out, 1)[3:] == approx(flow.force(1), rel=1e-5)
    assert f"Reynolds number: {flow.report.reynolds:.4g}, of the speed 0.2" in out
    assert "wall_shear" in meshio.read("flow_wall_0.vtu").cell_data
    assert (tmp_path / "wall.png").exists()


def test_with_a_tolerance_the_series_has_the_times_of_output_also_after_resuming(run):
    line = BEAT.replace("--rtol 1e-10", "--method hdg --tolerance 1e-2 --write-every 2")
    assert run(f"{line} --until 0.6")[0] == 0
    assert run(f"{line} --until 1.25 --resume run.h5")[0] == 0
    assert times("run.pvd") == [0.5, 0.6, 1.0, 1.25]
    moments = column("time")
    assert len(moments) > 10 and 0.75 in moments
    rates = [1.5 * (1 - abs(2 * (moment % 1) - 1)) for moment in moments]
    assert column("flux of 2") == approx(rates, abs=1e-9)
    assert "needs --dt" in run("solve box.msh --no-slip 1,2,7,untagged --tolerance 0.1")[2]


def test_a_backflow_of_one_makes_the_inlets_pressure_the_total_pressure(run):
    """A plug flow of the speed 1 has 12 − density / 2 = drag × length."""
    line = "solve box.msh --pressure 1=12 2=0 --slip 7,untagged --drag 5 --density 4 --backflow"
    for beta, speed in ((0, 1.2), (1, 1)):
        status, out, _ = run(f"{line} {beta}")
        assert status == 0 and numbers(out, 2)[1] == approx(3 * speed)
    status, _, err = run(f"{line}=-1")
    assert status == 2 and "backflow is -1" in err


def test_a_heartbeat_is_written_and_resumed_as_if_it_had_not_stopped(run, tmp_path):
    status, out, err = run(f"{BEAT} --until 1.5 --plot-history run.png")
    assert status == 0 and "Navier-Stokes flow at the time 1.5" in out and "6/6 time steps" in err
    assert column("flux of 2") == approx([0.75, 1.5, 0.75, 0, 0.75, 1.5])
    whole = column("force x of 2")
    status, _, err = run(f"{BEAT} --until 0.75")
    assert status == 2 and "go on with --resume run.h5" in err
    (tmp_path / "run.h5").unlink()
    assert run(f"{BEAT} --until 0.75")[0] == 0
    assert run(f"{BEAT} --until 1.5 --resume run.h5 --write-every 2")[0] == 0
    assert times("run.pvd") == times("run_wall.pvd") == [0.25, 0.5, 0.75, 1, 1.5]
    assert column("force x of 2") == approx(whole, rel=1e-7)
    status, _, err = run(f"{BEAT} --until 2 --resume run.h5 --scale 2")
    assert status == 2 and "of another mesh" in err


def test_the_profile_and_the_period_are_those_of_python_and_a_saved_run_is_drawn(run, tmp_path):
    assert run(f"{BEAT} --until 0.5 --profile plug 1=womersley --period 1")[0] == 0
    inflow = mf.Inflow(mf.load_table("beat.csv"), "womersley")
    sides = {1: inflow, 2: mf.Windkessel(1, 0.1, 5), (7, "untagged"): mf.NoSlip()}
    problem = mf.NavierStokesProblem(mf.load_mesh("box.msh"), 0.1, None, sides, density=2)
    *_, flow = mf.evolve(problem, dt=0.25, until=0.5, period=1, rtol=1e-10)
    assert column("force x of 2") == approx(flow.history.force(2)[:, 0], rel=1e-7)

    choices = "--normal 0,1,0 --through 1,0.3,2 --zoom 2 --limits 0.01,1 --log --no-streamlines"
    assert run(f"plot run.h5 --field mean_velocity {choices} -o mean.png")[0] == 0
    same = {"normal": "y", "through": (1, 0.3, 2), "zoom": 2, "limits": (0.01, 1), "log": True}
    flow.plot("mean_velocity", **same, streamlines=False, path="same.png")
    assert abs(imread("mean.png") - imread("same.png")).max() < 0.02

    h5py.File("other.h5", "w").create_dataset("points", data=[0.0]).file.close()
    for line, message in [
        (f"{BEAT} --until 1 --profile 2=plug", "--profile needs an inflow"),
        (f"{BEAT} --until 1 --profile round", "is none of developed"),
        (f"{BEAT} --until 1 -o other.h5", "other.h5 holds other data"),
        ("plot run.h5 --field speed -o speed.png", "use one of 'velocity'"),
    ]:
        status, _, err = run(line)
        assert status == 2 and message in err


def test_a_run_that_is_killed_leaves_its_checkpoint_and_its_series_readable(tmp_path):
    line = shlex.split(f"{BEAT} --until 1e4 --checkpoint-every 2")
    child = subprocess.Popen([sys.executable, "-m", "mcsflow", *line])
    while child.poll() is None and not (tmp_path / "run_4.vtu").exists():
        time.sleep(0.01)
    child.kill()
    child.wait()
    saved = mf.load_flow("run.h5")
    assert saved.time >= 1 and saved.flux(2) == approx(mf.load_table("beat.csv")(saved.time))
    for name in ("run", "run_wall"):
        for index, moment in enumerate(times(f"{name}.pvd")):
            assert meshio.read(f"{name}_{index}.vtu").field_data["TimeValue"] == moment


@pytest.mark.parametrize("ranks", [1, 2])
def test_sigterm_to_one_rank_makes_all_write_the_checkpoint(tmp_path, ranks):
    line = shlex.split(f"{BEAT} --until 1e4 --checkpoint-every 100000")
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    job = subprocess.Popen([*launcher, sys.executable, "-m", "mcsflow", *line])
    try:
        while job.poll() is None and not (tmp_path / "run_2.vtu").exists():
            time.sleep(0.01)
        target = psutil.Process(job.pid).children()[-1] if launcher else job
        target.send_signal(signal.SIGTERM)
        assert job.wait(300) == 143
    finally:
        job.terminate()
    saved = mf.load_flow("run.h5")
    assert saved.time == times("run.pvd")[-1] == column("time")[-1] >= 0.75
    assert saved.flux(2) == approx(mf.load_table("beat.csv")(saved.time), abs=1e-8)


def test_each_inflow_takes_its_own_column_scale_and_period(run, tmp_path):
    (tmp_path / "two.csv").write_text("t,left,below\n0,0,0\n0.5,-2,30\n")
    status, _, err = run(
        "solve box.msh --density 1 --no-convection --inflow 1=two.csv 7=two.csv --pressure 2=0 "
        "--no-slip untagged --dt 0.25 --until 1 -o run.csv --rtol 1e-10 --table-scale -1 7=0.1 "
        "--table-columns 1=t,left 7=0,2 --table-period 0.75"
    )
    assert status == 0, err
    assert column("flux of 2") == approx([2.5, 5, 0, 2.5], abs=1e-7)


def test_a_failed_steady_solve_leaves_its_last_iterate_marked_as_unconverged(run, tmp_path):
    line = "solve box.msh --density 30 --inflow 1=1 --pressure 2=0 --no-slip 7,untagged"
    status, out, err = run(f"{line} -o flow.h5 -o flow.pvd -o flow.png -snes_max_it 1")
    assert (status, out) == (1, "") and "flow.pvd and flow.h5, marked as unconverged" in err
    assert not mf.load_flow("flow.h5").report.converged
    assert meshio.read("flow_0.vtu").field_data["unconverged"] == 1
    assert not (tmp_path / "flow.png").exists()
    assert "To keep the last iterate" in run(f"{line} -snes_max_it 1")[2]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--dt 0 --until 1 --density 1", "'0' is not positive"),
        ("--density -1", "'-1' is not positive"),
        ("--dt 0.1 --until 1", "needs --until and --density"),
        ("--until 1", "needs --dt"),
        ("-o totals.csv", "needs --dt"),
        ("--power-law 1", "needs 2 numbers"),
        ("--power-law 1,-1", "index is -1"),
        ("--power-law 1,1 --viscosity 2", "A law takes the place"),
        ("--inflow 7=beat.csv --dt 1 --until 1 --density 1 -o beat.csv", "table of an inflow"),
        ("--inflow 7=lost.csv --dt 1 --until 1 --density 1", "Cannot read lost.csv"),
        ("--table-scale 2", "needs a table"),
        ("--inflow 7=beat.csv --table-period 1=2", "give --inflow 1=FILE"),
        ("--inflow 7=beat.csv --table-scale 2 3", "two values"),
        ("--inflow 7=beat.csv --table-columns 2", "needs two columns"),
        ("--wall", "-o NAME.pvd"),
    ],
)
def test_bad_input_is_named(run, more, message):
    status, _, err = run(f"solve box.msh --inflow 1=1 --pressure 2=0 --no-slip untagged {more}")
    assert status == 2 and message in err
