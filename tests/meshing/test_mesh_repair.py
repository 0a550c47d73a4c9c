"""The stages that read, mend, cut and close a surface, each by itself."""

import numpy as np
import pytest
import scans
from pytest import approx

import mcsflow as mf
from mcsflow.meshing import openings
from mcsflow.meshing.cutting import cut_off
from mcsflow.meshing.features import smooth_patches, with_creases
from mcsflow.meshing.intersections import crossings
from mcsflow.meshing.job import Job
from mcsflow.meshing.repair import oriented, welded
from mcsflow.meshing.request import Request
from mcsflow.meshing.surface_files import read_surface
from mcsflow.meshing.triangulation import Triangulation

DISC = 24 * np.sin(2 * np.pi / 48)  # the area of the tubes' polygon of 48 sides
UP = np.array([0.0, 0, 1])


def surface_of(*parts):
    points = np.concatenate(parts).reshape(-1, 3)
    triangles = np.arange(len(points)).reshape(-1, 3)
    return oriented(welded(Triangulation(points, triangles, np.zeros(len(triangles), int))))


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path / "tube.stl", Request(0.3), tmp_path)


@pytest.mark.parametrize("ending", scans.WRITERS)
@pytest.mark.parametrize("damage", ["flipped", "repeated"])
def test_flipped_and_repeated_triangles_are_mended_in_each_format(tmp_path, ending, damage):
    path = scans.write_damaged(tmp_path / f"tube{ending}", scans.tube(closed=True), damage, 1)
    surface = oriented(welded(read_surface(path)))
    assert surface.volume == approx(4 * DISC, rel=1e-5)
    assert openings.rims(surface) == []


@pytest.mark.parametrize("ending", [".stl", ".vtp"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, ending):
    path = scans.write(tmp_path / f"tube{ending}", scans.tube())
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(mf.InputError, match="Check that the file is whole"):
        read_surface(path)


def test_a_piece_within_another_is_a_body_and_one_beside_it_is_fluid():
    outer = scans.tube(closed=True)
    surface = surface_of(outer[:, ::-1], outer / 2 + [0, 0, 1], outer + [5, 0, 0])
    assert surface.volume == approx(4 * DISC * (1 - 1 / 8 + 1))


def test_a_fin_and_a_stray_fragment_are_refused_with_their_place():
    corners = scans.tube()
    fin = np.array([[*corners[48, :2], (5, 5, 5)]])
    with pytest.raises(mf.InputError, match=r"more than two triangles: 1 in all.* at \(0\.99"):
        surface_of(corners, fin)
    with pytest.raises(mf.InputError, match=r"2 open pieces.* at \(10, 10, 10\)"):
        openings.check_pieces(surface_of(corners, [9 + 3 * np.eye(3)]))


@pytest.mark.parametrize("seed", range(3))
def test_holes_are_closed_and_ragged_ends_are_trimmed_flat(tmp_path, job, seed):
    path = scans.write_damaged(tmp_path / "tube.stl", scans.tube(), "holes", seed)
    surface = openings.without_holes(oriented(welded(read_surface(path))), job)
    rims = openings.rims(openings.flattened(surface, job))
    assert [rim.area for rim in rims] == approx([DISC, DISC], rel=0.002)
    assert max(abs(rim.heights).max() for rim in rims) < 1e-12
    assert "holes in its wall are closed" in job.reported("warning")[0]


def test_a_branch_that_is_thinner_than_a_cell_is_no_hole(job):
    surface = openings.without_holes(surface_of(scans.tube(radii=(1, 0.05, 0.05))), job)
    assert [rim.radius for rim in openings.rims(surface)] == approx([1, 0.05], rel=0.01)


def test_a_cut_takes_only_the_vessel_round_its_point():
    wide, thin = scans.tube(closed=True), scans.tube(radii=(0.1, 0.1), closed=True) + [1.2, 0, 0]
    point = np.array([0.0, 0, 3])
    (rim,) = openings.rims(cut := cut_off(surface_of(thin, wide), point, UP + [0.5, 0, 0], point))
    assert rim.area == approx(DISC * np.hypot(1, 0.5), rel=1e-3)
    assert cut.corners[..., 2].max() == 4
    with pytest.raises(mf.InputError, match="misses the surface"):
        cut_off(surface_of(wide), 5 * UP, UP, 5 * UP)


def test_a_sliver_that_stands_up_makes_no_face():
    surface = surface_of(scans.tube(closed=True))
    sliver = surface.split(np.array([3 * 700]), np.array([0.01]))[0]
    sliver.points[-1, :2] *= 1.01
    assert len(with_creases(surface, 40).creases) == 2 * 48
    assert len(with_creases(sliver, 40).creases) == 2 * 48
    assert smooth_patches(with_creases(sliver, 40)).max() == 2


def test_crossing_triangles_are_found_where_two_tubes_meet_and_nowhere_else():
    first = scans.tube(closed=True)
    assert len(crossings(surface_of(first))) == 0
    both = surface_of(first, first + [1.5, 0.01, 0.03])
    centres = both.centres[crossings(both)]
    assert len(centres) > 60
    assert abs(centres[..., 0] - 0.75).max() < 0.45
