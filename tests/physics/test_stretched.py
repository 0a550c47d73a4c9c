"""Stretched cells: the right flow, in few steps, and the paper's methods on all other meshes."""

from contextlib import nullcontext
from dataclasses import replace

import cases
import firedrake as fd
import layered_pipe
import numpy as np
import pytest
from samples import (
    SIDES,
    assert_same_flow,
    both_methods,
    both_solvers,
    distorted_cube,
    fingerprint,
    norm,
)
from scipy.spatial import Delaunay

import mcsflow as mf
from mcsflow.common.tuning import TUNING
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.topology import Topology
from mcsflow.solvers import aggregates


def flat_box(n=3, comm=fd.COMM_WORLD, **options):
    mesh = distorted_cube(n, comm=comm, **options)
    mesh.coordinates.dat.data[:, 2] /= 40
    return mesh


def every_condition(mesh):
    x, y, z = fd.SpatialCoordinate(mesh)
    boundaries = {
        1: mf.Inflow(0.01),
        2: mf.Pressure(2 + y),
        3: mf.Slip(),
        4: mf.Traction((x, 0, -1)),
        5: mf.Velocity((x * x * (1 - y), x * y, 0)),
        6: mf.Slip(0.01),
    }
    return mf.StokesProblem(mesh, 1 + x + 80 * z, fd.as_vector([z, x * y, 1e3]), boundaries)


@both_methods
@pytest.mark.parametrize(
    ("make", "aspect"),
    [(cases.slit, 4), (cases.irregular_slit, 500), (cases.long_duct, 500), (cases.round_pipe, 30)],
)
def test_the_flow_rate_is_right_in_few_steps(method, make, aspect):
    problem, flux = make(aspect)
    flow = mf.solve(problem, method)
    assert flow.report.stabilised and "stabilised for stretched cells" in repr(flow)
    assert max(map(flow.flux, flow.boundaries)) == pytest.approx(flux, rel=0.05)
    assert flow.report.iterations <= 120
    assert flow.error_estimate < 0.3


def test_graded_wall_layers_take_few_steps():
    problem, flux = cases.wall_layers(100)
    flow = mf.solve(problem)
    assert flow.flux(2) == pytest.approx(flux, rel=0.05) and flow.report.iterations <= 60


@pytest.mark.parallel([1, 2])
def test_a_thin_slab_between_planes_of_symmetry_takes_few_steps():
    sides = {1: mf.Inflow(1), 2: mf.Pressure(), (3, 4): mf.NoSlip(), (5, 6): mf.Slip()}
    flow = mf.solve(mf.StokesProblem(fd.BoxMesh(4, 8, 2, 0.5, 1, 1e-3), boundaries=sides))
    assert flow.force((3, 4))[0] == pytest.approx(6, rel=0.05) and flow.report.iterations <= 80


@both_methods
def test_an_inflow_meets_poiseuilles_pressure_drop_and_wall_force(method):
    gap, sides = 1e-3, {1: mf.Inflow(1), 2: mf.Pressure(), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    mesh = fd.BoxMesh(4, 3, 6, 1, 1, gap)
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides), method)
    assert -flow.force(1)[0] / gap == pytest.approx(12 / gap**3, rel=0.05)
    assert flow.force((5, 6))[0] == pytest.approx(12 / gap**2, rel=0.05)
    assert norm(fd.div(flow.velocity)) < 1e-12 * norm(flow.velocity)


def test_a_thin_gap_with_navier_slip_has_the_right_flow_rate():
    gap, length = 0.01, 1e-3
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.Slip(length)}
    flow = mf.solve(mf.StokesProblem(fd.BoxMesh(4, 4, 6, 1, 1, gap), boundaries=sides))
    assert flow.flux(2) == pytest.approx(gap**3 / 12 + length * gap**2 / 2, rel=0.02)


@pytest.mark.parametrize(
    ("make", "method", "too_much"),
    [(cases.slit, "mcs", 34.1), (cases.slit, "hdg", 4.02), (cases.long_duct, "mcs", 17.4)],
)
def test_without_the_penalties_the_estimate_shows_the_wrong_flow(make, method, too_much):
    problem, flux = make(100)
    flow = mf.solve(problem, method, stabilise=False)
    assert not flow.report.stabilised
    assert flow.flux(2) / flux == pytest.approx(too_much, rel=0.01)  # of an independent prototype
    assert flow.error_estimate > 1


def test_isotropic_meshes_keep_the_papers_methods():
    meshes = [*map(mf.paper.mesh, range(4)), distorted_cube(5), fd.UnitBallMesh(2)]
    meshes += [fd.MeshHierarchy(cases.pipe_mesh(0.4), 1)[-1], fd.BoxMesh(4, 4, 4, 2, 1, 1)]
    assert not any(Topology(mesh).is_stretched for mesh in meshes)
    problem = mf.paper.problem(meshes[1])
    flow = mf.solve(problem)
    assert not flow.report.stabilised
    assert_same_flow(flow, mf.solve(problem, stabilise=False), 1e-12)
    assert mf.solve(problem, stabilise=True).report.stabilised


def test_the_penalties_do_not_lock_slivers():
    """Delaunay cells of random points are often flat, but in no common direction."""
    rng = np.random.default_rng(3)
    grid = np.mgrid[:6, :6, :6].reshape(3, -1).T
    points = (grid + (grid % 5 > 0) * rng.uniform(-0.49, 0.49, grid.shape)) / 5
    inner = (grid % 5 > 0).all(axis=1)
    points = np.vstack([points[~inner], rng.uniform(0.05, 0.95, (20, 3))])
    cells = Delaunay(points).simplices
    cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]
    mesh = build_mesh(MeshData(points, cells))
    assert np.quantile(Topology(mesh).aspects.max(axis=1), 0.9) > 4
    x, y, _ = fd.SpatialCoordinate(mesh)
    problem = mf.StokesProblem(mesh, 1, (-y, x, 0), {mf.UNTAGGED: mf.NoSlip()})
    plain, stabilised = (mf.solve(problem, solver="direct", stabilise=s) for s in (False, True))
    assert stabilised.dissipation == pytest.approx(plain.dissipation, rel=0.02)


@pytest.mark.parallel([1, 2])
def test_ordinary_wall_layers_need_no_penalties_and_give_poiseuilles_flow(tmp_path):
    path = fd.COMM_WORLD.bcast(tmp_path) / "pipe.msh"
    if fd.COMM_WORLD.rank == 0:
        layered_pipe.write_mesh(path, 0.16, 4)
    with pytest.warns(UserWarning, match="prisms") if fd.COMM_WORLD.rank == 0 else nullcontext():
        mesh = mf.load_mesh(path)
    gradient = 8 / np.pi / layered_pipe.RADIUS**4
    ends = {"inlet": mf.Pressure(gradient * layered_pipe.LENGTH), "outlet": mf.Pressure(0)}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries={**ends, "wall": mf.NoSlip()}))
    assert mesh.comm.allreduce(Topology(mesh).stretches.max(), max) > 5
    assert not flow.report.stabilised and not flow.report.configuration["block.augmented"]
    assert flow.flux("outlet") == pytest.approx(1, rel=0.015) and flow.report.iterations <= 35


@pytest.mark.parametrize("aspect", [4, 6])
@pytest.mark.parametrize("make", [cases.narrow_channel, cases.wide_channel, cases.brinkman_layer])
def test_the_flow_rate_is_right_between_a_thin_gap_and_a_wall_layer(make, aspect):
    problem, flux = make(aspect)
    flow = mf.solve(problem)
    assert flow.flux(2) == pytest.approx(flux, rel=0.01) and flow.report.iterations <= 40


def test_regular_cells_beside_thin_layers_converge_under_a_strong_drag():
    problem, flux = cases.brinkman_layer(1000)
    flow = mf.solve(problem)
    assert flow.flux(2) == pytest.approx(flux, rel=0.01) and flow.report.iterations <= 100


def test_a_small_bottleneck_of_moderately_stretched_cells_is_found():
    """A gap of 4 cells and of the length 3 chokes a long channel of regular cells."""
    mesh = fd.BoxMesh(150, 3, 4, 150, 3, 4)
    x = mesh.coordinates.dat.data
    x[:, 2] *= np.interp(x[:, 0], [70, 74, 77, 81], [1, 1 / 6, 1 / 6, 1])
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    problem = mf.StokesProblem(mesh, boundaries=sides)
    auto, always, never = (mf.solve(problem, stabilise=s).flux(2) for s in ("auto", True, False))
    assert Topology(mesh).stretched.mean() < 0.05
    assert auto == pytest.approx(always, rel=0.01) and never > 1.1 * always


def test_a_thin_channel_that_only_the_drag_forms_is_right():
    """Far from any wall, a free layer of the width 1 lies in a medium that lets nothing through."""
    mesh = fd.BoxMesh(6, 6, 14, 6, 6, 14)
    z = mesh.coordinates.dat.data[:, 2]
    z[:] = np.interp(z, [0, 4, 10, 14], [0, 4, 5, 9])
    drag = fd.conditional(abs(fd.SpatialCoordinate(mesh)[2] - 4.5) < 0.5, 0, 1e4)
    sides = {1: mf.Pressure(6), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    problem = mf.StokesProblem(mesh, boundaries=sides, drag=drag)
    auto, always, never = (mf.solve(problem, stabilise=s).flux(2) for s in ("auto", True, False))
    assert abs(auto - always) < 0.3 * abs(never - always)


def test_a_few_thin_layers_make_a_mesh_stretched():
    mesh = fd.UnitCubeMesh(3, 3, 120)
    z = mesh.coordinates.dat.data[:, 2]
    z[:] = np.interp(120 * z, [0, 60, 62, 120], [0, 20, 20.05, 40])
    assert Topology(mesh).is_stretched


@both_methods
@both_solvers
def test_a_linear_flow_stays_exact_whatever_gradient_is_in_the_force(method, solver):
    mesh = cases.tilted(flat_box())
    x, y, z = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([x + 2 * y, 3 * z - y, x])
    problem = mf.StokesProblem(mesh, 0.7, 1e4 * fd.grad(x * x * y), {SIDES: mf.Velocity(u)})
    flow = mf.solve(problem, method, solver=solver)
    assert flow.report.stabilised and flow.error_estimate < 1e-5
    assert norm(flow.velocity - u) < 1e-7 * norm(u)
    assert flow.dissipation == pytest.approx(2 * 0.7 * 9 / 40, rel=1e-5)  # |ε(u)|² = 9


@both_methods
def test_forces_and_torques_balance(method):
    problem = every_condition(flat_box())
    flow, x = mf.solve(problem, method, rtol=1e-10), fd.SpatialCoordinate(problem.mesh)
    totals = [
        fd.assemble(f * fd.dx(problem.mesh)) for f in (*problem.force, *fd.cross(x, problem.force))
    ]
    assert [*flow.force(SIDES), *flow.torque(SIDES)] == pytest.approx(totals, abs=1e-6)


@pytest.mark.parallel(2)
def test_all_solvers_and_ranks_agree():
    together, alone = (every_condition(flat_box(comm=c)) for c in (fd.COMM_WORLD, fd.COMM_SELF))
    pcpatch = {"solver_parameters": {"velocity_smoother_backend": "pcpatch"}}
    for method, settings in [
        ("mcs", {}),
        ("mcs", pcpatch),
        ("hdg", {}),
        ("hdg", {"solver": "direct"}),
    ]:
        expected = fingerprint(mf.solve(alone, method, solver="direct"))
        flow = mf.solve(together, method, **settings)
        assert fingerprint(flow) == pytest.approx(
            expected, rel=1e-5, abs=1e-7 * abs(expected).max()
        )


def test_a_second_solve_follows_new_wall_speeds_and_viscosities():
    mesh, speed, level, slope = flat_box(), fd.Constant(1), fd.Constant(1), fd.Constant(0)
    x, y, _ = fd.SpatialCoordinate(mesh)
    sides = {6: mf.Velocity((speed * x * y, 0, 0)), 1: mf.Pressure(9), (2, 3, 4, 5): mf.NoSlip()}
    problem = mf.StokesProblem(mesh, level * (1 + slope * x), None, sides)
    solver = mf.StokesSolver(problem)
    solver.solve()
    for constant, sets_up in [(speed, False), (level, False), (slope, True)]:
        constant.assign(3)
        flow = solver.solve()
        assert ("set-up" in flow.report.phases) == sets_up
        assert fingerprint(flow) == pytest.approx(
            fingerprint(mf.solve(problem)), rel=1e-5, abs=1e-5
        )


@pytest.mark.parallel([1, 2])
def test_aggregates_are_the_cross_sections_of_a_capillary(monkeypatch):
    monkeypatch.setattr(aggregates, "TUNING", replace(TUNING, largest_aggregate=30))
    topology = Topology(fd.BoxMesh(4, 4, 4, 400, 1, 1))
    vertices = topology.vertices
    labels = aggregates.aggregates(topology, vertices.numbers[: vertices.owned])
    found = set(zip(labels.tolist(), topology.vertex_points[:, 0].tolist(), strict=True))
    found = set().union(*topology.comm.allgather(found))
    assert len(found) == len({label for label, _ in found}) == 5


@pytest.mark.parametrize(("aspect", "precision"), [(500, "short"), (5000, "single")])
def test_a_capillary_takes_few_iterations_with_the_least_precision_that_will_do(
    aspect, precision, tmp_path
):
    problem, flux = cases.round_pipe(aspect)
    flow = mf.solve(problem, solver_parameters={"ksp_view": f":{tmp_path / 'view'}"})
    assert flow.flux(6) == pytest.approx(flux, rel=0.01)
    assert flow.report.iterations <= 15
    assert f"{precision} precision, sparse factors" in (tmp_path / "view").read_text()


def test_edge_patches_step_in_where_vertex_patches_do_not_fit(monkeypatch):
    problem, flux = cases.slit(10)
    monkeypatch.setattr("mcsflow.solvers.capacity.PATCH_BYTES", 2**50)
    with pytest.warns(UserWarning, match="edge patches are used"):
        assert mf.solve(problem).flux(2) == pytest.approx(flux, rel=0.01)


@pytest.mark.parallel(2)
def test_a_mesh_without_overlap_is_refused_rather_than_solved_wrongly():
    none = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    with pytest.raises(mf.InputError, match="overlap_type"):
        mf.solve(every_condition(flat_box(distribution_parameters=none)))
