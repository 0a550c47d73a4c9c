"""The adaptive loop: its errors against exact flows, its limits, and its refusals."""

from contextlib import nullcontext

import adaptive_cases
import cases
import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from samples import SIDES, distorted_cube

import mcsflow as mf
from mcsflow.adaptivity.estimate import Estimate, cells_needed, children


def cavity(mesh):
    return mf.StokesProblem(mesh, 1, None, {SIDES[:5]: mf.NoSlip(), 6: mf.Velocity((1, 0, 0))})


def test_equal_shares_need_the_cells_of_uniform_refinement():
    """Halving an error of first order takes 8 times the cells, and one of third order twice."""
    assert cells_needed(Estimate(0.2, np.ones(10), 2, exponent=2), 0.1) == approx(80)
    assert cells_needed(Estimate(0.2, np.ones(10), 3), 0.1) == approx(20)


def test_all_new_cells_get_the_same_share_within_the_bounds():
    shares = np.array([0, 1, 5, 30])
    numbers = children(Estimate(0.1, shares, 4), 12)
    assert numbers.sum() == approx(12) and numbers[0] == 1 / 8
    assert np.ptp(np.log(shares[1:] * numbers[1:] ** (-4 / 3 - 1))) < 1e-9


def test_at_a_singular_edge_the_error_falls_faster_than_on_uniform_meshes():
    mesh = adaptive_cases.l_prism(0.3)
    flows = list(mf.adapt(adaptive_cases.edge_problem, mesh, tolerance=0.1))
    assert [flow.error_estimate <= 0.1 for flow in flows] == [False] * (len(flows) - 1) + [True]
    cells = [flow.report.cells for flow in flows]
    errors = [adaptive_cases.edge_error(flow) for flow in flows]
    assert np.polyfit(np.log(cells), np.log(errors), 1)[0] < -0.27  # and not −0.18
    assert max(flow.report.iterations for flow in flows) < 1.3 * flows[0].report.iterations


def test_order_two_gets_poiseuilles_flux_from_a_faceted_pipe():
    def pipe(mesh):
        sides = {"inlet": mf.Pressure(2), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
        return mf.StokesProblem(mesh, boundaries=sides)

    mesh = cases.pipe_mesh(0.26)
    assert fd.assemble(1 * fd.dx(mesh)) < 0.97 * np.pi / 2
    for flow in mf.adapt(pipe, mesh, tolerance=0.1, order=2):
        assert flow.flux("outlet") == approx(np.pi / 128, rel=2e-3)


@pytest.mark.parallel(2)
def test_any_ranks_get_the_same_balanced_meshes_and_the_warning_at_the_limit():
    def last(comm):
        with (
            pytest.warns(match="0.01 is not met.* exceed 1,200 cells")
            if comm.rank == 0
            else nullcontext()
        ):
            flows = mf.adapt(cavity, distorted_cube(4, comm=comm), tolerance=0.01, max_cells=1200)
            return list(flows)[-1]

    alone, shared = last(fd.COMM_SELF), last(fd.COMM_WORLD)
    assert 700 < shared.report.cells == alone.report.cells <= 1200
    assert shared.force(6) == approx(alone.force(6), abs=1e-6)
    assert len(shared.error_indicator.dat.data_ro) == approx(shared.report.cells / 2, rel=0.1)


def test_the_loop_ends_with_a_warning_before_the_memory_does(monkeypatch):
    monkeypatch.setenv("MCSFLOW_MEMORY", "0.015")
    with pytest.warns(match="is not met.* not fit in memory"):
        flows = list(mf.adapt(cavity, distorted_cube(4), tolerance=0.01))
    assert len(flows) > 1 and flows[-1].report.cells < 0.015 * 2**30 / 6500


def test_a_mesh_that_meets_the_tolerance_is_kept():
    mesh = distorted_cube()
    assert [flow.mesh for flow in mf.adapt(cavity, mesh, tolerance=0.99)] == [mesh]


def moving(mesh):
    mesh.coordinates.dat.data[:] *= 2
    return cavity(mesh)


@pytest.mark.parallel(2)
def test_bad_arguments_are_refused():
    for arguments, cause in [
        ({"make_problem": cavity(distorted_cube(2))}, "give a function"),
        ({"make_problem": lambda mesh: None}, "has returned a NoneType"),
        ({"make_problem": lambda mesh: cavity(distorted_cube(2))}, "has used another mesh"),
        ({"make_problem": moving}, "has been moved"),
        ({"mesh": "pipe.msh"}, "use load_mesh"),
        ({"tolerance": 5}, "relative error"),
        ({"max_cells": 0.5}, "whole number"),
        ({"order": 3}, "use 1 or 2"),
    ]:
        sound = {"make_problem": cavity, "mesh": distorted_cube(2), "tolerance": 0.1}
        with pytest.raises(mf.InputError, match=cause):
            next(mf.adapt(**sound | arguments))
