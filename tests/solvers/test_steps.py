"""The multigrid solver keeps its steps away from the cube."""

import cases
import pytest
from samples import both_methods, loose_cells, norm

import mcsflow as mf


@both_methods
@pytest.mark.parametrize(
    ("make", "arguments", "most"),
    [
        (cases.junction, (0.3,), 70),
        (cases.particle, (0.3,), 70),
        (cases.duct, (3, 40), 100),
        (cases.fed_duct, (3, 40), 100),
        (cases.inclusions, (14, 1e4), 150),
    ],
    ids=["junction", "particle", "long duct", "long duct with inflow", "contrast 1e4"],
)
def test_the_steps_stay_bounded(method, make, arguments, most):
    assert mf.solve(make(*arguments), method).report.iterations <= most


@pytest.mark.parametrize("contrast", [1e6, 1e-6])
def test_the_stress_in_inclusions_is_that_of_the_direct_solver(contrast):
    problem = cases.inclusions(8, contrast)
    flow, direct = (mf.solve(problem, solver=solver) for solver in ("multigrid", "direct"))
    assert norm(flow.stress - direct.stress) < 1e-6 * norm(direct.stress)
    assert norm(flow.velocity - direct.velocity) < 1e-4 * norm(direct.velocity)


def test_a_single_cell_is_solved():
    mesh = loose_cells([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)])
    flow = mf.solve(mf.StokesProblem(mesh, 1, (0, 0, -6), {mf.UNTAGGED: mf.NoSlip()}))
    assert flow.force(mf.UNTAGGED) == pytest.approx([0, 0, -1])
