"""Second-order cells, from files and from geometries."""

import firedrake as fd
import gmsh
import mesh_samples
import meshio
import numpy as np
import pytest
import sphere_array
from samples import SIDES, bent_cube

import mcsflow as mf
from mcsflow.cli import main
from mcsflow.common.parallel import on_root


def write_ball(path, order=2):
    with mesh_samples.gmsh_session():
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 4, "skin")
        gmsh.model.addPhysicalGroup(3, [1], 1)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.45)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.45)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))


def volume(mesh):
    return fd.assemble(1 * fd.dx(mesh, degree=4))


@pytest.mark.parametrize("ending", ["msh", "inp", "vtk", "vtu", "xdmf", "med"])
def test_each_format_keeps_its_curves_whatever_its_order_of_nodes(tmp_path, ending):
    path = tmp_path / f"ball.{ending}"
    if ending in ("vtu", "xdmf"):
        write_ball(tmp_path / "ball.msh")
        ball = meshio.read(tmp_path / "ball.msh")
        meshio.write_points_cells(path, ball.points, {"tetra10": ball.cells_dict["tetra10"]})
    else:
        write_ball(path)
    assert volume(mf.load_mesh(path, curved=True, scale=2)) == pytest.approx(
        32 / 3 * np.pi, rel=1e-3
    )


@pytest.mark.parallel([1, 2])
def test_tags_and_periods_are_kept_on_any_ranks(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    on_root(fd.COMM_WORLD, lambda: write_ball(folder / "ball.msh"))
    mesh = mf.load_mesh(folder / "ball.msh", curved=True)
    assert fd.assemble(1 * fd.ds(4, domain=mesh, degree=4)) == pytest.approx(4 * np.pi, rel=1e-3)
    assert "skin" in mf.mesh_info(mesh)
    radius = (3 * 0.125 / (4 * np.pi)) ** (1 / 3)
    on_root(
        fd.COMM_WORLD,
        lambda: sphere_array.write_cell(folder / "cell.msh", radius, 0.2, ElementOrder=2),
    )
    cell = mf.load_mesh(folder / "cell.msh", periodic=True, curved=True)
    assert volume(cell) == pytest.approx(0.875, rel=2e-4)
    drag = 1 / (6 * np.pi * radius * mf.permeability(cell, "hdg", order=2)[0, 0])
    assert drag == pytest.approx(sphere_array.DRAG[0.125], rel=0.01)


def test_a_geometry_is_meshed_with_curves_and_solved_from_the_command_line(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with mesh_samples.gmsh_session():
        gmsh.model.occ.addCylinder(0, 0, 0, 0.3, 0, 0, 0.5)
        gmsh.model.occ.synchronize()
        gmsh.write("pipe.brep")
    assert main(["mesh", "pipe.brep", "--size", "0.3", "--curved", "-o", "pipe.msh"]) == 0
    assert volume(mf.mesh_geometry("pipe.brep", 0.3, curved=True)) == pytest.approx(
        0.075 * np.pi, rel=1e-4
    )
    line = "solve pipe.msh --curved --no-slip 1 --pressure 2=0 3=0.3 -o flow.h5"
    assert main(line.split()) == 2 and "--order 2" in capsys.readouterr().err
    assert main([*line.split(), "--order", "2"]) == 0 and "of order 2" in capsys.readouterr().out
    assert mf.load_flow("flow.h5").flux(2) == pytest.approx(np.pi / 128, rel=1e-3)


def test_what_is_not_soundly_curved_is_refused_with_its_place(tmp_path):
    for order, nodes in ((1, 4), (3, 20)):
        write_ball(tmp_path / "ball.msh", order)
        with pytest.raises(mf.InputError, match=f"tetrahedra of 10 nodes.* with {nodes}"):
            mf.load_mesh(tmp_path / "ball.msh", curved=True)
    write_ball(tmp_path / "ball.msh")
    ball = meshio.read(tmp_path / "ball.msh")
    cells = ball.cells_dict["tetra10"]
    ball.points[cells[0, 4]] = ball.points[cells[0, 2]]
    meshio.write_points_cells(tmp_path / "ball.vtu", ball.points, {"tetra10": cells})
    with pytest.raises(mf.InputError, match=r"inverted curved cells: .* the first at \("):
        mf.load_mesh(tmp_path / "ball.vtu", curved=True)
    mesh = bent_cube(1, 0.0)
    mesh.coordinates.dat.data[mesh.coordinates.cell_node_map().values[0, 1]] += 0.9
    with pytest.raises(mf.InputError, match="curved cell near .* is inverted"):
        mf.StokesProblem(mesh, boundaries={SIDES: mf.NoSlip()})
