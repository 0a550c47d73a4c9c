"""Saving and loading flows, and all output on several ranks."""

import resource
import shutil
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
import output_samples as samples
import pytest
from pytest import approx
from test_paraview import read

import mcsflow as mf
from mcsflow.backend import spread
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.labels import names_of

DATA = Path(__file__).parents[1] / "data"
FIELDS = ("velocity", "pressure", "vorticity", "stress", "viscosity")
POINTS = np.random.default_rng(2).random((300, 3)) * (2, 1, 3)


def size(flow, measure):
    return fd.assemble(fd.Constant(1) * measure(domain=flow.mesh))


def assert_same(loaded, flow):
    for name in FIELDS:
        assert getattr(loaded, name).ufl_element() == getattr(flow, name).ufl_element()
        assert getattr(loaded, name).name() == name
        assert loaded.at(POINTS, name) == approx(flow.at(POINTS, name), abs=1e-11)
    assert fd.norm(fd.div(loaded.velocity)) < 1e-13
    assert (loaded.report, loaded.dissipation) == (flow.report, flow.dissipation)
    assert str(loaded) == str(flow)
    assert (loaded.torque(7, about=(1, 2, 3)) == flow.torque(7, about=(1, 2, 3))).all()
    assert names_of(loaded.mesh) == samples.NAMES
    measures = (fd.ds(1), fd.ds(7), fd.dS(5), fd.dx(1), fd.dx(2))
    assert [size(loaded, measure) for measure in measures] == approx([3, 2, 3, 1.5, 4.5])


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copy(DATA / "linear-mcs-v1.h5", tmp_path / "flow.h5"))


@pytest.mark.parametrize("method", samples.METHODS)
def test_files_of_version_1_open(method):
    flow = mf.load_flow(DATA / f"linear-{method}-v1.h5")
    assert flow.report.method == method
    assert flow.at(POINTS) == approx(POINTS @ samples.GRADIENT.T)
    assert flow.at(POINTS[0], "vorticity") == approx(samples.VORTICITY)
    assert flow.at(POINTS[0], "stress") == approx(samples.STRESS, abs=1e-9)
    # The cell with the corners (0, 0, 0), (0, 0, 3), (0, 1, 3), (0.5, 1, 3) has the mean z 2.25.
    assert flow.at((0.125, 0.5, 2.25), "pressure") == approx(3 * 2.25 - 4.5)
    assert flow.dissipation == approx(576)
    assert flow.flux(samples.INLET) == approx(-3)
    assert flow.force((1, 7, mf.UNTAGGED)) == approx([0, 0, 18], abs=1e-9)
    assert names_of(flow.mesh) == samples.NAMES
    with pytest.raises(mf.InputError, match="interior surface"):
        flow.flux("cut")


@pytest.mark.parametrize("method", samples.METHODS)
def test_a_flow_is_whole_after_saving_and_loading_twice(method, tmp_path):
    flow, path = samples.rough(method), tmp_path / "new" / "flow.h5"
    flow.save(path)
    mf.load_flow(path).save(path)
    assert_same(mf.load_flow(path), flow)
    assert list(path.parent.iterdir()) == [path]


def test_a_periodic_mesh_stays_periodic(tmp_path):
    box = fd.BoxMesh(4, 1, 1, 2, 1, 3).coordinates
    points, vertex = np.unique(box.dat.data_ro % (2, 9, 9), axis=0, return_inverse=True)
    ring = build_mesh(MeshData(points, vertex.ravel()[box.cell_node_map().values]))
    positions = fd.Function(fd.VectorFunctionSpace(ring, "DG", 1, variant="equispaced"))
    x = positions.interpolate(ring.coordinates).dat.data.reshape(-1, 4, 3)[..., 0]
    x[(x == 0) & (x.max(axis=1, keepdims=True) == 1.5)] = 2
    mesh = fd.Mesh(positions)
    walls = {mf.UNTAGGED: mf.Velocity(fd.SpatialCoordinate(mesh)[2] * fd.Constant((1, 0, 0)))}
    mf.solve(mf.StokesProblem(mesh, boundaries=walls), solver="direct").save(tmp_path / "flow.h5")
    flow = mf.load_flow(tmp_path / "flow.h5")
    assert flow.at(POINTS) == approx(POINTS[:, 2:] * (1, 0, 0), abs=1e-9)
    assert (size(flow, fd.dx), size(flow, fd.ds)) == approx((6, 16))


def test_a_full_disk_leaves_the_earlier_file_and_nothing_else(stored):
    flow, before = samples.linear("hdg"), stored.read_bytes()
    flow.save(stored.with_name("compiled.h5"))
    stored.with_name("compiled.h5").unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for path in (stored, stored.parent / "new" / "flow.h5"):
        with pytest.raises(mf.InputError, match="Cannot write .*too large"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
            try:
                flow.save(path)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]


def test_missing_and_foreign_files_are_refused(tmp_path):
    (tmp_path / "text.h5").write_text("$MeshFormat")
    h5py.File(tmp_path / "other.h5", "w").close()
    for name, message in [("no", "No such"), ("text", "not a saved"), ("other", "not a saved")]:
        with pytest.raises(mf.InputError, match=message):
            mf.load_flow(tmp_path / f"{name}.h5")


@pytest.mark.parametrize("kept", [0, 5, 100, 5000, -1])
def test_a_cut_off_file_is_refused(kept, stored):
    stored.write_bytes(stored.read_bytes()[:kept])
    with pytest.raises(mf.InputError, match="cut off"):
        mf.load_flow(stored)


def test_one_changed_bit_in_a_field_is_noticed(stored):
    with h5py.File(stored) as file:
        offset = file["fields/velocity"].id.get_chunk_info(0).byte_offset
    damaged = bytearray(stored.read_bytes())
    damaged[offset + 20] ^= 1
    stored.write_bytes(damaged)
    with pytest.raises(mf.InputError, match="damaged"):
        mf.load_flow(stored)


def test_unknown_entries_are_passed_over_but_a_newer_version_is_refused(stored):
    with h5py.File(stored, "r+") as file:
        file["fields/temperature"] = np.zeros(3)
    assert mf.load_flow(stored).report.cells == 12
    with h5py.File(stored, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(mf.InputError, match="version 3.*upgrade"):
        mf.load_flow(stored)


@pytest.mark.parallel(2)
def test_files_points_and_plots_do_not_depend_on_the_ranks(tmp_path):
    comm = fd.COMM_WORLD
    folder = comm.bcast(tmp_path)
    flow = samples.rough("mcs")
    flow.save(folder / "all.h5")
    alone = mf.load_flow(folder / "all.h5", comm=fd.COMM_SELF)
    assert_same(alone, flow)
    alone.save(folder / f"rank{comm.rank}.h5")
    assert_same(mf.load_flow(folder / "rank0.h5"), alone)
    assert flow.at((0.5, 1, 3)) == approx(alone.at((0.5, 1, 3)))
    images = [f.plot(streamlines=False).axes[0].images[0].get_array() for f in (flow, alone)]
    assert np.allclose(*images) and not images[0].mask.any()
    flow.write(folder / "flow.pvd")
    assert len(read(folder / "flow.pvd")["points"]) == 12

    for call, message in [
        (lambda: flow.at((9, 0, 0)), "outside"),
        (lambda: flow.at((1, 1, comm.rank)), "different points"),
        (lambda: flow.save(folder / "all.h5" / "flow.h5"), "Cannot write"),
        (lambda: flow.write(folder / "all.h5" / "flow.pvd"), "Cannot write"),
        (lambda: flow.plot(path=folder / "all.h5" / "flow.png"), "Cannot write"),
        (lambda: mf.load_flow(folder / "flow.pvd"), "not a saved flow"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            call()


@pytest.mark.parallel(2)
def test_a_rank_without_cells_takes_part_in_all_output(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    corners = np.vstack([np.zeros(3), np.eye(3)])
    data = MeshData(corners, np.array([[0, 1, 2, 3]]), {1: np.array([[0, 1, 2]])})
    conditions = {1: mf.Velocity((1, 2, 3)), mf.UNTAGGED: mf.Traction()}
    problem = mf.StokesProblem(build_mesh(data), boundaries=conditions)
    for method in samples.METHODS:
        mf.solve(problem, method).save(folder / f"{method}.h5")
    flow = mf.load_flow(folder / "mcs.h5")
    assert sorted(fd.COMM_WORLD.allgather(flow.mesh.cell_set.size)) == [0, 1]
    assert flow.at((0.2, 0.2, 0.2)) == approx([1, 2, 3])
    flow.write(folder / "flow.pvd")
    assert read(folder / "flow.pvd")["velocity"] == approx(np.tile([1, 2, 3], (1, 4, 1)))
    speed = flow.plot(streamlines=False).axes[0].images[0].get_array()
    assert np.allclose(speed.compressed(), 14**0.5) and speed.mask.mean() == approx(0.5, abs=0.01)


@pytest.mark.parallel(3)
def test_no_more_than_a_piece_passes_through_rank_0(tmp_path, monkeypatch):
    comm, sizes = fd.COMM_WORLD, []
    folder, gather = comm.bcast(tmp_path), spread.gather
    monkeypatch.setattr(spread, "PIECE_BYTES", 1000)
    monkeypatch.setattr(spread, "gather", lambda *a: sizes.append(x := gather(*a)) or x)
    flow = samples.linear_on(fd.BoxMesh(3, 2, 4, 2, 1, 3), boundary=(1, 2, 3, 4, 5, 6))
    flow.save(folder / "flow.h5")
    loaded = mf.load_flow(folder / "flow.h5")
    loaded.write(folder / "flow.pvd")
    assert max(piece.nbytes for piece in sizes) <= 1000
    assert min(comm.allgather(loaded.mesh.cell_set.size)) > 40
    assert [size(loaded, fd.ds(tag)) for tag in range(1, 7)] == approx([3, 3, 6, 6, 2, 2])
    assert loaded.at(POINTS) == approx(POINTS @ samples.GRADIENT.T)
    found = read(folder / "flow.pvd")
    x = found["points"]
    assert found["velocity"] == approx(x @ samples.GRADIENT.T, abs=1e-9)
    assert np.linalg.det(x[:, 1:] - x[:, :1]).sum() == approx(36)
