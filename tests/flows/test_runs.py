"""What a run leaves: checkpoints, series, tables, and the wall's shear stress."""

import csv
import dataclasses
import functools
from pathlib import Path
from xml.etree import ElementTree

import cases
import firedrake as fd
import mesh_samples
import meshio
import numpy as np
import pytest
from output_samples import STRESS, linear
from samples import both_methods, distorted_cube, fingerprint, periodic_channel
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.tags import Names

NAMES = {"=1+1": 1, '007, "é"': 7}


def beat(mesh, until, initial=None, **more):
    """With a law, and an inlet and an outlet that remember."""
    t = fd.Constant(0)
    outlet = mf.Windkessel(0.5, 0.2, 2)
    sides = {1: mf.Inflow(0.2 + fd.sin(4 * t), "womersley"), 2: outlet, cases.WALLS: mf.NoSlip()}
    problem = mf.NavierStokesProblem(mesh, mf.PowerLaw(0.1, 0.7), None, sides)
    *_, flow = mf.evolve(problem, dt=0.2, until=until, time=t, initial=initial, **more)
    return flow


def all_of(flow):
    averages = (flow.mean_wall_shear, flow.oscillatory_index, flow.relative_residence_time)
    means = [fd.norm(flow.mean_velocity), *(fd.assemble(f * fd.ds) for f in averages)]
    return [*fingerprint(flow), *means, *flow.history.force(2).ravel(), flow.time]


@functools.cache
def shear_flows():
    """u = (1 − 2t) z along x, in a fluid so light that it follows at once."""
    mesh = build_mesh(dataclasses.replace(mesh_samples.box(), names=Names(NAMES)))
    t = fd.Constant(0)
    u = fd.as_vector([(1 - 2 * t) * fd.SpatialCoordinate(mesh)[2], 0, 0])
    sides = {(1, 7, mf.UNTAGGED): mf.Velocity(u)}
    problem = mf.StokesProblem(mesh, 3, None, sides, density=1e-12)
    return list(mf.evolve(problem, dt=0.25, until=1.25, time=t, rtol=1e-12, average_from=0.25))


def series(path):
    entries = ElementTree.parse(path).findall(".//DataSet")
    return {float(entry.get("timestep")): path.with_name(entry.get("file")) for entry in entries}


@pytest.mark.parallel([1, 2])
def test_a_run_that_is_resumed_on_other_ranks_goes_on_as_if_it_had_not_stopped(tmp_path):
    path = fd.COMM_WORLD.bcast(tmp_path) / "run.h5"
    alone = distorted_cube(2, comm=fd.COMM_SELF)
    whole = all_of(beat(alone, 1.0, rtol=1e-11, average_from=0.3))
    if fd.COMM_WORLD.rank == 0:
        beat(alone, 0.6, rtol=1e-11, average_from=0.3).save(path)
    fd.COMM_WORLD.barrier()
    saved = mf.load_flow(path)
    assert saved.time == 0.6
    for mesh in (saved.mesh, distorted_cube(2)):
        assert all_of(beat(mesh, 1.0, saved, rtol=1e-11)) == pytest.approx(whole, abs=1e-7)
    assert beat(distorted_cube(2, size=1.001), 1.0, saved).history.times[0] > 0.6
    with pytest.raises(mf.InputError, match="starts at 0.6"):
        beat(saved.mesh, 0.2, saved)


def test_a_periodic_run_is_resumed_with_another_step(tmp_path):
    def run(mesh, **steps):
        problem = mf.StokesProblem(mesh, 1, (1, 0, 0), {mf.UNTAGGED: mf.Slip()}, density=2)
        return list(mf.evolve(problem, rtol=1e-12, **steps))

    run(periodic_channel(3, 2), dt=0.1, until=0.2001)[-1].save(tmp_path / "run.h5")
    flows = run(
        periodic_channel(3, 2), dt=0.3, until=0.8, initial=mf.load_flow(tmp_path / "run.h5")
    )
    assert flows[-1].at((0.3, 0.4, 0.5)) == pytest.approx([0.4, 0, 0], abs=1e-9)


@both_methods
def test_the_wall_shear_of_a_linear_flow_is_exact_also_from_an_old_file(method):
    old = mf.load_flow(Path(__file__).parents[1] / "data" / f"linear-{method}-v1.h5")
    for flow in (linear(method), old):
        on_floor = [fd.assemble(part * fd.ds(7)) / flow.area(7) for part in flow.wall_shear]
        assert on_floor == pytest.approx(STRESS[2] * [1, 1, 0], abs=1e-8)


def test_the_wall_shear_is_the_friction_of_a_slip_wall_and_zero_on_openings():
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.Slip(0.1)}
    flow = mf.solve(mf.StokesProblem(distorted_cube(), boundaries=sides))
    assert fd.assemble(flow.wall_shear[0] * fd.ds((5, 6))) == pytest.approx(1, rel=2e-2)
    assert fd.assemble(flow.wall_shear**2 * fd.ds((1, 2, 3, 4))) < 1e-12
    with pytest.raises(mf.InputError, match="need evolve"):
        flow.plot("oscillatory_index")
    with pytest.raises(mf.InputError, match="no history"):
        flow.history.write("never.csv")


def test_a_series_has_its_times_and_the_wall_with_its_averages(tmp_path):
    flows, path = shear_flows(), tmp_path / "run.pvd"
    for flow in flows:
        flow.write(path)
    assert (
        list(series(path)) == list(series(tmp_path / "run_wall.pvd")) == [0.25, 0.5, 0.75, 1, 1.25]
    )
    grid = meshio.read(series(path)[1.0])
    assert grid.point_data["velocity"][:, 0] == pytest.approx(-grid.points[:, 2], abs=1e-9)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(series(tmp_path / "run_wall.pvd")[1.25])
    reader.Update()

    def on_floor(name):
        data = reader.GetOutput().GetCellData()
        return vtk_to_numpy(data.GetArray(name))[vtk_to_numpy(data.GetArray("tag")) == 7]

    # The shear 3 (1 − 2t) has the integrals 3/16 and −27/16 before and after it turns.
    assert abs(on_floor("wall_shear") - [-4.5, 0, 0]).max() < 1e-8
    assert on_floor("mean_wall_shear") == pytest.approx(30 / 16)
    assert on_floor("oscillatory_index") == pytest.approx(0.1)
    assert on_floor("relative_residence_time") == pytest.approx(16 / 24)
    grid = meshio.read(series(path)[1.25])
    assert grid.point_data["mean_velocity"][:, 0] == pytest.approx(-grid.points[:, 2] / 2, abs=1e-9)

    flows[1].save(tmp_path / "run.h5")
    mf.load_flow(tmp_path / "run.h5").write(path)
    assert list(series(path)) == [0.25, 0.5]
    linear().write(path)
    flows[2].write(path, wall=False)
    assert list(series(path)) == [0.75]


def test_the_mean_velocity_is_that_since_the_averages_began_also_in_a_saved_flow(tmp_path):
    """1 − 2t has the mean −1/2 from 1/4 to 5/4."""
    flows = shear_flows()
    flows[-1].save(tmp_path / "run.h5")
    for flow in (flows[-1], mf.load_flow(tmp_path / "run.h5")):
        assert flow.at((1, 0.5, 2), "mean_velocity") == pytest.approx([-1, 0, 0], abs=1e-9)
        assert fd.norm(fd.div(flow.mean_velocity)) < 1e-12
    with pytest.raises(mf.InputError, match="begin at 0.25"):
        flows[0].at((1, 0.5, 2), "mean_velocity")


def test_a_checkpoint_without_a_mean_velocity_goes_on_and_can_begin_one(tmp_path):
    """The file has a plug flow of the speed 1 + t, at the time 1/2."""
    old = mf.load_flow(Path(__file__).parents[1] / "data" / "plug-run-v1.h5")
    sides = {1: mf.Inflow(lambda t: 1 + t), 2: mf.Windkessel(1, 0.5, 2), (3, 4, 5, 6): mf.Slip()}
    problem = mf.StokesProblem(old.mesh, boundaries=sides)
    *_, flow = mf.evolve(problem, dt=0.25, until=1, initial=old)
    flow.write(tmp_path / "run.pvd")
    flow.save(tmp_path / "run.h5")
    again = mf.load_flow(tmp_path / "run.h5")
    assert again.history.flux(2) == pytest.approx([1.25, 1.5, 1.75, 2])
    with pytest.raises(mf.InputError, match="earlier release.*average_from=1 "):
        again.at((1, 0.5, 0.5), "mean_velocity")
    *_, flow = mf.evolve(problem, dt=0.25, until=1, initial=old, average_from=0.5, rtol=1e-10)
    assert flow.at((1, 0.5, 0.5), "mean_velocity") == pytest.approx([1.75, 0, 0], abs=1e-7)


def test_results_replace_their_own_kind_of_file_but_no_mesh_and_no_table(tmp_path):
    flow = shear_flows()[-1]
    data = mesh_samples.box()
    meshio.write(tmp_path / "box.xdmf", meshio.Mesh(data.points, [("tetra", data.cells)]))
    (tmp_path / "beat.csv").write_text("time,rate\n0,1\n1,2\n")
    for write, name in ((flow.save, "box.h5"), (flow.history.write, "beat.csv")):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(mf.InputError, match=f"{name} holds other"):
            write(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
        own = tmp_path / f"own-{name}"
        own.touch()
        write(own)
        write(own)
        assert own.stat().st_size > 0


def test_the_history_is_written_with_its_names_as_text_and_drawn(tmp_path):
    flows = shear_flows()
    history = flows[-1].history
    assert history.flux(1).tolist() == [flow.flux(1) for flow in flows]
    assert history.mean_pressure((1, 7)) == pytest.approx([f.mean_pressure((1, 7)) for f in flows])
    history.write(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    times = np.array([float(row["time"]) for row in rows])
    assert [float(row["flux of =1+1"]) for row in rows] == pytest.approx(-4.5 * (1 - 2 * times))
    assert [float(row['force x of 007, "é"']) for row in rows] == pytest.approx(
        6 * (1 - 2 * times), abs=1e-7
    )
    figure = history.plot(tmp_path / "run.png")
    assert figure.axes[0].lines[0].get_ydata().tolist() == history.flux(1).tolist()
    assert flows[-1].plot("mean_wall_shear", path=tmp_path / "wall.png").axes[0].collections
    ax = flows[-1].plot("relative_residence_time", normal="z").axes[0]
    assert ax.get_title() == "seen from z, t = 0.25 to 1.25"
    for field, when, top in (("velocity", "1.25", 4.5), ("mean_velocity", "0.25 to 1.25", 1.5)):
        ax = flows[-1].plot(field, streamlines=False).axes[0]
        assert ax.get_title() == f"y = 0.5, t = {when}"
        assert ax.images[0].get_array().max() == pytest.approx(top, rel=0.01)
    assert {path.suffix for path in tmp_path.iterdir()} == {".csv", ".png"}
