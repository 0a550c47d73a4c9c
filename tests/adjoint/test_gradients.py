"""Each gradient is the derivative of the discrete problem."""

import firedrake as fd
import gradient_cases as cases
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from gradient_cases import Controls, annotating, box, combined

import mcsflow as mf
from mcsflow.discretisation import hdg

ORDER_TWO = {"method": "hdg", "order": 2}


def taped(case, mesh, shape=False, **options):
    with annotating():
        controls = Controls(mesh, shape)
        return controls, combined(case(controls, **options))


def assert_matches_differences(controls, functional):
    slopes = controls.slopes(functional)
    assert slopes == pytest.approx(controls.differences(functional), rel=1e-5, abs=2e-6)
    assert min(map(abs, slopes.values())) > 1e-3


def named(value):
    return value.__name__ if callable(value) else "-".join(map(str, value.values()))


@pytest.mark.parametrize(
    ("case", "mesh", "options"),
    [
        (cases.brinkman, {"height": 0.05}, {"stabilise": True}),
        (cases.brinkman, {"bend": 0.1}, ORDER_TWO),
        (cases.closed, {}, {"method": "hdg"}),
        (cases.closed, {}, {"order": 2}),
        (cases.inertial, {}, {}),
        (cases.thinning, {}, {}),
        (cases.heated, {}, {}),
        (cases.pulsing, {}, {}),
        (cases.carried, {}, {}),
    ],
    ids=named,
)
def test_the_derivative_by_each_datum_is_that_of_central_differences(case, mesh, options):
    assert_matches_differences(*taped(case, box(**mesh), **options))


@pytest.mark.parametrize(
    ("case", "mesh", "options"),
    [
        (cases.brinkman, {"height": 0.2}, {"stabilise": True}),
        (cases.closed, {}, {"method": "hdg"}),
        (cases.closed, {}, {"order": 2}),
        (cases.closed, {"bend": 0.1}, ORDER_TWO),
        (cases.inertial, {}, {}),
        (cases.thinning, {}, {}),
        (cases.heated, {}, {}),
        (cases.pulsing, {}, {}),
    ],
    ids=named,
)
def test_the_shape_derivative_is_that_of_central_differences(case, mesh, options):
    assert_matches_differences(*taped(case, box(**mesh), shape=True, **options))


@pytest.mark.parametrize(
    ("case", "options"), [(cases.warming, {}), (cases.pulsing, {"dt": 2})], ids=named
)
def test_pyadjoints_taylor_test_has_the_rate_two_for_all_controls_together(case, options):
    controls, functional = taped(case, box(), **options)
    directions = list(controls.directions.values())
    for direction in directions:
        direction.dat.data[:] *= 0.1
    assert taylor_test(controls.reduced(functional), controls.moved({}), directions) > 1.9


def test_poiseuilles_flux_has_the_derivatives_of_its_formula():
    """Q = H³ Δp / (12 μ) between two plates. Order 2 holds that flow exactly."""
    mesh = box()
    reals = fd.FunctionSpace(mesh, "R", 0)
    height, drop, viscosity = data = [fd.Function(reals, val=value) for value in (0.8, 3.0, 2.0)]
    first = mesh.coordinates.copy(deepcopy=True)
    with annotating():
        moved = fd.as_vector([first[0], first[1], height * first[2]])
        mesh.coordinates.assign(fd.Function(first.function_space()).interpolate(moved))
        sides = {1: mf.Pressure(drop), 2: mf.Pressure(), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
        flux = mf.solve(mf.StokesProblem(mesh, viscosity, None, sides), order=2, rtol=1e-11).flux(2)
        gradient = ReducedFunctional(flux, [Control(datum) for datum in data]).derivative()
    Q = 0.8**3 * 3 / 24
    expected = [3 * Q / 0.8, Q / 3, -Q / 2]
    assert [part.dat.data_ro[0] for part in gradient] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("case", "mesh", "shape", "options"),
    [
        (cases.brinkman, {"height": 0.2}, True, {"stabilise": True}),
        (cases.closed, {}, True, {"order": 2}),
        (cases.thinning, {}, False, {}),
        (cases.heated, {}, False, {}),
        (cases.pulsing, {}, False, {}),
    ],
)
def test_the_gradient_is_the_same_on_two_ranks_as_on_one(case, mesh, shape, options):
    slopes = []
    for comm in (fd.COMM_SELF, fd.COMM_WORLD):
        controls, functional = taped(case, box(**mesh, comm=comm), shape, **options)
        slopes.append(controls.slopes(functional))
    assert slopes[1] == pytest.approx(slopes[0], rel=1e-6, abs=1e-8)


CHANNEL = {1: mf.Pressure(5), 2: mf.Pressure(), (3, 4, 5, 6): mf.NoSlip()}


def test_a_drag_that_is_zero_everywhere_has_a_derivative():
    """A small drag c takes c ‖u‖² from the power Δp Q."""
    mesh = box()
    drag = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    with annotating():
        flow = mf.solve(mf.StokesProblem(mesh, 1, None, CHANNEL, drag=drag), rtol=1e-11)
        gradient = ReducedFunctional(5 * flow.flux(2), Control(drag)).derivative()
    expected = fd.assemble(-(flow.velocity**2) * fd.TestFunction(drag.function_space()) * fd.dx)
    assert gradient.dat.data_ro == pytest.approx(expected.dat.data_ro, rel=1e-6)


def test_data_on_quadrature_points_and_in_a_method_of_ones_own_have_derivatives():
    def case(c):
        element = fd.FiniteElement("Quadrature", c.mesh.ufl_cell(), 2, quad_scheme="default")
        viscosity = fd.Function(fd.FunctionSpace(c.mesh, element))
        viscosity.interpolate(c.field("viscosity", 1.0))
        penalty, rate = c.number("penalty", 8.0), c.field("extra", 0.5)
        problem = mf.StokesProblem(
            c.mesh, viscosity, None, CHANNEL, extra=lambda u, v: fd.exp(rate) * u[0] * v[1] * fd.dx
        )
        flow = mf.solve(problem, lambda spaces, nu: hdg.a_block(spaces, nu, penalty), rtol=1e-11)
        found = cases.functionals(flow)
        return {name: found[name] for name in ("velocity", "force", "dissipation")}

    assert_matches_differences(*taped(case, box()))


def test_values_at_points_have_derivatives_also_where_cells_meet():
    def case(c):
        flow = mf.solve(
            mf.StokesProblem(c.mesh, c.field("viscosity", 1.0), None, CHANNEL), rtol=1e-11
        )
        points = [(0.3, 0.6, 0.2), (0, 0.5, 0.5), (1, 1, 1)]
        speeds = flow.at(points) * np.arange(9).reshape(3, 3)
        return {"velocity": (speeds**2).sum(), "pressure": flow.at(points[0], "pressure")}

    assert_matches_differences(*taped(case, box()))
