"""Rigid motions that nothing holds: solved if the load leaves them alone, and refused if not."""

import cases
import firedrake as fd
import numpy as np
import pytest
from samples import SIDES, both_solvers, distorted_cube, norm, periodic_channel

import mcsflow as mf


def check_stretching(mesh, solver="multigrid"):
    """A free cube under tension has u = (2x, −y, −z) about its centre, and no rigid motion."""
    x, y, z = fd.SpatialCoordinate(mesh) - fd.Constant((0.5, 0.5, 0.5))
    pulls = {1: mf.Traction((-6, 0, 0)), 2: mf.Traction((6, 0, 0)), SIDES[2:]: mf.Traction()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=pulls), solver=solver)
    assert norm(flow.velocity - fd.as_vector([2 * x, -y, -z])) < 1e-6
    assert norm(flow.vorticity) < 1e-5 and norm(flow.pressure + 2) < 1e-5
    assert flow.force(2) == pytest.approx([-6, 0, 0], abs=1e-5)
    assert flow.report.iterations <= 80


@both_solvers
def test_a_free_body_under_balanced_tractions_is_stretched(solver):
    check_stretching(distorted_cube(), solver)


@pytest.mark.parallel(3)
def test_free_motions_are_handled_alike_on_several_ranks():
    check_stretching(distorted_cube())
    with pytest.raises(mf.InputError, match=r"net force \(0, 0, -2\)"):
        mf.solve(mf.StokesProblem(distorted_cube(), 1, (0, 0, -2), {SIDES: mf.Traction()}))
    check_ball(fd.UnitBallMesh(2))


def test_a_periodic_box_has_kolmogorovs_flow():
    mesh = fd.PeriodicBoxMesh(3, 3, 16, 3 / 16, 3 / 16, 1)
    wave = fd.as_vector([fd.sin(2 * np.pi * fd.SpatialCoordinate(mesh)[2]), 0, 0])
    flow = mf.solve(mf.StokesProblem(mesh, force=4 * np.pi**2 * wave))
    assert norm(flow.velocity - wave) < 0.02 * norm(wave)
    with pytest.raises(mf.InputError, match=r"net force \(0, 0.00352, 0\)"):
        mf.solve(mf.StokesProblem(mesh, force=wave + fd.Constant((0, 0.1, 0))))


def test_a_channel_that_only_slips_holds_weight_but_no_push():
    mesh, walls = periodic_channel(3, 3), {mf.UNTAGGED: mf.Slip()}
    flow = mf.solve(mf.StokesProblem(mesh, 1, (0, 0, -1e6), walls))
    assert norm(flow.velocity) < 1e-7 and flow.force(mf.UNTAGGED)[2] == pytest.approx(-1e6)
    with pytest.raises(mf.InputError, match=r"net force \(0.01, 0, 0\)"):
        mf.solve(mf.StokesProblem(mesh, 1, (0.01, 0, -1e6), walls))


def check_ball(mesh):
    x = fd.SpatialCoordinate(mesh)
    walls, spin = {1: mf.Slip()}, fd.as_vector([-x[1], x[0], 0])
    with pytest.raises(mf.InputError, match=r"net torque \(0, 0, 1.\d+\)"):
        mf.solve(mf.StokesProblem(mesh, 1, spin + fd.Constant((0, 0, -1e4)), walls))
    # A ring vortex with no net spin, and no shear stress on the sphere.
    u = fd.curl((1 - x**2) * (7 - 3 * x**2) * spin) / 10
    flow = mf.solve(mf.StokesProblem(mesh, 1, -fd.div(fd.grad(u)), walls))
    assert abs(fd.assemble(fd.dot(flow.velocity, spin) * fd.dx)) < 1e-3 * norm(u) * norm(spin)
    assert norm(fd.div(flow.velocity)) < 1e-12 and abs(flow.flux(1)) < 1e-14
    return norm(flow.velocity - u) / norm(u)


def test_a_ball_that_only_slips_may_churn_but_not_spin():
    coarse, fine = (check_ball(fd.UnitBallMesh(level)) for level in (2, 3))
    assert fine < 0.6 * coarse and fine < 0.1


def test_a_pipe_that_only_slips_is_refused_under_a_pressure_drop():
    mesh = cases.pipe_mesh(0.2)
    ends = {"inlet": mf.Pressure(1), "outlet": mf.Pressure(0)}
    with pytest.raises(mf.InputError, match=r"net force \(0.7\d+, "):
        mf.solve(mf.StokesProblem(mesh, boundaries={**ends, "wall": mf.Slip()}))
    flow = mf.solve(mf.StokesProblem(mesh, boundaries={**ends, "wall": mf.Slip()}, drag=100))
    assert flow.flux("outlet") == pytest.approx(flow.area("outlet") / 200, rel=0.02)


@pytest.mark.parametrize("shape", ["box", "ellipsoid"])
def test_a_wall_that_is_not_round_holds_a_torque(shape):
    mesh = fd.UnitBallMesh(2) if shape == "ellipsoid" else fd.UnitCubeMesh(1, 1, 1)
    mesh.coordinates.dat.data[:, 0] *= 1.3
    x, y, _ = fd.SpatialCoordinate(mesh)
    walls = SIDES if shape == "box" else 1
    flow = mf.solve(mf.StokesProblem(mesh, 1, (-y, x, 0), {walls: mf.Slip()}))
    assert flow.torque(walls)[2] == pytest.approx(fd.assemble((x * x + y * y) * fd.dx))


def test_a_motion_that_the_extra_term_only_deflects_is_refused():
    def coriolis(u, v):
        return fd.dot(fd.cross(fd.Constant((0, 0, 1)), u), v) * fd.dx

    with pytest.raises(mf.InputError, match="deflects"):
        mf.solve(
            mf.StokesProblem(distorted_cube(2), boundaries={SIDES: mf.Traction()}, extra=coriolis)
        )


def plug(outlet, viscosity=1.0, kind=mf.StokesProblem):
    sides = {1: mf.Pressure(6), 2: outlet, SIDES[2:]: mf.Slip()}
    return kind(distorted_cube(2), viscosity, None, sides)


@both_solvers
@pytest.mark.parametrize("kind", [mf.StokesProblem, mf.NavierStokesProblem])
def test_a_resistance_holds_a_plug_flow(kind, solver):
    for viscosity in (1.0, mf.CarreauYasuda(1, 0.1, 1, 0.5)):
        flow = mf.solve(plug(mf.Resistance(3), viscosity, kind), solver=solver)
        assert norm(flow.velocity - fd.Constant((2, 0, 0))) < 1e-6


@pytest.mark.parallel([1, 2])
def test_a_kept_solver_holds_a_plug_flow_by_any_resistance_but_zero():
    resistance = fd.Constant(1)
    solver = mf.StokesSolver(plug(mf.Resistance(resistance)))
    for value in (1e-4, 0, 1e8):
        resistance.assign(value)
        if value:
            assert solver.solve().flux(2) == pytest.approx(6 / value, rel=1e-6)
        else:
            with pytest.raises(mf.InputError, match=r"net force \(6, 0, 0\)"):
                solver.solve()
