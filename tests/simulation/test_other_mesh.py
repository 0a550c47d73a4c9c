"""A solve or a run that starts from a flow on another mesh."""

import firedrake as fd
import numpy as np
import pytest
from pytest import approx
from samples import SIDES, bent_cube, distorted_cube

import mcsflow as mf
from mcsflow.discretisation.divergence import outflows
from mcsflow.discretisation.orders import ORDERS
from mcsflow.flows.flow import run_of
from mcsflow.meshes import cellwise, nearest
from mcsflow.meshes.topology import Topology
from mcsflow.simulation import evolve
from mcsflow.simulation.other_mesh import interpolated

SLOPES = np.array([[1.0, 2, 3], [-2, 0.5, 1]])


def last(flows):
    return list(flows)[-1]


def sampled(mesh, values, points):
    nodes = cellwise.positions(mesh)
    return nearest.values_at(mesh.comm, nodes, values(nodes), points)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [lambda: fd.BoxMesh(3, 3, 60, 1, 1, 1), lambda: bent_cube(3)])
def test_a_linear_field_is_exact_in_stretched_and_curved_cells(make):
    mesh = make()
    every = np.concatenate(mesh.comm.allgather(cellwise.positions(mesh)))
    weights = np.random.default_rng(mesh.comm.rank).dirichlet([0.3] * 4, len(every))
    points = cellwise.evaluated(every, weights)
    values, is_inside = sampled(mesh, lambda x: x @ SLOPES.T, points)
    assert is_inside.all() and values == approx(points @ SLOPES.T, abs=1e-9)


@pytest.mark.parallel(2)
def test_a_near_point_is_extrapolated_to_and_a_far_one_gets_the_nearest_centre():
    points = np.array([[1.02, 0.4, 0.3], [-9, -9, -9]])
    values, is_inside = sampled(fd.UnitCubeMesh(4, 4, 4), lambda x: x, points)
    assert is_inside.tolist() == [True, False]
    assert values[0] == approx(points[0]) and sorted(values[1]) == approx([1 / 16, 1 / 8, 3 / 16])


@pytest.mark.parallel(2)
def test_a_discontinuous_field_has_the_same_values_at_facets_on_any_ranks():
    def jumping(nodes):
        return np.sin(nodes.mean(axis=1, keepdims=True) @ SLOPES.T).repeat(4, axis=1)

    points = np.mgrid[-1:6, -1:6, -1:6].reshape(3, -1).T / 4
    alone = sampled(fd.UnitCubeMesh(2, 2, 2, comm=fd.COMM_SELF), jumping, points)[0]
    assert sampled(fd.UnitCubeMesh(2, 2, 2), jumping, points)[0] == approx(alone, abs=1e-12)


def couette(mesh, kind=mf.StokesProblem):
    """The velocity (z, 0, 0) and the scalar 1 + z are exact on any mesh."""
    z = fd.SpatialCoordinate(mesh)[2]
    c = mf.Scalar(mesh, "c", 1, boundaries={SIDES: mf.Value(1 + z)})
    return kind(mesh, 1, None, {SIDES: mf.Velocity((z, 0, 0))}, scalars=[c])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("comm", [fd.COMM_WORLD, fd.COMM_SELF], ids=["shared", "whole"])
def test_an_exact_flow_and_its_scalar_stay_exact_on_another_mesh(comm):
    old = mf.solve(couette(distorted_cube(2, comm=comm)), rtol=1e-10)
    problem = couette(distorted_cube(3))
    points = np.random.default_rng(0).random((20, 3))
    flow = last(mf.evolve(problem, dt=1e-4, until=1e-4, initial=old, rtol=1e-8))
    assert flow.at(points) == approx(points[:, 2:] * [1, 0, 0], abs=1e-7)
    assert flow.at(points, "c") == approx(1 + points[:, 2], abs=1e-7)
    warm, cold = (mf.solve(problem, initial=start).report for start in (old, None))
    assert warm.iterations < cold.iterations / 4
    assert warm.scalar_iterations["c"] < cold.scalar_iterations["c"] / 2


def cavity(mesh, viscosity=0.02):
    sides = {SIDES[:5]: mf.NoSlip(), 6: mf.Velocity((1, 0, 0))}
    return mf.NavierStokesProblem(mesh, viscosity, None, sides)


@pytest.mark.parametrize(("old_order", "order"), [(1, 2), (2, 1)])
def test_newtons_method_finds_the_same_flow_from_another_mesh_and_order(old_order, order):
    old = mf.solve(cavity(distorted_cube(3)), order=old_order)
    problem = cavity(distorted_cube(4 if order == 1 else 2))
    warm, cold = (mf.solve(problem, order=order, initial=start) for start in (old, None))
    assert warm.force(6) == approx(cold.force(6), abs=1e-7)


@pytest.mark.parallel(2)
def test_a_run_in_a_closed_domain_starts_without_divergence_or_leaks(monkeypatch):
    starts = []
    real = evolve.with_new_run
    monkeypatch.setattr(evolve, "with_new_run", lambda *a: starts.append(real(*a)) or starts[0])
    old = mf.solve(cavity(distorted_cube(3)))
    mesh = distorted_cube(4, size=1.05)
    topology = Topology(mesh)
    mf.evolve(cavity(mesh), dt=0.1, until=0.1, initial=old)
    x = run_of(starts[0]).levels[0].unknowns
    assert abs(outflows(topology, x).sum(axis=1)).max() < 1e-12
    assert not any(x[topology.boundaries[tag], 0].any() for tag in SIDES[:5])
    plain = interpolated(old, ORDERS[1](topology)).velocity
    assert fd.norm(starts[0].velocity - plain) < 0.3 * fd.norm(plain)


def test_a_run_keeps_its_time_and_its_windkessel_on_another_mesh():
    """With a constant inflow Q, the capacitor's pressure is Q R (1 − exp(−t / RC))."""

    def run(cells, until, initial=None):
        outlet = mf.Windkessel(0, 1, 2, start=0)
        sides = {1: mf.Velocity((1, 0, 0)), 2: outlet, SIDES[2:]: mf.Slip()}
        problem = mf.StokesProblem(distorted_cube(cells), 1, None, sides)
        start = initial or (1, 0, 0)
        return last(mf.evolve(problem, dt=0.1, until=until, initial=start))

    flow = run(3, 1, run(2, 0.6))
    assert flow.history.times == approx([0.7, 0.8, 0.9, 1])
    assert flow.mean_pressure(2) == approx(2 * (1 - np.exp(-0.5)), rel=0.01)
    assert fd.norm(flow.mean_velocity - fd.Constant((1, 0, 0))) < 1e-3


def test_scalars_in_a_given_flow_start_from_those_of_another_mesh():
    old = mf.solve(couette(distorted_cube(2)))
    problem = couette(distorted_cube(3))
    given = mf.TransportProblem(mf.solve(problem), problem.scalars)
    point = (0.3, 0.4, 0.6)
    assert mf.solve(given, initial=old).at(point, "c") == approx(1.6)
    assert last(mf.evolve(given, dt=1e-4, until=1e-4, initial=old)).at(point, "c") == approx(1.6)


@pytest.mark.parametrize("size", [1e-3, 2])
def test_a_flow_of_another_scale_is_refused(size):
    old = mf.solve(couette(distorted_cube(3)))
    problem = couette(distorted_cube(3, size=size))
    with pytest.raises(mf.InputError, match="of another domain.* Check the scale"):
        mf.solve(problem, initial=old)
    with pytest.raises(mf.InputError, match="of another domain"):
        mf.evolve(problem, dt=1, until=1, initial=old)
