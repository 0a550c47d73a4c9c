"""Periodic meshes from Gmsh and Netgen, and the permeability of a periodic cell."""

import itertools
import logging

import firedrake as fd
import mesh_samples as samples
import numpy as np
import pytest
import sphere_array
from mesh_samples import assert_refused, lines
from pytest import approx

import mcsflow as mf
from mcsflow.common.parallel import on_root
from mcsflow.meshes.read import read_mesh

HEXAHEDRON = [
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
]


def slab(counts, matrix=None, kind=2, axes=(0, 1)):
    """Netgen's hexahedra in the image of the unit cube, numbered at random and identified."""
    shape = np.add(counts, 1)
    number = 1 + np.random.default_rng(0).permutation(shape.prod()).reshape(shape)
    points = np.argwhere(number)[number.ravel().argsort()] / counts
    origins = np.array(list(itertools.product(*map(range, counts))))
    cells = number[*(origins[:, None] + HEXAHEDRON).transpose(2, 0, 1)]
    pairs = np.vstack([np.moveaxis(number, a, -1)[..., [0, -1]].reshape(-1, 2) for a in axes])
    points = points if matrix is None else matrix(points)
    return (
        f"mesh3d\nvolumeelements\n{len(cells)}\n{lines(1, 8, cells)}"
        f"points\n{len(points)}\n{lines(points)}identifications\n{len(pairs)}\n{lines(pairs, 1)}"
        f"identificationtypes\n1\n{kind}\nendmesh\n"
    )


@pytest.mark.parametrize("version, binary", [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_gmshs_periodic_sides_are_joined_only_on_request(tmp_path, version, binary):
    path = tmp_path / "cell.msh"
    save_all = version < 4  # That version leaves out the sides that are in no physical group.
    sphere_array.write_cell(path, 0.3, 0.3, MshFileVersion=version, Binary=binary, SaveAll=save_all)
    assert len(read_mesh(path, split=40)[0].surfaces) == 7
    data, _ = read_mesh(path, split=40, periodic=True)
    assert len(data.surfaces) == 1
    assert len(data.points) - len(set(data.vertices)) == (data.points > 1 - 1e-9).any(axis=1).sum()


@pytest.mark.filterwarnings("ignore:.*hexahedra")
@pytest.mark.parallel([1, 2])
def test_a_tilted_slit_has_the_permeability_of_poiseuille_flow(tmp_path, caplog):
    comm, gap = fd.COMM_WORLD, 1.5
    turn = np.array([[0.6, 0, 0.8], [0, 1, 0], [-0.8, 0, 0.6]])
    skew = np.array([[0.6, 0.1, 0], [0, 0.5, 0], [0, 0, gap]])
    path = comm.bcast(tmp_path / "slit.vol")
    on_root(comm, lambda: path.write_text(slab((3, 3, 10), lambda x: x @ (turn @ skew).T)))
    mesh = mf.load_mesh(path, periodic=True)
    assert fd.assemble(fd.Constant(1) * fd.ds(mesh)) == approx(2 * 0.6 * 0.5)
    with caplog.at_level(logging.INFO, "mcsflow"):
        tensor = mf.permeability(mesh)
    assert comm.rank or caplog.messages.count("set-up") == 1
    assert turn.T @ tensor @ turn * 12 / gap**2 == approx(np.diag([1, 1, 0]), abs=0.03)
    assert tensor == approx(tensor.T, abs=1e-8)
    assert tensor @ turn[:, 2] == approx([0, 0, 0], abs=1e-8)


def test_an_array_of_spheres_has_zick_and_homsys_drag():
    row = sphere_array.drag(0.125, 0.1)
    assert row["drag"] == approx(4.292, rel=0.02)
    assert row["asymmetry"] < 1e-7 and row["anisotropy"] < 2e-3


def test_sides_that_cannot_be_joined_are_refused(tmp_path):
    def sector(x):
        return np.column_stack([(1 + x[:, 1]) * f(x[:, 0]) for f in (np.cos, np.sin)] + [x[:, 2]])

    path = tmp_path / "slab.vol"
    assert_refused(path, "three cells", slab((2, 3, 1)), periodic=True)
    assert_refused(path, "three cells", slab((1, 3, 1)), periodic=True)
    assert_refused(path, "not turned", slab((4, 3, 1), sector, axes=[0]), periodic=True)
    assert_refused(path, "identifies no nodes", slab((3, 3, 1), kind=3), periodic=True)


def test_sides_with_the_same_nodes_but_other_facets_are_refused(tmp_path):
    points = np.array(list(itertools.product(range(4), (0, 1), (0, 1))))
    turns = np.array([np.cumsum([0, *steps]) for steps in itertools.permutations((1, 2, 4))])
    mirrored = turns ^ 1
    cells = np.vstack([turns, turns + 4, mirrored + 8])
    pairs = "".join(f"{i} {i + 12}\n" for i in range(1, 5))
    text = samples.gmsh22(points, cells, 1) + f"$Periodic\n1\n2 2 1\n4\n{pairs}$EndPeriodic\n"
    assert_refused(tmp_path / "bar.msh", "different facets", text, periodic=True)


def test_permeability_needs_periods_and_walls():
    with pytest.raises(mf.InputError, match="periodic=True"):
        mf.permeability(fd.UnitCubeMesh(1, 1, 1))
    with pytest.raises(mf.InputError, match="no walls"):
        mf.permeability(fd.PeriodicUnitCubeMesh(3, 3, 3))
