"""Whatever datum changes, a kept, a resumed and a fresh solver agree, and a step stays accurate."""

import firedrake as fd
import fluids
import pytest
from samples import assert_same_flow, distorted_cube, norm

import mcsflow as mf

CHANGES = {
    "viscosity": 0.05,
    "slope": 30,
    "density": 20,
    "force": -7,
    "drag": 1e5,
    "extra": 40,
    "rate": -0.4,
    "lid": 3,
    "length": 0.01,
    "pressure": 5,
    "backflow": 1,
    "resistance": 1e4,
    "capacitance": 1e-3,
    "far": -9,
    "alpha": 50,
}


def with_every_datum(kind):
    data = {name: fd.Constant(1) for name in CHANGES}
    data["alpha"].assign(15)
    data["backflow"].assign(0)
    mesh = distorted_cube(2)
    x, y, z = fd.SpatialCoordinate(mesh)
    sides = {
        1: mf.Inflow(data["rate"]),
        2: mf.Windkessel(data["resistance"], data["capacitance"], 2, data["far"]),
        3: mf.Slip(data["length"]),
        4: mf.Pressure(data["pressure"], data["backflow"]),
        5: mf.NoSlip(),
        6: mf.Velocity((data["lid"], 0, 0)),
    }
    problem = kind(
        mesh,
        data["viscosity"] * (1 + data["slope"] * y * z),
        data["force"] * fd.as_vector([z, 0, x]),
        sides,
        drag=data["drag"] * x,
        extra=lambda u, v: data["extra"] * u[1] * v[1] * fd.dx,
        density=data["density"],
    )
    return problem, data


@pytest.mark.parametrize(
    ("kind", "order"), [(mf.StokesProblem, 1), (mf.StokesProblem, 2), (mf.NavierStokesProblem, 1)]
)
def test_a_kept_solver_gives_the_steady_flow_of_a_fresh_one(kind, order):
    problem, data = with_every_datum(kind)
    settings = {"order": order, "alpha": data["alpha"], "rtol": 1e-10}
    kept = mf.FlowSolver(problem, "hdg", **settings)
    for name, value in CHANGES.items():
        earlier, before = kept.solve(), float(data[name])
        data[name].assign(value)
        fresh = mf.solve(problem, "hdg", **settings)
        assert_same_flow(kept.solve(), fresh, 1e-6)
        assert_same_flow(kept.solve(earlier), fresh, 1e-6)
        data[name].assign(before)


def check_runs_agree(order, names, folder):
    problem, data = with_every_datum(mf.NavierStokesProblem)
    settings = {"order": order, "alpha": data["alpha"], "dt": 0.05, "until": 10}
    path = problem.mesh.comm.bcast(folder / "run.h5")
    run = mf.evolve(problem, "hdg", **settings)
    next(run)
    for name in names:
        for value in (CHANGES[name], float(data[name])):  # It changes, and changes back.
            before = next(run)
            data[name].assign(value)
            exact = next(mf.evolve(problem, "hdg", initial=before, rtol=1e-10, **settings))
            found = [next(run)]
            if value == CHANGES[name]:
                before.save(path)
                found.append(
                    next(mf.evolve(problem, "hdg", initial=mf.load_flow(path), **settings))
                )
            for flow in found:
                assert norm(flow.velocity - exact.velocity) < 3e-3 * norm(exact.velocity), name


def test_a_run_and_a_resumed_one_follow_a_jump_in_any_datum(tmp_path):
    check_runs_agree(1, CHANGES, tmp_path)


@pytest.mark.parallel(2)
def test_they_do_at_order_two_on_two_ranks(tmp_path):
    check_runs_agree(2, ["drag", "alpha"], tmp_path)


@pytest.mark.parametrize(("before", "after"), [(0, 1e8), (0, 1e5), (1e8, 0), (1e8, 1e3)])
def test_the_default_tolerance_holds_when_a_valve_shuts_or_opens(before, after):
    mesh = fd.BoxMesh(9, 3, 4, 3, 1, 1)
    x, _, z = fd.SpatialCoordinate(mesh)
    gate = fd.conditional(fd.And(abs(x - 1.5) < 0.2, z < 0.5), 1, 0)
    sides = {1: mf.Pressure(10), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}

    def run(**options):
        drag = fd.Constant(before)
        problem = mf.NavierStokesProblem(mesh, 0.04, boundaries=sides, drag=drag * gate)
        for flow in mf.evolve(problem, dt=0.02, until=0.12, **options):
            drag.assign(after if flow.time > 0.09 else before)
        return flow

    default, tight = run(), run(rtol=1e-11)
    assert norm(default.velocity - tight.velocity) < 2e-3 * norm(tight.velocity)
    assert 0.1 < default.flux(2) < 10 * 0.12 / 3  # That bound is Newton's second law.


def test_one_very_long_step_from_rest_gives_the_steady_flow_with_inertia():
    problem = fluids.cavity(4, 100)
    (step,), steady = mf.evolve(problem, dt=1e6, until=1e6), mf.solve(problem)
    assert norm(step.velocity - steady.velocity) < 1e-3 * norm(steady.velocity)


def test_a_step_that_falls_back_on_the_extrapolated_wind_says_so():
    problem, hasty = fluids.cavity(3, 1000), {"snes_max_it": 1}
    with pytest.warns(UserWarning, match="time 50, Newton's method stopped.*shorter dt"):
        (flow,) = mf.evolve(problem, dt=50, until=50, solver_parameters=hasty)
    assert flow.report.newton_steps == 1


@pytest.mark.parametrize("start", [None, 1000])
@pytest.mark.parametrize("first", [mf.Resistance(1100), mf.Pressure(0)])
def test_a_windkessel_that_is_new_to_a_run_starts_charged(first, start, tmp_path):
    def problem(outlet):
        return mf.StokesProblem(
            mesh, boundaries={1: mf.Inflow(1), 2: outlet, (3, 4, 5, 6): mf.Slip()}
        )

    mesh = fd.UnitCubeMesh(2, 2, 2)
    *_, settled = mf.evolve(problem(first), dt=0.1, until=0.3)
    settled.save(tmp_path / "settled.h5")
    windkessel = problem(mf.Windkessel(100, 1e-3, 1000, start=start))
    for initial in (settled, mf.load_flow(tmp_path / "settled.h5")):
        (flow,) = mf.evolve(windkessel, dt=0.1, until=0.4, initial=initial)
        assert flow.force(2)[0] == pytest.approx(100 + 1000, rel=1e-5)


def test_averages_may_begin_at_a_time_that_the_steps_have_rounded():
    problem = fluids.cavity(2, 1)
    third = list(mf.evolve(problem, dt=0.1, until=0.4))[2]
    assert third.time > 0.3
    fourth = next(mf.evolve(problem, dt=0.1, until=0.5, initial=third, average_from=0.3))
    sizes = [fd.sqrt(flow.wall_shear**2) for flow in (third, fourth)]
    mean = fd.assemble((sizes[0] + sizes[1]) / 2 * fd.ds)
    assert fd.assemble(fourth.mean_wall_shear * fd.ds) == pytest.approx(mean)
