"""The solver says what it chose, and why."""

import dataclasses

import cases
import fluids
import pytest
from regimes import REGIMES
from samples import both_solvers, distorted_cube, every_condition

import mcsflow as mf
from mcsflow.common.tuning import TUNING


def choices(problem, *names, **options):
    configuration = mf.solve(problem, **options).report.configuration
    return [configuration[name] for name in names]


def test_the_report_has_the_regime_and_what_follows_from_it():
    names = ("krylov.method", "krylov.side", "block.augmented", "block.cycle.symmetric")
    assert choices(cases.duct(3, 1), *names) == ["gmres", "left", False, False]
    assert choices(cases.inclusions(6, 1e4), *names) == ["gmres", "right", False, True]
    assert choices(cases.slit(30)[0], *names) == ["gmres", "right", True, True]
    assert choices(fluids.cavity(3, 100), *names) == ["fgmres", "right", False, False]
    assert choices(fluids.cavity(2, 10), "pc_type", "use_kernels", solver="direct") == ["lu", False]
    given = {"solver_parameters": {"schur_darcy": 0}}
    assert choices(cases.duct(3, 1), "option.schur_darcy", **given) == ["0"]


def test_a_resistance_leaves_the_configuration_of_a_linear_problem_as_it_is():
    duct = cases.duct(3, 1)
    resisted = mf.StokesProblem(duct.mesh, 1, None, {**duct.boundaries, 2: mf.Resistance(5)})
    assert mf.solve(resisted).report.configuration == mf.solve(duct).report.configuration


@both_solvers
def test_ksp_view_and_the_report_show_every_number_with_its_reason(solver, capfd):
    problem = every_condition(distorted_cube(2))
    flow = mf.solve(problem, solver=solver, solver_parameters={"ksp_view": None})
    shown, lines = capfd.readouterr().out, str(flow.report.configuration).splitlines()
    assert all(line in shown for line in lines)
    for field in dataclasses.fields(TUNING):
        (line,) = (line for line in lines if line.startswith(f"tuning.{field.name} "))
        assert float(line.split()[1]) == field.default
        assert line.endswith(field.metadata["reason"])
        assert field.metadata["case"] in REGIMES


def test_a_saved_flow_keeps_its_configuration(tmp_path):
    flow = mf.solve(every_condition(distorted_cube(2)))
    flow.save(tmp_path / "flow.h5")
    assert mf.load_flow(tmp_path / "flow.h5").report.configuration == flow.report.configuration
    with pytest.raises(dataclasses.FrozenInstanceError):
        flow.report.configuration.settings = ()
