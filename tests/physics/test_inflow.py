"""Inflow through caps that are not quite plane."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx

import mcsflow as mf

BOUNDARIES = {1: mf.Inflow(1), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}


def duct(warp):
    """A square duct whose inlet is a saddle, with its corners `warp` radii out of plane."""
    mesh = fd.BoxMesh(8, 4, 4, 2, 1, 1)
    x, y, z = mesh.coordinates.dat.data.T
    x += warp / np.sqrt(np.pi) * (2 * y - 1) * (2 * z - 1) * (1 - x / 2)
    return mesh


def test_a_warped_cap_takes_the_exact_flux_at_the_same_cost():
    plane, warped = (mf.solve(mf.StokesProblem(duct(w), boundaries=BOUNDARIES)) for w in (0, 0.05))
    assert warped.flux(1) == approx(-1, rel=1e-13)
    assert warped.dissipation == approx(plane.dissipation, rel=0.01)


def test_beyond_the_limit_the_message_gives_the_deviation_that_info_shows():
    mesh = duct(0.2)
    with pytest.raises(mf.InputError, match=r"by 20\.\d% of its radius, and 10%") as caught:
        mf.solve(mf.StokesProblem(mesh, boundaries=BOUNDARIES))
    assert mf.mesh_info(mesh).splitlines()[9].split()[-1] in str(caught.value)
