"""Pictures of a flow on a slice, and of its wall."""

import firedrake as fd
import matplotlib.image
import numpy as np
import output_samples as samples
import pytest
from matplotlib.figure import Figure
from pytest import approx

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData


def pixels(figure):
    """The two coordinates and the value of each pixel."""
    (image,) = figure.axes[0].images
    left, right, bottom, top = image.get_extent()
    values = image.get_array()
    t, s = ((np.arange(n) + 0.5) / n for n in values.shape)
    return *np.meshgrid(left + (right - left) * s, bottom + (top - bottom) * t), values


def streamlines(figure):
    return figure.axes[0].collections[0].get_segments()


def test_the_colours_show_the_speed_at_each_point(tmp_path):
    figure = samples.linear().plot(normal="y", through=(0, 0.25, 0), path=tmp_path / "a" / "u.png")
    x, z, speed = pixels(figure)
    points = np.stack([x, np.full_like(x, 0.25), z], axis=2)
    assert not speed.mask.any()
    assert np.allclose(speed, np.linalg.norm(points @ samples.GRADIENT.T, axis=2))
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "z", "y = 0.25")
    assert matplotlib.image.imread(tmp_path / "a" / "u.png").std() > 0.1


def test_a_cavity_is_cut_by_default_through_the_middle_of_its_vortex():
    conditions = {2: mf.Velocity((0, 0, 1e-6)), (1, 3, 4, 5, 6): mf.NoSlip()}
    problem = mf.StokesProblem(fd.BoxMesh(4, 4, 4, 2e-6, 2e-6, 2e-6), boundaries=conditions)
    assert mf.solve(problem).plot().axes[0].get_title() == "y = 1e-06"


def test_a_hole_stays_blank_and_streamlines_of_a_rotation_circle_it():
    cube = fd.BoxMesh(3, 3, 1, 3, 3, 1)
    points, cells = cube.coordinates.dat.data_ro, cube.coordinates.cell_node_map().values
    ring = abs(points[cells].mean(axis=1)[:, :2] - 1.5).max(axis=1) > 0.5
    mesh = build_mesh(MeshData(points - 1.5, cells[ring]))
    spin = fd.Constant([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
    conditions = {mf.UNTAGGED: mf.Velocity(fd.dot(spin, fd.SpatialCoordinate(mesh)))}
    figure = mf.solve(mf.StokesProblem(mesh, boundaries=conditions), solver="direct").plot()
    x, y, speed = pixels(figure)
    assert (speed.mask == (np.maximum(abs(x), abs(y)) < 0.5)).all()
    assert len(streamlines(figure)) > 5
    for line in streamlines(figure):
        assert np.ptp(np.linalg.norm(line, axis=1)) < 0.02
        assert abs(line).max(axis=1).min() > 0.49


def test_an_oblique_plane_has_its_true_area():
    # The plane x + 2y = 2 crosses the box along the diagonal of its 2 x 1 base.
    x, y, values = pixels(samples.linear().plot("stress", normal=(1, 2, 0), streamlines=False))
    assert np.ptp(x) * np.ptp(y) * (1 - values.mask.mean()) == approx(3 * 5**0.5, rel=0.01)
    assert np.allclose(values, np.linalg.norm(samples.STRESS))


@pytest.mark.parametrize(("x", "viscosity"), [(0, 5), (0.5, 3), (2, 1)])
def test_a_plane_along_facets_is_filled(x, viscosity):
    flow = samples.rough("hdg")
    *_, values = pixels(flow.plot("viscosity", normal="x", through=(x, 0, 0), streamlines=False))
    assert not values.mask.any() and np.allclose(values, viscosity)


def test_a_fluid_at_rest_is_drawn_without_streamlines():
    problem = mf.StokesProblem(samples.box(), boundaries={(1, 7, mf.UNTAGGED): mf.NoSlip()})
    figure = mf.solve(problem).plot()
    assert not figure.axes[0].collections and not pixels(figure)[2].any()


def test_a_plot_goes_into_given_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert samples.linear().plot("pressure", ax=right, streamlines=False) is figure
    assert (len(left.images), len(right.images)) == (0, 1)


def test_a_notebook_gets_a_picture_and_pyplot_no_second_one():
    figure = samples.linear().plot(streamlines=False)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"field": "speed"}, "use one of 'velocity'"),
        ({"normal": "w"}, "'x', 'y', 'z' or a direction"),
        ({"normal": (0, 0, 0)}, "normal is zero"),
        ({"through": 0.5}, "give a point"),
        ({"normal": "z", "through": (0, 0, 4)}, "misses the mesh"),
        ({"path": "flow.doc"}, "must end in .png"),
        ({"ax": 3}, "Axes"),
        ({"field": "mean_velocity"}, "need evolve"),
        ({"zoom": 0.5}, "zoom is 0.5"),
        ({"limits": (2, 1)}, "the lowest and the highest"),
        ({"limits": 2}, "the lowest and the highest"),
        ({"limits": (0, 1), "log": True}, "give positive ones"),
        ({"log": "yes"}, "True or False"),
        ({"field": "wall_shear", "zoom": 100}, "no wall in it"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        samples.linear().plot(**arguments)


def test_a_tall_duct_is_drawn_on_its_side():
    flow = samples.linear_on(fd.BoxMesh(1, 1, 2, 1, 1, 20), boundary=(1, 2, 3, 4, 5, 6))
    ax = flow.plot(normal="y", streamlines=False).axes[0]
    assert (ax.get_xlabel(), ax.get_xlim()) == ("z", approx((0, 20)))
    assert ax.get_title() == "y = 0.5 (not to scale)"


def test_a_zoom_shows_a_square_round_the_point_and_stays_in_the_mesh():
    figure = samples.linear().plot(normal="y", through=(1.9, 0.25, 1), zoom=3, streamlines=False)
    assert figure.axes[0].images[0].get_extent() == approx([1, 2, 0.5, 1.5])
    x, z, speed = pixels(figure)
    points = np.stack([x, np.full_like(x, 0.25), z], axis=2)
    assert np.allclose(speed, np.linalg.norm(points @ samples.GRADIENT.T, axis=2))


def test_the_colours_follow_the_limits_and_a_logarithm_leaves_no_fluid_blank():
    def image(field, **options):
        return samples.linear().plot(field, streamlines=False, **options).axes[0].images[0]

    linear = image("velocity", limits=(2, 4))
    assert (linear.norm(3), linear.colorbar.extend) == (0.5, "both")
    logarithmic = image("pressure", limits=(0.01, 100), log=True)  # which is negative in places
    assert logarithmic.norm(1) == approx(0.5)
    assert not logarithmic.norm(logarithmic.get_array()).mask.any()
    low, high = image("velocity", limits=(1e3, None)).get_clim()
    assert low == 1e3 < high


def test_a_small_body_is_cut_through_its_centre_and_shown_from_near():
    """A unit cube about (−1, 2, 1), in a box of the side 60."""
    box = fd.BoxMesh(3, 3, 3, 3, 3, 3).coordinates
    points, cells = box.dat.data_ro, box.cell_node_map().values
    fluid = abs(points[cells].mean(axis=1) - 1.5).max(axis=1) > 0.5
    points = np.where(abs(points - 1.5) < 1, points - 1.5 + (-1, 2, 1), 20 * (points - 1.5))
    flow = samples.linear_on(build_mesh(MeshData(points, cells[fluid])), boundary=mf.UNTAGGED)
    figure = flow.plot(normal="z", streamlines=False)
    assert figure.axes[0].get_title() == "z = 1"
    assert pixels(figure)[2].mask.mean() == approx(1 / 36, rel=0.05)
    whole = flow.plot(normal="z", zoom=1, streamlines=False)
    assert whole.axes[0].get_xlim() == approx((-30, 30))
    (triangles,) = flow.plot("wall_shear").axes[0].collections
    assert len(triangles.get_paths()) == 12


def test_a_duct_that_winds_out_of_every_plane_is_shown_whole_on_its_mid_surface():
    mesh = fd.BoxMesh(8, 1, 1, 8, 1, 1)
    x, y, z = mesh.coordinates.dat.data.T
    y += abs(x - 4)
    z += 0.75 * abs(abs(x - 4) - 2)
    figure = samples.linear_on(mesh, boundary=(1, 2, 3, 4, 5, 6)).plot(streamlines=False)
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "y", "mid-surface")
    x, y, speed = pixels(figure)
    assert 40 * (1 - speed.mask.mean()) == approx(8, rel=0.01)
    points = np.stack([x, y, 0.5 + 0.75 * abs(abs(x - 4) - 2)], axis=2)
    assert abs(speed - np.linalg.norm(points @ samples.GRADIENT.T, axis=2)).max() < 1e-9


def test_a_wall_is_shaded_and_gets_a_logarithmic_scale_if_its_values_crowd_at_the_bottom():
    mesh = fd.BoxMesh(8, 1, 1, 8, 1, 1)
    x, y, z = mesh.coordinates.dat.data.T
    for across in (y, z):
        across[:] = (across - 0.5) * 2 ** (-x / 3)  # The shear rises 256 times along the duct.
    sides = {1: mf.Inflow(1), 2: mf.Pressure(0), (3, 4, 5, 6): mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides), solver="direct")
    scales = [flow.plot("wall_shear", log=log).axes[-1].get_yscale() for log in (None, False)]
    assert scales == ["log", "linear"]
    saturated = flow.plot("wall_shear", normal="z", limits=(0, 1e-9))
    colours = saturated.axes[0].collections[0].get_facecolor()[:, :3]
    brightness = colours / matplotlib.colormaps["plasma"](1.0)[:3]
    assert np.ptp(brightness, axis=1).max() < 1e-12 and np.ptp(brightness) > 0.1
