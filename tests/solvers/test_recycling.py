"""The last steps' corrections give a time step a better start."""

from dataclasses import replace

import firedrake as fd
import pytest
from regimes import pulse

import mcsflow as mf
from mcsflow.common.tuning import TUNING
from mcsflow.solvers import recycling


def run():
    time = fd.Constant(0)
    flows = list(mf.evolve(pulse(time, mf.StokesProblem), dt=0.02, until=0.3, time=time))
    return sum(flow.report.iterations for flow in flows), flows[-1].force(3)


@pytest.mark.parallel([1, 2])
def test_recycled_corrections_save_iterations_and_change_no_flow(monkeypatch):
    iterations, force = run()
    monkeypatch.setattr(recycling, "TUNING", replace(TUNING, recycled_corrections=0))
    plain_iterations, plain_force = run()
    assert iterations < 0.85 * plain_iterations
    assert force == pytest.approx(plain_force, abs=1e-4 * max(map(abs, plain_force)))
