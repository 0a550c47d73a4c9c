"""Scalars on the command line. The box has the volume 6."""

import pytest

import mcsflow as mf

DUCT = "solve box.msh --inflow 1=1.5 --pressure 2=0 --slip 7,untagged --profile plug"


def test_the_age_at_the_outlet_is_the_volume_over_the_rate(run):
    status, out, _ = run(f"{DUCT} --age --scalar dye=0.1 --value 1=2 --bounds 0, -o flow.h5")
    flow = mf.load_flow("flow.h5")
    assert status == 0 and "Flux of age" in out
    assert flow.at((2, 0.5, 1), "age") == pytest.approx(6 / 1.5)
    assert flow.flux(2, "dye") == pytest.approx(3)
    assert run("plot flow.h5 --field age -o age.png")[0] == 0


def test_a_source_a_flux_and_a_transfer_reach_the_outlet(run):
    run(f"{DUCT} --scalar c=0.1 --transfer 1=0,2 --flux 7=-0.25 --source 0.5 -o flow.h5")
    flow = mf.load_flow("flow.h5")
    assert flow.flux(2, "c") == pytest.approx(1.5 * 2 - 0.25 * flow.area(7) + 0.5 * 6)


def test_buoyancy_gives_the_hydrostatic_force_and_a_run_resumes_with_it(run):
    line = (
        "solve box.msh --no-slip 1,2,7,untagged --density 1 --dt 0.1 --checkpoint run.h5 "
        "--scalar T=1 --initial 303 --source 10 --buoyancy 0,0,2,300"
    )
    assert run(f"{line} --until 0.1")[0] == run(f"{line} --until 0.3 --resume run.h5")[0] == 0
    flow = mf.load_flow("run.h5")
    assert flow.force(tuple(flow.boundaries))[2] == pytest.approx(2 * (3 + 10 * 0.3) * 6)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--value 1=1", "give --scalar"),
        ("--scalar c=1 --source 1 --source 2", "two values"),
        ("--scalar c=-1 --value 1=1", "must not be negative"),
        ("--scalar c=1", "has no value"),
        ("--age --age", "Two scalars"),
        ("--age --bounds 1", "needs 2 numbers"),
    ],
)
def test_bad_input_for_a_scalar_gets_one_line(run, more, message):
    status, _, err = run(f"{DUCT} {more}")
    assert status == 2 and message in err.splitlines()[-1]
