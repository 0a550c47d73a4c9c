"""Bad input for scalars, and what is stored and written of them."""

import csv

import firedrake as fd
import meshio
import numpy as np
import pytest
from samples import SIDES, distorted_cube, layered_cube, norm

import mcsflow as mf

DUCT = {1: mf.Inflow(1, "plug"), 2: mf.Pressure(), (3, 4, 5, 6): mf.NoSlip()}
CLOSED = {SIDES: mf.NoSlip()}
INLET = {1: mf.Value(1)}


@pytest.fixture(scope="module")
def mesh():
    return distorted_cube(2)


def solve(mesh, sides, *scalars, **data):
    return mf.solve(mf.StokesProblem(mesh, boundaries=sides, scalars=scalars, **data))


def x_of(mesh):
    return fd.SpatialCoordinate(mesh)[0]


def driving(mesh, sides):
    T = mf.Scalar(mesh, "T", 1, boundaries=INLET)
    return solve(mesh, sides(T.field), T, force=(0, 0, T.field))


def exchanging(mesh):
    a = mf.Scalar(mesh, "a", 1, lambda a: b.field - a)
    b = mf.Scalar(mesh, "b", 1, lambda b: a.field - b, initial=1)
    return solve(mesh, CLOSED, a, b)


BEFORE_THE_WORK = {
    "must not be negative": lambda m: mf.Scalar(m, "c", -1),
    "diffusivity of 'c' is -.* near": lambda m: solve(
        m, DUCT, mf.Scalar(m, "c", x_of(m) - 0.5, 0, 0, INLET)
    ),
    "Two scalars are called 'c'": lambda m: solve(
        m, DUCT, mf.Scalar(m, "c", 1), mf.Scalar(m, "c", 2)
    ),
    "field of every flow": lambda m: mf.Scalar(m, "pressure", 1),
    "give a word": lambda m: mf.Scalar(m, "", 1),
    "no condition for a scalar": lambda m: mf.Scalar(m, "c", 1, boundaries={1: mf.NoSlip()}),
    "which is no condition": lambda m: solve(m, {SIDES: mf.Value(0)}),
    "bounds of 'c'": lambda m: mf.Scalar(m, "c", 1, bounds=(1, 0)),
    "coefficient is -1": lambda m: mf.Transfer(-1, 0),
    "list of Scalars": lambda m: mf.StokesProblem(
        m, boundaries=CLOSED, scalars=mf.Scalar(m, "c", 1)
    ),
    "another mesh": lambda m: solve(m, DUCT, mf.Scalar(distorted_cube(2), "c", 1)),
    "lacks that scalar": lambda m: solve(m, CLOSED, force=(0, 0, mf.Scalar(m, "T", 1).field)),
    "more than one condition for 'c'": lambda m: solve(
        m, DUCT, mf.Scalar(m, "c", 1, 0, 0, {1: mf.Value(0), (1, 2): mf.Value(1)})
    ),
    "enters through boundary 1": lambda m: solve(
        m, DUCT, mf.Scalar(m, "c", 1, 0, 0, {3: mf.Value(1)})
    ),
    "can enter through": lambda m: solve(
        m, DUCT | {1: mf.Pressure(1)}, mf.Scalar(m, "c", 1, 0, 0, {3: mf.Value(1)})
    ),
    "Nothing determines": lambda m: solve(m, CLOSED, mf.Scalar(m, "c", 1, 1, 0, {1: mf.Flux(-1)})),
    "rigid motion free": lambda m: driving(
        m, lambda T: {(1, 2): mf.Traction(), (3, 4, 5, 6): mf.Slip()}
    ),
    "A Velocity cannot": lambda m: driving(
        m, lambda T: {6: mf.Velocity((T, 0, 0)), (1, 2, 3, 4, 5): mf.NoSlip()}
    ),
    "give a Flow": lambda m: mf.TransportProblem(m, []),
}
ONCE_THE_FLOW_IS_KNOWN = {
    "enters through boundary 2": lambda m: solve(
        m, DUCT | {1: mf.Pressure(-1)}, mf.Scalar(m, "c", 1, 0, 0, INLET)
    ),
    "Nothing carries or diffuses": lambda m: solve(m, CLOSED, mf.Scalar(m, "c", 0, 0, 0, INLET)),
    "level of 'c'": lambda m: solve(m, CLOSED, mf.Scalar(m, "c", 1, 0, 0, {1: mf.Transfer(0, 1)})),
    "level of 'a' and 'b'": exchanging,
    "NaN or infinite": lambda m: solve(
        m, DUCT, mf.Scalar(m, "c", 1, fd.ln(x_of(m) - 0.5), 0, INLET)
    ),
}


@pytest.mark.parametrize("message", BEFORE_THE_WORK)
def test_bad_input_is_refused_before_the_flow_is_solved_for(mesh, message, caplog):
    with caplog.at_level("INFO", "mcsflow"), pytest.raises(mf.InputError, match=message):
        BEFORE_THE_WORK[message](mesh)
    assert "solve" not in caplog.messages


@pytest.mark.parametrize("message", ONCE_THE_FLOW_IS_KNOWN)
def test_a_scalar_that_the_flow_leaves_undetermined_is_refused(mesh, message):
    with pytest.raises(mf.InputError, match=message):
        ONCE_THE_FLOW_IS_KNOWN[message](mesh)


def test_a_volume_without_a_diffusivity_is_refused():
    mesh = layered_cube(2)
    with pytest.raises(mf.InputError, match=r"no diffusivity of 'c' for volume .*water"):
        solve(mesh, CLOSED, mf.Scalar(mesh, "c", {"oil": 1}, boundaries=INLET))


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 1}, {"snes_type": "ksponly", "ksp_type": "preonly"}], ids=str
)
def test_an_unconverged_scalar_raises_and_the_flow_is_kept(mesh, options):
    problem = mf.StokesProblem(
        mesh, boundaries=DUCT, scalars=[mf.Scalar(mesh, "c", 1, 1, 0, INLET)]
    )
    with pytest.raises(mf.ConvergenceError, match="solve for 'c'") as caught:
        mf.solve(problem, solver_parameters={"scalar": options})
    assert caught.value.flow.flux(2) == pytest.approx(1)
    assert not caught.value.flow.report.converged


def test_bounds_that_hide_a_source_give_a_warning(mesh):
    with pytest.warns(UserWarning, match="leaves its bounds"):
        solve(mesh, DUCT, mf.Scalar(mesh, "c", 0.1, 5, 0, INLET, bounds=(0, 1)))


def test_a_transfer_without_a_coefficient_lets_the_flow_turn_round(mesh):
    time = fd.Constant(0)
    c = mf.Scalar(mesh, "c", 0, boundaries={1: mf.Transfer(0, 1), 2: mf.Transfer(0, 5)})
    sides = DUCT | {1: mf.Inflow(1 - time, "plug")}
    flows = mf.evolve(
        mf.StokesProblem(mesh, boundaries=sides, scalars=[c]), dt=0.5, until=2, time=time
    )
    *_, flow = flows
    assert flow.history.flux(1, "c")[0] == pytest.approx(-0.5)
    assert flow.flux(2, "c") == pytest.approx(-5, rel=0.01)  # A little leaves there too.


def heated(mesh, *more):
    T = mf.Scalar(
        mesh, 'T <"°C">', 0.1, boundaries={1: mf.Value(0), 5: mf.Value(1), 2: mf.Transfer(0)}
    )
    return mf.NavierStokesProblem(mesh, 0.2, (0, 0, 3 * T.field), DUCT, scalars=[T, *more])


NAME = 'T <"°C">'


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("order", [1, 2])
def test_a_run_with_scalars_goes_on_from_its_checkpoint_as_if_it_had_not_stopped(tmp_path, order):
    path = fd.COMM_WORLD.bcast(tmp_path) / "run.h5"
    flows = list(mf.evolve(heated(distorted_cube(2)), dt=0.1, until=0.5, order=order, rtol=1e-10))
    flows[2].save(path)
    loaded = mf.load_flow(path)
    point = (0.3, 0.4, 0.2)
    assert loaded.at(point, NAME) == pytest.approx(flows[2].at(point, NAME), rel=1e-12)
    assert loaded.flux(2, NAME) == flows[2].flux(2, NAME)
    *_, resumed = mf.evolve(
        heated(distorted_cube(2)), dt=0.1, until=0.5, order=order, rtol=1e-10, initial=loaded
    )
    assert resumed.history.flux(5, NAME) == pytest.approx(flows[-1].history.flux(5, NAME), rel=1e-7)


def test_a_scalar_may_join_a_run_and_leaving_one_out_gives_a_warning(mesh):
    *_, flow = mf.evolve(heated(mesh), dt=0.1, until=0.2)
    clock = mf.Scalar(mesh, "clock", 0, 1, 0, {(1, 2): mf.Transfer(0, lambda c: c)})
    *_, later = mf.evolve(heated(mesh, clock), dt=0.1, until=0.5, initial=flow)
    assert norm(later.scalars["clock"] - 0.3) < 1e-5
    assert np.isnan(later.history.flux(2, "clock")).tolist() == [True] * 2 + [False] * 3
    assert later.history.flux(5, NAME)[:2] == pytest.approx(flow.history.flux(5, NAME))
    with pytest.warns(UserWarning, match="clock"):
        *_, last = mf.evolve(heated(mesh), dt=0.1, until=0.6, initial=later)
    assert list(last.scalars) == [NAME]


def test_a_scalar_is_in_the_summary_the_pictures_the_tables_and_paraviews_files(mesh, tmp_path):
    *_, flow = mf.evolve(heated(mesh), dt=0.1, until=0.2)
    assert f"Flux of {NAME}" in str(flow) and f"{flow.flux(5, NAME):.6g}" in str(flow)
    figure = flow.plot(NAME, normal="y")
    assert figure.axes[-1].get_ylabel() == NAME
    assert len(flow.history.plot().axes) == 6
    flow.history.write(tmp_path / "totals.csv")
    *_, row = csv.DictReader((tmp_path / "totals.csv").read_text("utf-8-sig").splitlines())
    assert float(row[f"flux of {NAME} out of 5"]) == flow.flux(5, NAME)
    flow.write(tmp_path / "flow.pvd")
    written = meshio.read(tmp_path / "flow_0.vtu").point_data[NAME]
    assert np.sort(written) == pytest.approx(np.sort(flow.scalars[NAME].dat.data_ro))
    with pytest.raises(mf.InputError, match="no scalar 'dye'"):
        flow.flux(1, "dye")
