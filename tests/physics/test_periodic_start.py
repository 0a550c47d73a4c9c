"""Windkessels that start near their periodic state."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import mcsflow as mf

CIRCUITS = np.array([[1.0, 0.2, 20, 3], [4, 0.02, 50, 0]])  # proximal, capacitance, distal, far


def beat(t):
    return max(np.sin(2 * np.pi * t), 0)


def problem(inlet, others=None):
    """A vessel with hardly any losses, and two outlets."""
    outlets = {2: mf.Windkessel(*CIRCUITS[0]), 4: mf.Windkessel(*CIRCUITS[1])}
    sides = {1: inlet, (3, 5, 6): mf.Slip()} | outlets | (others or {})
    return mf.StokesProblem(fd.UnitCubeMesh(1, 1, 1), 1e-5, None, sides, density=1e-5)


def outlet_pressures(flow):
    return np.array([flow.force(2)[0], flow.force(4)[1]])


def pressure_after_many_beats(time):
    """The common pressure of the two circuits, from their differential equations."""
    proximal, capacitance, distal, far = CIRCUITS.T

    def common(t, P):
        return (beat(t) + (P / proximal).sum()) / (1 / proximal).sum()

    def slopes(t, P):
        return ((common(t, P) - P) / proximal - (P - far) / distal) / capacitance

    return common(time, solve_ivp(slopes, (0, 40 + time), [0, 0], rtol=1e-7).y[:, -1])


def test_two_windkessels_start_where_many_beats_would_bring_them():
    t = fd.Constant(0)
    speed = fd.max_value(fd.sin(2 * fd.pi * t), 0)
    expected = pressure_after_many_beats(1e-3)
    for inlet in (mf.Inflow(beat), mf.Velocity((speed, 0, 0))):
        (flow,) = mf.evolve(problem(inlet), dt=1e-3, until=1e-3, time=t, period=1)
        assert outlet_pressures(flow) == approx(expected, rel=1e-3)


def test_a_given_start_and_a_resumed_run_keep_their_pressures():
    charged = {tag: mf.Windkessel(0, 1e3, 1e3, start=7) for tag in (2, 4)}
    (flow,) = mf.evolve(problem(mf.Inflow(beat), charged), dt=0.01, until=0.01, period=1)
    assert outlet_pressures(flow) == approx(7, rel=1e-3)
    (flow,) = mf.evolve(problem(mf.Inflow(beat)), dt=1e-4, until=0.0101, initial=flow, period=1)
    assert outlet_pressures(flow) == approx(7, rel=0.01)


def test_a_period_that_the_inflow_does_not_have_gets_a_warning():
    with pytest.warns(UserWarning, match="check the period"):
        mf.evolve(problem(mf.Inflow(beat)), dt=0.1, until=1, period=1.2)


@pytest.mark.parametrize(
    ("period", "others", "message"),
    [
        (0, {}, "period is 0"),
        (1, {4: mf.Pressure(0)}, "has a given pressure"),
        (1, {4: mf.Resistance(0)}, "has a given pressure"),
        (1, {2: mf.Resistance(1), 4: mf.Resistance(1)}, "there is none"),
    ],
)
def test_a_period_that_cannot_serve_is_refused(period, others, message):
    with pytest.raises(mf.InputError, match=message):
        mf.evolve(problem(mf.Inflow(beat), others), dt=0.1, until=1, period=period)
