"""Values at points, and the printed summary of a flow."""

from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import output_samples as samples
import pytest
from pytest import approx

import mcsflow as mf

POINTS = np.random.default_rng(1).random((40, 3)) * (2, 1, 3)


@pytest.mark.parametrize("method", samples.METHODS)
def test_a_linear_flow_has_its_closed_form_at_every_point(method):
    flow = samples.linear(method)
    assert flow.at(POINTS) == approx(POINTS @ samples.GRADIENT.T)
    assert flow.at(POINTS, "vorticity") == approx(np.tile(samples.VORTICITY, (40, 1)))
    assert flow.at(POINTS[0], "stress") == approx(samples.STRESS, abs=1e-9)
    assert flow.at(POINTS[0], "viscosity") == samples.VISCOSITY


@pytest.mark.parametrize("field", ["velocity", "pressure", "vorticity", "stress"])
def test_values_of_a_discontinuous_flow_are_those_that_firedrake_finds(field):
    flow = samples.rough("mcs")
    expected = fd.PointEvaluator(flow.mesh, POINTS, tolerance=1e-12).evaluate(getattr(flow, field))
    assert flow.at(POINTS, field) == approx(expected, abs=1e-10)


def test_the_result_has_the_shape_of_the_points():
    flow = samples.linear()
    assert isinstance(flow.at((1, 0.5, 1), "pressure"), float)
    assert flow.at([(1, 0.5, 1)]).shape == (1, 3)
    assert flow.at(POINTS.reshape(5, 8, 3), "stress").shape == (5, 8, 3, 3)
    assert flow.at([]).shape == (0, 3)


def test_on_a_facet_the_value_is_the_mean_of_both_sides():
    points = [(0.5 - 1e-6, 0.3, 2), (0.5, 0.3, 2), (0.5 + 1e-6, 0.3, 2)]
    assert samples.rough("hdg").at(points, "viscosity") == approx([5, 3, 1])


def test_a_mesh_in_micrometres_has_its_corners_inside_and_a_nanometre_beyond_outside():
    flow = samples.linear_on(samples.box(scale=1e-6))
    points = 1e-6 * np.vstack([POINTS, (2, 1, 3), (0, 0, 0)])
    assert 1e6 * flow.at(points) == approx(1e6 * points @ samples.GRADIENT.T, abs=1e-8)
    with pytest.raises(mf.InputError, match=r"\(2.001e-06, 0.0, 0.0\) lies outside"):
        flow.at([points[0], (2.001e-6, 0, 0)])


@pytest.mark.parametrize(
    ("points", "field", "message"),
    [
        ((1, 1), "velocity", "3 numbers"),
        ("middle", "velocity", "3 numbers"),
        ([(1, 1, 1), (1, 1)], "velocity", "3 numbers"),
        ((1, np.nan, 1), "velocity", "NaN"),
        ((1, 1, 1), "speed", "'speed': use one of 'velocity'"),
    ],
)
def test_bad_points_and_fields_are_refused(points, field, message):
    with pytest.raises(mf.InputError, match=message):
        samples.linear().at(points, field)


def test_the_summary_lists_each_boundary_with_its_area_and_flux():
    # On x = 0, u·n = −2y, whose integral over [0, 1] x [0, 3] is −3.
    lines = [" ".join(line.split()) for line in str(samples.linear("hdg")).splitlines()]
    assert lines[0].startswith("Stokes flow by HDG: 12 cells")
    assert lines[2] == "Dissipation: 576"  # 2 viscosity |ε|² = 96, in a volume of 6
    assert lines[3].startswith("Estimated error: ")
    assert lines[6].startswith(f"1 {samples.INLET} 3 -3 ")
    assert lines[7].startswith("7 007 2 ")
    assert lines[8].startswith("untagged 17 ")


def test_names_stay_text_in_a_notebook():
    page = ElementTree.fromstring(samples.linear()._repr_html_())
    assert [code.text for code in page.iter("code")] == [samples.INLET, samples.FLOOR]


def test_many_points_may_have_a_coordinate_of_zero():
    """With subnormal numbers flushed, as they are after a solve, a median split never ends."""
    sides = {(1, 2, 3, 4, 5, 6): mf.Velocity((1, 2, 3))}
    flow = mf.solve(mf.StokesProblem(fd.UnitCubeMesh(2, 2, 2), boundaries=sides))
    points = np.outer(np.linspace(-3, 1, 40).clip(0), [1, 1, 1])
    assert abs(flow.at(points) - [1, 2, 3]).max() < 1e-7
