"""A solve or a run is a block on pyadjoint's tape, and what has no derivative raises by name."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import (
    Revolve,
    SingleMemoryStorageSchedule,
)
from firedrake.adjoint import (
    AdjFloat,
    Control,
    MinimizationProblem,
    ReducedFunctional,
    TAOSolver,
    minimize,
    stop_annotating,
)
from gradient_cases import Controls, annotating, box

import mcsflow as mf
from mcsflow.discretisation import hdg
from mcsflow.solvers.linear import SaddlePointSolver

WALLS = {(3, 4, 5, 6): mf.NoSlip()}
CHANNEL = {1: mf.Pressure(5), 2: mf.Pressure(), **WALLS}


@pytest.fixture
def tape():
    with annotating() as tape:
        yield tape


@pytest.fixture
def mesh():
    return box()


def real(mesh, value):
    return fd.Function(fd.FunctionSpace(mesh, "R", 0), val=value)


def slope(functional, control):
    return ReducedFunctional(functional, Control(control)).derivative().dat.data_ro[0]


def test_off_the_tape_results_are_plain_numbers_and_on_it_the_same_numbers(mesh):
    def results(flow):
        return flow.flux(2), flow.mean_pressure(1), flow.force(3), flow.at((0.2, 0.5, 0.5))

    plain = mf.solve(mf.StokesProblem(mesh, 1, None, CHANNEL))
    with annotating():
        flow = mf.solve(mf.StokesProblem(mesh, 1, None, CHANNEL))
        taped = results(flow)
    assert type(plain.dissipation) is float
    assert all(isinstance(value, AdjFloat) for value in (*taped[:2], *taped[2], *taped[3]))
    for found in (results(plain), results(flow)):
        assert [type(value) for value in found[:2]] == [float, float]
        assert [value.dtype for value in found[2:]] == [float, float]
        assert np.hstack(found) == pytest.approx(np.hstack(taped).astype(float))


def test_a_replay_gives_the_flow_of_its_controls_and_leaves_the_users_data_alone(tape, mesh):
    viscosity, drop = real(mesh, 1.0), fd.Constant(5.0)
    solver = mf.FlowSolver(
        mf.StokesProblem(mesh, viscosity, None, {**CHANNEL, 1: mf.Pressure(drop)})
    )
    first = solver.solve()
    drop.assign(10.0)
    flux = first.flux(2) + solver.solve().flux(2)
    with stop_annotating():
        drop.assign(7.0)
        first.velocity.assign(0)
    reduced = ReducedFunctional(flux, Control(viscosity))
    assert reduced.derivative().dat.data_ro[0] == pytest.approx(-3 * first.flux(2))
    assert reduced(real(mesh, 4.0)) == pytest.approx(3 / 4 * first.flux(2))
    assert (float(viscosity), float(drop)) == (1, 7)


def test_a_function_that_changes_unseen_by_the_tape_gets_a_warning(tape, mesh):
    viscosity = real(mesh, 1.0)
    solver = mf.FlowSolver(mf.StokesProblem(mesh, viscosity, None, CHANNEL))
    solver.solve()
    viscosity.dat.data[:] = 2
    with pytest.warns(UserWarning, match="unseen by pyadjoint"):
        solver.solve()


def test_a_replay_and_a_gradient_keep_the_set_up_and_start_from_the_last_ones(
    tape, mesh, monkeypatch
):
    force = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).assign(1.0)
    flow = mf.solve(mf.StokesProblem(mesh, 1, force, CHANNEL))
    reduced = ReducedFunctional(fd.assemble(flow.velocity[1] ** 2 * fd.dx), Control(force))
    solves = []
    iterate = SaddlePointSolver._iterate

    def counted(solver, *arguments):
        solution, convergence = iterate(solver, *arguments)
        solves.append((solver.set_up, convergence.iterations))
        return solution, convergence

    monkeypatch.setattr(SaddlePointSolver, "_iterate", counted)
    reduced.derivative()
    with stop_annotating():
        force.dat.data[:] *= 1.00001
    reduced(force)
    reduced.derivative()
    set_ups, (first, replay, again) = zip(*solves, strict=True)
    assert set_ups[0] is set_ups[1] is set_ups[2]
    assert 0 < replay < flow.report.iterations / 2 and 0 < again < 0.6 * first


@pytest.mark.parametrize("by_timestepper", [False, True])
def test_a_checkpoint_schedule_changes_no_gradient_also_after_a_replay(mesh, by_timestepper):
    """The drag comes from the first step, and each rate from the one before."""

    def results(schedule):
        with annotating() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            controls = Controls(mesh)
            drag = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            drag.interpolate(controls.field("drag", 2.0) ** 2)
            rate, rise = real(mesh, 1.0), controls.number("rise", 0.5)
            sides = {**CHANNEL, 1: mf.Inflow(rate, "plug")}
            problem = mf.NavierStokesProblem(mesh, 0.1, None, sides, drag=drag)
            flows = mf.evolve(problem, dt=0.05, until=0.25, rtol=1e-10)
            total = 0.0
            for k, flow in enumerate(tape.timestepper(flows) if by_timestepper else flows):
                total += fd.assemble(flow.velocity**2 * fd.dx) + flow.dissipation * flow.force(3)[0]
                rate.assign(1 + (k + 1) * rise)
                if not by_timestepper and k < 4:
                    tape.end_timestep()
        first = controls.slopes(total)
        value = controls.reduced(total)(controls.moved({"drag": 0.1, "rise": 0.3}))
        return [*first.values(), value, *controls.slopes(total).values()]

    expected = results(None)
    for schedule in (Revolve(5, 2), SingleMemoryStorageSchedule()):
        assert results(schedule) == pytest.approx(expected, rel=1e-6)


def test_under_a_schedule_the_tape_keeps_only_some_flows(tape, mesh):
    tape.enable_checkpointing(Revolve(24, 2))
    drop = real(mesh, 5.0)
    problem = mf.StokesProblem(mesh, 1, None, {**CHANNEL, 1: mf.Pressure(drop)})
    volume, fields = 0.0, []
    for flow in tape.timestepper(mf.evolve(problem, dt=0.01, until=0.24, rtol=1e-10)):
        volume += flow.flux(2)
        fields.append(weakref.ref(flow.wall_shear))
    gc.collect()
    assert sum(field() is not None for field in fields) <= 10
    assert slope(volume, drop) == pytest.approx(volume / 5)


@pytest.mark.parallel(2)
def test_nothing_hangs_if_only_one_rank_has_let_go_of_a_runs_flows(tape, mesh):
    drop = real(mesh, 5.0)
    problem = mf.StokesProblem(mesh, 1, None, {**CHANNEL, 1: mf.Pressure(drop)})
    velocity = fd.Function(fd.FunctionSpace(mesh, "BDM", 1))
    total, kept = 0.0, []
    for flow in mf.evolve(problem, dt=0.1, until=0.3, rtol=1e-10):
        total += fd.assemble(velocity.assign(flow.velocity)[0] * fd.dx)
        kept += [flow] if mesh.comm.rank else []
    gc.collect()
    assert slope(total, drop) == pytest.approx(total / 5)


def test_a_run_that_is_resumed_or_has_a_tolerance_is_differentiated_whole(tape, mesh):
    """The flow is linear in the pressure and in the time."""
    drop, time = real(mesh, 5.0), real(mesh, 0.0)
    outlet = mf.Windkessel(1, 0.1, 3, start=0)
    problem = mf.StokesProblem(mesh, 1, None, {1: mf.Pressure(drop * time), 2: outlet, **WALLS})
    options = {"dt": 0.05, "time": time, "rtol": 1e-10}
    *_, last = mf.evolve(problem, until=0.1, tolerance=0.1, **options)
    flows = mf.evolve(problem, until=0.2, initial=last, **options)
    moment = sum(fd.assemble(time * flow.velocity[0] * fd.dx) for flow in flows)
    assert slope(moment, drop) == pytest.approx(moment / 5)
    assert ReducedFunctional(moment, Control(drop))(real(mesh, 10.0)) == pytest.approx(2 * moment)


def test_scipy_and_tao_find_a_resistance_from_its_flux(tape, mesh):
    def flux(resistance):
        sides = {**CHANNEL, 2: mf.Resistance(resistance)}
        return mf.solve(mf.StokesProblem(mesh, 0.01, None, sides)).flux(2)

    with stop_annotating():
        wanted = flux(2.0)
    resistance = real(mesh, 1.0)
    reduced = ReducedFunctional((flux(resistance) - wanted) ** 2, Control(resistance))
    options = {"tao_type": "blmvm", "tao_gatol": 1e-6}
    with stop_annotating():
        by_tao = TAOSolver(MinimizationProblem(reduced, bounds=[(0.5, 9.0)]), options).solve()
        reduced(real(mesh, 1.0))
        by_scipy = minimize(reduced, bounds=(0.5, 9.0))
    assert [float(by_tao), float(by_scipy)] == pytest.approx([2, 2], rel=1e-4)


def test_output_and_plots_put_nothing_on_the_tape(tape, mesh, tmp_path):
    flow = mf.solve(mf.StokesProblem(mesh, 1, None, CHANNEL))
    count = len(tape.get_blocks())
    flow.write(tmp_path / "flow.pvd")
    flow.save(tmp_path / "flow.h5")
    flow.plot()
    assert "dissipation" in repr(flow).lower()
    assert mf.load_flow(tmp_path / "flow.h5").dissipation == float(flow.dissipation)
    assert len(tape.get_blocks()) == count == 2


@pytest.mark.parametrize("field", ["vorticity", "stress", "wall_shear", "viscosity"])
def test_a_field_without_a_derivative_is_refused_by_name_and_still_replayed(tape, mesh, field):
    viscosity = real(mesh, 2.0)
    flow = mf.solve(mf.StokesProblem(mesh, viscosity, None, CHANNEL))
    square = fd.assemble(fd.inner(getattr(flow, field), getattr(flow, field)) * fd.ds)
    assert slope(flow.flux(2), viscosity) == pytest.approx(-flow.flux(2) / 2)
    reduced = ReducedFunctional(square, Control(viscosity))
    with pytest.raises(mf.InputError, match=f"cannot differentiate flow.{field}"):
        reduced.derivative()
    factor = {"vorticity": 1 / 4, "viscosity": 4}.get(field, 1)
    assert reduced(real(mesh, 4.0)) == pytest.approx(factor * square, rel=1e-5)


def test_a_second_derivative_and_the_forward_mode_are_refused(tape, mesh):
    viscosity = real(mesh, 2.0)
    flux = mf.solve(mf.StokesProblem(mesh, viscosity, None, CHANNEL)).flux(2)
    reduced = ReducedFunctional(flux, Control(viscosity))
    reduced.derivative()
    for use in (reduced.hessian, reduced.tlm):
        with pytest.raises(mf.InputError, match="second derivative"):
            use(real(mesh, 1.0))


@pytest.mark.parametrize("kind", [fd.Constant, AdjFloat])
def test_a_number_that_is_no_function_is_refused_as_a_control(tape, mesh, kind):
    drop = kind(5.0)
    flux = mf.solve(mf.StokesProblem(mesh, 1, None, {**CHANNEL, 1: mf.Pressure(drop)})).flux(2)
    reduced = ReducedFunctional(flux, Control(drop))
    for use in (reduced.derivative, lambda: reduced(kind(6.0))):
        with pytest.raises(mf.InputError, match=f'by an? {kind.__name__}.*"R"'):
            use()


def limited(mesh, control):
    sides = {1: mf.Value(1), 2: mf.Transfer(0)}
    dye = mf.Scalar(mesh, "dye", 0.1, boundaries=sides, bounds=(0, 1))
    flow = mf.solve(mf.StokesProblem(mesh, control, None, CHANNEL, scalars=[dye]))
    assert slope(flow.flux(2), control) == pytest.approx(-flow.flux(2) / 7)
    return flow.flux(2, "dye")


def penalised(mesh, control):
    return mf.solve(mf.StokesProblem(mesh, 1, None, CHANNEL), "hdg", alpha=control).flux(2)


def with_backflow(mesh, control):
    sides = {**CHANNEL, 1: mf.Pressure(5, backflow=control)}
    return mf.solve(mf.NavierStokesProblem(mesh, 1, None, sides)).flux(2)


def sliding(mesh, control):
    sides = {(1, 2): mf.Traction(), (3, 4, 5, 6): mf.Slip()}
    x = fd.SpatialCoordinate(mesh)
    return mf.solve(mf.StokesProblem(mesh, control, (x[1] - 0.5, 0, 0), sides)).dissipation


def periodic(mesh, control):
    sides = {
        1: mf.Inflow(lambda t: 2 + np.sin(2 * np.pi * t)),
        2: mf.Windkessel(1, 0.1, control),
        **WALLS,
    }
    (flow,) = mf.evolve(mf.StokesProblem(mesh, 1, None, sides), dt=0.1, until=0.1, period=1)
    return flow.mean_pressure(2)


def averaged(mesh, control):
    (flow,) = mf.evolve(mf.StokesProblem(mesh, control, None, CHANNEL), dt=0.1, until=0.1)
    with pytest.warns(UserWarning, match="history is not on pyadjoint's tape"):
        flow.history.flux(2)
    return fd.assemble(flow.mean_velocity[0] * fd.dx)


def from_elsewhere(mesh, control):
    flow = mf.solve(mf.StokesProblem(mesh, control, None, CHANNEL))
    (flow,) = mf.evolve(mf.StokesProblem(box(3), 1, None, CHANNEL), dt=0.1, until=0.1, initial=flow)
    return flow.flux(2)


def overwritten(mesh, control):
    problem = mf.StokesProblem(mesh, 1, None, CHANNEL)
    flow = mf.solve(problem)
    flow.velocity.assign(control * flow.velocity)
    (flow,) = mf.evolve(problem, dt=0.1, until=0.1, initial=flow)
    return flow.flux(2)


def with_hidden_function(mesh, control):
    def method(spaces, nu):
        return hdg.a_block(spaces, nu, fd.Function(spaces.constants).assign(6.0))

    return mf.solve(mf.StokesProblem(mesh, control, None, CHANNEL), method).flux(2)


@pytest.mark.parametrize(
    ("functional", "named"),
    [
        (limited, "the limiter of 'dye'"),
        (penalised, "by alpha"),
        (with_backflow, "backflow"),
        (sliding, "rigid motion"),
        (periodic, "period="),
        (averaged, "flow.mean_velocity"),
        (from_elsewhere, "another mesh"),
        (overwritten, "an initial Flow"),
        (with_hidden_function, "makes for itself"),
    ],
)
def test_what_has_no_derivative_is_refused_by_name(tape, mesh, functional, named):
    control = real(mesh, 7.0)
    value = functional(mesh, control)
    with pytest.raises(mf.InputError, match=f"cannot differentiate .*{named}"):
        slope(value, control)


def test_a_size_that_firedrake_cannot_differentiate_is_refused_for_the_shape(tape, mesh):
    controls = Controls(mesh, shape=True)
    h = fd.CellDiameter(mesh)
    problem = mf.StokesProblem(mesh, 1, None, CHANNEL, extra=lambda u, v: h * fd.dot(u, v) * fd.dx)
    flux = mf.solve(problem, "hdg").flux(2)
    with pytest.raises(mf.InputError, match="CellDiameter"):
        controls.slopes(flux)
