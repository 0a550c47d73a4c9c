"""The picture of a mesh's boundaries."""

import firedrake as fd

from mcsflow.meshes.surfaces import surfaces_of
from mcsflow.output.boundaries import boundary_figure


def test_each_view_labels_the_sides_that_it_shows():
    figure = boundary_figure(surfaces_of(fd.UnitCubeMesh(2, 2, 2)), {"in$": 1})
    seen = {ax.get_title(): {t.get_text() for t in ax.texts} - {*"xyz"} for ax in figure.axes}
    assert seen["from +x +y +z"] == {"2", "4", "6"}
    assert seen["from −x +y −z"] == {r"1 in\$", "4", "5"}
    assert seen["from +x +y +z, near side removed"] == {r"1 in\$", "3", "5"}
    assert len({tuple(key.get_facecolor()) for key in figure.legends[0].legend_handles}) == 6
