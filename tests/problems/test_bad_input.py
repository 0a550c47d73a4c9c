"""Problems that have no flow are refused, with the cause."""

import firedrake as fd
import numpy as np
import pytest
from samples import SIDES, distorted_cube, layered_cube, loose_cells

import mcsflow as mf
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.solvers.capacity import Capacity

WALLS = {SIDES: mf.NoSlip()}
CORNERS = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)])


def coordinate(mesh, axis=0):
    return fd.SpatialCoordinate(mesh)[axis]


def curved():
    mesh = fd.UnitCubeMesh(1, 1, 1)
    space = fd.VectorFunctionSpace(mesh, "CG", 3)
    return fd.Mesh(fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)))


def squashed():
    mesh = fd.UnitCubeMesh(3, 3, 3)
    x = mesh.coordinates.dat.data
    x[x[:, 0] > 0.9, 0] = 2 / 3
    return mesh


def folded():
    mesh = fd.UnitCubeMesh(2, 2, 2)
    x = mesh.coordinates.dat.data
    x[(x == 0.5).all(axis=1)] = (0.95, 0.1, 0.3)
    return mesh


def walls_and(first, second=None):
    return {1: first, 2: second or mf.NoSlip(), (3, 4, 5, 6): mf.NoSlip()}


def ends_and(walls):
    return {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4, 5, 6): walls}


def other():
    return fd.UnitCubeMesh(1, 1, 1)


# The message, and what to put in place of a sound problem's arguments on the mesh m.
BAD = [
    ("3D mesh of tetrahedra", lambda m: {"mesh": fd.UnitSquareMesh(2, 2)}),
    ("hexahedron", lambda m: {"mesh": fd.UnitCubeMesh(2, 2, 2, hexahedral=True)}),
    ("tetrahedra", lambda m: {"mesh": fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2)}),
    ("load_mesh", lambda m: {"mesh": "pipe.msh"}),
    ("curved cells", lambda m: {"mesh": curved()}),
    ("is flat", lambda m: {"mesh": squashed()}),
    ("folded", lambda m: {"mesh": folded()}),
    ("2 disconnected parts", lambda m: {"mesh": loose_cells([CORNERS, CORNERS + 2])}),
    (r"no boundary 9.*1 \('inlet'\)", lambda m: {"boundaries": {**WALLS, 9: mf.Slip()}}),
    ("Did you mean 'inlet'", lambda m: {"boundaries": {"inlte": mf.Slip()}}),
    ("interior surface", lambda m: {"boundaries": {**WALLS, "interface": mf.Slip()}}),
    (
        r"no condition for boundary 2 \('outlet'\), 6",
        lambda m: {"boundaries": {(1, 3, 4, 5): mf.NoSlip()}},
    ),
    ("more than one condition", lambda m: {"boundaries": {**WALLS, "inlet": mf.Slip()}}),
    ("no condition: use NoSlip", lambda m: {"boundaries": {SIDES: mf.NoSlip}}),
    ("must be a dict", lambda m: {"boundaries": [mf.NoSlip()]}),
    ("positive", lambda m: {"viscosity": 0}),
    ("positive", lambda m: {"viscosity": fd.Constant(-1)}),
    ("positive", lambda m: {"viscosity": 0.9 - coordinate(m)}),
    ("positive and finite", lambda m: {"viscosity": fd.sqrt(0.9 - coordinate(m))}),
    ("finite", lambda m: {"viscosity": float("inf")}),
    ("must be a scalar", lambda m: {"viscosity": (1, 1, 1)}),
    ("give a number", lambda m: {"viscosity": "1e-3"}),
    (r"no viscosity for volume 2 \('water'\)", lambda m: {"viscosity": {"oil": 1}}),
    ("no volume 'air'", lambda m: {"viscosity": {"oil": 1, "water": 1, "air": 1}}),
    ("another mesh", lambda m: {"viscosity": 1 + coordinate(other())}),
    ("another mesh", lambda m: {"force": other().coordinates}),
    ("another mesh", lambda m: {"boundaries": {SIDES: mf.Velocity(other().coordinates)}}),
    ("2 components", lambda m: {"force": (0, 1)}),
    ("must be a vector", lambda m: {"force": 9.81}),
    ("finite", lambda m: {"force": (0, 0, float("nan"))}),
    ("force is NaN", lambda m: {"force": (0, 0, fd.sqrt(0.9 - coordinate(m)))}),
    ("force is NaN", lambda m: {"force": fd.Constant((0, 0, float("nan")))}),
    ("test function", lambda m: {"force": fd.TestFunction(m.coordinates.function_space())}),
    ("must be a vector", lambda m: {"boundaries": walls_and(mf.Velocity(1.0))}),
    ("must be a scalar", lambda m: {"boundaries": walls_and(mf.Pressure((1, 0, 0)))}),
    (
        "'inlet'.* is NaN",
        lambda m: {"boundaries": walls_and(mf.Pressure(fd.ln(coordinate(m, 1) - 0.1)))},
    ),
    ("not vary in space", lambda m: {"boundaries": walls_and(mf.Inflow(coordinate(m)))}),
    ("not plane", lambda m: {"boundaries": {(1, 3): mf.Inflow(1), (2, 4, 5, 6): mf.Traction()}}),
    ("not plane", lambda m: {"boundaries": {(1, 2): mf.Inflow(1), (3, 4, 5, 6): mf.Traction()}}),
    (
        r"net force \(0, 3, 0\)",
        lambda m: {"boundaries": {SIDES: mf.Traction()}, "force": (0, 3, 0)},
    ),
    (r"net force \(1, 0, 0\)", lambda m: {"boundaries": ends_and(mf.Slip())}),
    ("closed, yet 1 flows in and 0 flows out", lambda m: {"boundaries": walls_and(mf.Inflow(1))}),
    ("closed", lambda m: {"boundaries": walls_and(mf.Inflow(1), mf.Inflow(-0.99999))}),
    (
        "closed",
        lambda m: {
            "boundaries": walls_and(
                mf.Velocity((fd.sin(np.pi * coordinate(m, 1)), 0, 0)), mf.Velocity((0.636, 0, 0))
            )
        },
    ),
    ("drag is -1 .* not negative", lambda m: {"drag": {"oil": -1}}),
    ("no volume 'air'", lambda m: {"drag": {"air": 1}}),
    ("For 0 use NoSlip", lambda m: {"boundaries": walls_and(mf.Slip(0))}),
    ("slip length on", lambda m: {"boundaries": walls_and(mf.Slip(coordinate(m, 1) - 0.2))}),
    ("give a function", lambda m: {"extra": coordinate(m) * fd.dx}),
    ("must return a UFL form", lambda m: {"extra": fd.dot}),
    ("as the force", lambda m: {"extra": lambda u, v: v[0] * fd.dx}),
    ("linear in v", lambda m: {"extra": lambda u, v: u[0] * v[0] * v[0] * fd.dx}),
    ("linear in v", lambda m: {"extra": lambda u, v: u[0] * fd.dx}),
    (r"dx\(3\)", lambda m: {"extra": lambda u, v: fd.dot(u, v) * fd.dx(3)}),
    (r"ds\(7\)", lambda m: {"extra": lambda u, v: fd.dot(u, v) * fd.ds(7)}),
    ("NaN", lambda m: {"extra": lambda u, v: fd.sqrt(0.9 - coordinate(m)) * u[0] * v[0] * fd.dx}),
    ("quadrature_degree", lambda m: {"quadrature_degree": 0}),
]


def check_refused(mesh, message, changes):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(mf.StokesProblem(**{"mesh": mesh, "boundaries": WALLS, **changes(mesh)}))


@pytest.fixture(scope="module")
def mesh():
    return layered_cube()


@pytest.mark.parametrize(("message", "changes"), BAD, ids=[message for message, _ in BAD])
def test_a_bad_problem_is_refused(mesh, message, changes):
    check_refused(mesh, message, changes)


@pytest.mark.parallel(3)
def test_a_fault_that_one_rank_sees_is_raised_on_all(mesh):
    for message, changes in BAD:
        check_refused(mesh, message, changes)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("'mcs' or 'hdg'", {"method": "MCS "}),
        ("'auto', True or False", {"stabilise": "on"}),
        ("give a Flow", {"initial": (0, 0, 0)}),
        ("'multigrid' or 'direct'", {"solver": "lu"}),
        ("between 0 and 1", {"rtol": 0}),
        ("between 0 and 1", {"rtol": float("nan")}),
        ("must be positive", {"method": "hdg", "alpha": -1}),
    ],
)
def test_bad_solver_arguments_are_refused(mesh, message, arguments):
    with pytest.raises(mf.InputError, match=message):
        mf.StokesSolver(mf.StokesProblem(mesh, boundaries=WALLS), **arguments)


def test_data_may_be_undefined_away_from_their_boundary():
    mesh = distorted_cube()
    root = fd.sqrt(coordinate(mesh) - 0.5)
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=walls_and(mf.Pressure(0), mf.Pressure(root))))
    assert flow.force(2)[0] == pytest.approx(0.5**0.5, rel=1e-6)


@pytest.mark.parametrize(
    ("cells", "direct", "message"),
    [(10**9, False, "32-bit"), (10**8, True, "solver='multigrid'"), (15 * 10**7, False, "GiB")],
)
def test_what_cannot_fit_is_refused(cells, direct, message):
    with pytest.raises(mf.InputError, match=message):
        Capacity(fd.COMM_WORLD, cells, LowestOrder).check(direct)
