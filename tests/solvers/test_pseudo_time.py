"""Each cell's pseudo-time step is the time in which the residual moves the fluid across it."""

import firedrake as fd
import numpy as np
import pytest
from equation_samples import equations_of
from samples import SIDES

import mcsflow as mf
from mcsflow.solvers.pseudo_time import PseudoTime

BOXES = 4


def crossing_rates(acceleration, size=1.0, density=1.0, order=1, reach=1.0):
    """Each cell's courant/Δτ and mean x, for fluid at rest that is pushed where x < reach."""
    mesh = fd.CubeMesh(BOXES, BOXES, BOXES, size)
    x = fd.SpatialCoordinate(mesh)[0]
    push = fd.conditional(x < fd.Constant(reach * size), fd.Constant(density * acceleration), 0)
    sides = {SIDES: mf.Traction()}
    problem = mf.NavierStokesProblem(mesh, 1, (push, 0, 0), sides, density=density)
    equations = equations_of(problem, order=order)
    linearisation = equations.linearise(equations.rest())
    pseudo_time = PseudoTime(linearisation.data)
    shifts = pseudo_time.shifts(linearisation.residual(equations.rest()).values)
    topology = equations.problem.topology
    return pseudo_time.courant * shifts, topology.points[topology.corners].mean(axis=1)[:, 0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 2])
def test_a_uniform_acceleration_gives_the_time_of_a_free_fall_through_a_cell(order):
    """That time is about √(h/a). The lumped mass makes it a rough one."""
    rates, _ = crossing_rates(9, order=order)
    assert rates == pytest.approx(np.sqrt(9 * BOXES), rel=0.4)


def test_the_step_is_a_time_in_any_units():
    plain, _ = crossing_rates(9)
    other, _ = crossing_rates(9 * 1e-3 / 50**2, size=1e-3, density=1e3)
    assert 50 * other == pytest.approx(plain)


def test_cells_without_a_residual_get_newtons_own_update():
    rates, x = crossing_rates(9, reach=0.25)
    assert rates[x < 0.25].all() and not rates[x > 0.5].any()
