"""Any number of ranks gives the flow of one rank."""

import itertools

import firedrake as fd
import pytest
from samples import SIDES, distorted_cube, every_condition, fingerprint, layered_cube

import mcsflow as mf
from mcsflow.common.parallel import on_root

OVERLAP = fd.DistributedMeshOverlapType
SETTINGS = [
    {"method": method, "solver": solver}
    for method, solver in itertools.product(["mcs", "hdg"], ["multigrid", "direct"])
]


def check_same_as_alone(make_problem, settings=SETTINGS):
    def solved(comm):
        problem = make_problem(comm)
        flows = [mf.solve(problem, rtol=1e-12, **setting) for setting in settings]
        return [(fingerprint(flow), flow.report.iterations) for flow in flows]

    world = fd.COMM_WORLD
    alone = world.bcast(on_root(world, lambda: solved(fd.COMM_SELF)))
    for (values, steps), (expected, steps_alone) in zip(solved(world), alone, strict=True):
        assert values == pytest.approx(expected, rel=1e-8, abs=1e-9)
        assert steps <= 1.25 * steps_alone + 1


def closed_with_two_fluids(mesh):
    boundaries = {6: mf.Velocity((1, 0, 0)), SIDES[:5]: mf.NoSlip()}
    return mf.StokesProblem(mesh, {"oil": 50, "water": 1}, (0, 0, -1), boundaries)


@pytest.mark.parallel(3)
def test_the_flow_does_not_depend_on_the_ranks():
    check_same_as_alone(lambda comm: every_condition(distorted_cube(4, comm=comm)))
    check_same_as_alone(lambda comm: closed_with_two_fluids(layered_cube(comm=comm)))


@pytest.mark.parallel(3)
def test_the_flow_does_not_depend_on_the_overlap():
    pcpatch = {"solver_parameters": {"velocity_smoother_backend": "pcpatch"}}
    every = [{}, pcpatch, {"solver": "direct"}]
    for overlap, settings in [((OVERLAP.NONE, 0), every), ((OVERLAP.VERTEX, 2), every[:1])]:
        options = {"distribution_parameters": {"overlap_type": overlap}}
        check_same_as_alone(
            lambda comm, options=options: every_condition(distorted_cube(comm=comm, **options)),
            settings,
        )


@pytest.mark.parallel(7)
def test_six_cells_are_solved_on_seven_ranks():
    pcpatch = {"solver_parameters": {"velocity_smoother_backend": "pcpatch"}}
    check_same_as_alone(
        lambda comm: every_condition(fd.UnitCubeMesh(1, 1, 1, comm=comm)), [*SETTINGS[:2], pcpatch]
    )
    mesh = fd.UnitCubeMesh(1, 1, 1)
    flow = mf.solve(mf.StokesProblem(mesh, 1, None, {SIDES: mf.Velocity((1, 2, 3))}), "hdg")
    assert flow.flux(6) == pytest.approx(3)
    assert flow.dissipation < 1e-12
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    stress = mf.solve(mf.StokesProblem(mesh, boundaries=sides), order=2).stress
    assert fd.assemble(stress**2 * fd.dx) == pytest.approx(1 / 6)  # Poiseuille's
