"""`mcsflow solve --adapt`."""

from pathlib import Path

import pytest
from pytest import approx

import mcsflow as mf

CUBE = Path(mf.paper.__file__).with_name("cube63.msh")
DUCT = "--scale 2 --pressure x0=1 x1=0 --no-slip y0,y1,z0,z1"


def test_the_adapted_mesh_gives_the_flow_again_and_the_ducts_flux(run):
    status, out, err = run(f"solve {CUBE} {DUCT} --adapt 0.25 -o flow.h5 -o fine.msh")
    flow = mf.load_flow("flow.h5")
    assert status == 0 and flow.error_estimate <= 0.25
    assert "63 cells: the estimated error" in err and f"{flow.report.cells:,} cells" in out
    assert flow.flux("x1") == approx(0.035144 * 2**4 / 2, rel=0.06)  # Boussinesq's series
    assert run(f"solve fine.msh {DUCT} -o again.h5")[0] == 0
    assert mf.load_flow("again.h5").flux("x1") == approx(flow.flux("x1"), rel=1e-6)


def test_a_tolerance_that_is_missed_gives_the_last_flow_and_the_status_1(run):
    status, _, err = run(f"solve {CUBE} {DUCT} --adapt 0.01 --max-cells 70 -o flow.h5")
    assert status == 1 and "0.01 is not met" in err and "exceed 70 cells" in err
    assert mf.load_flow("flow.h5").report.cells == 63


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--adapt 5", "below 1"),
        ("--adapt 0.1 --dt 1 --until 1 --density 1", "is for steady flow"),
        ("--max-cells 100", "needs --adapt"),
        ("-o fine.msh", "needs --adapt"),
        ("--tolerance 0.1", "a steady flow takes --adapt"),
        ("--adapt 0.1 -o box.msh", "choose another name"),
    ],
)
def test_options_that_do_not_fit_are_refused(run, options, cause):
    status, _, err = run(f"solve box.msh --no-slip untagged {options}")
    assert status == 2 and cause in err
