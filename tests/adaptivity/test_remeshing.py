"""What survives remeshing, against the closed forms of the shapes."""

from dataclasses import replace

import firedrake as fd
import gmsh
import mesh_samples
import numpy as np
import pytest
from pytest import approx
from samples import layered_cube, periodic_channel

import mcsflow as mf
from mcsflow.adaptivity.domain import domain_of
from mcsflow.adaptivity.draft import drafted
from mcsflow.adaptivity.gathering import gathered
from mcsflow.adaptivity.recovery import shape_of
from mcsflow.adaptivity.wall_layers import layers_of
from mcsflow.common.quadrature import rule
from mcsflow.meshes import quadratic
from mcsflow.meshes.baffles import cut_open
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.facets import all_facets
from mcsflow.meshes.formats.gmsh_writer import write_gmsh
from mcsflow.meshes.read import read_mesh
from mcsflow.meshes.topology import Topology
from mcsflow.meshing.geometry import write_mesh
from mcsflow.meshing.request import Request


def meshed(folder, draw, size, curved=False, per_circle=24, **layers):
    """Only layers need the mesher's own process, which is slow to start."""
    with mesh_samples.gmsh_session(MeshSizeMax=size, MeshSizeFromCurvature=per_circle):
        draw(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(folder / "part.brep"))
        for dimension, tag in gmsh.model.getEntities(2) + gmsh.model.getEntities(3):
            gmsh.model.addPhysicalGroup(dimension, [tag], tag)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2 if curved else 1)
        gmsh.write(str(folder / "part.msh"))
    if layers:
        request = Request(size, curved=curved, per_circle=per_circle, **layers)
        write_mesh(folder / "part.brep", request, folder / "part.msh")
    return read_mesh(folder / "part.msh", curved=curved)[0]


def remeshed(data, *factors, curved=False):
    """Each factor is the number of cells that a cell is to become, or a function of its centre."""
    domain = domain_of(data, np.zeros(len(data.cells), bool), curved)
    for factor in factors:
        centres = domain.draft.corners.mean(axis=1)
        children = factor(centres) if callable(factor) else np.full(len(centres), float(factor))
        domain, warnings = domain.remeshed(children)
        assert warnings == []
    return domain.data


def volume(data):
    nodes = quadratic.with_midpoints(data.points[data.cells])
    nodes[:, 4:] += 0 if data.bulges is None else data.bulges
    points, weights = rule(4, 5)
    return abs(quadratic.determinants(nodes, points) @ weights).sum() / 6


def cube(n=4):
    return gathered(Topology(layered_cube(n, fd.COMM_SELF)))


def facets_at(data, height):
    facets = np.unique(all_facets(data.cells), axis=0)
    return facets[(data.points[facets, 2] == height).all(axis=1)]


def pipe(occ):
    occ.addCylinder(0, 0, 0, 0, 0, 2, 0.5)


def test_tags_names_and_interfaces_survive_refining_at_one_end_and_coarsening_at_the_other():
    old = cube(8)
    # The tag 8 shares its facets with others, and the surface 9 divides the oil.
    more = {8: np.vstack([old.surfaces[1], old.surfaces[3]]), 9: facets_at(old, height=0.25)}
    old = replace(old, surfaces=old.surfaces | more)
    new = remeshed(old, lambda centres: np.where(centres[:, 0] < 0.3, 6, 1 / 8))
    assert mesh_samples.areas(new) == approx(dict.fromkeys(range(1, 8), 1) | {8: 2, 9: 1})
    assert mesh_samples.volumes(new) == approx({1: 0.5, 2: 0.5})
    assert new.points[new.cells[new.volumes[1]], 2].max() == approx(0.5)
    assert new.names == old.names
    assert len(new.surfaces[1]) > 2 * len(old.surfaces[1])
    assert len(new.surfaces[2]) < len(old.surfaces[2]) / 2


def test_a_faceted_pipe_becomes_the_round_one_also_if_small_and_far_from_the_origin(tmp_path):
    scale = 1e-5
    old = meshed(tmp_path, pipe, 0.5, per_circle=12)
    new = remeshed(replace(old, points=scale * (old.points + 100)), 8, curved=True)
    wall = new.points[new.surfaces[1]] / scale - 100
    assert np.hypot(wall[..., 0], wall[..., 1]) == approx(0.5, abs=1e-9)
    assert volume(old) < 0.98 * np.pi / 2
    assert volume(new) / scale**3 == approx(np.pi / 2, rel=3e-5)


@pytest.mark.parametrize(("curved", "tolerance"), [(False, 3e-3), (True, 5e-4)])
def test_a_wall_that_is_no_quadric_is_smooth_too(tmp_path, curved, tolerance):
    old = meshed(
        tmp_path, lambda occ: occ.addTorus(0, 0, 0, 1, 0.4, angle=2), 1, curved, per_circle=14
    )
    new = remeshed(old, 4, curved=True)
    assert volume(new) == approx(2 * np.pi * 0.4**2, rel=tolerance)


def test_coarsening_keeps_a_thin_rod(tmp_path):
    def draw(occ):
        occ.cut(
            [(3, occ.addBox(-1, -1, 0, 2, 2, 0.3))], [(3, occ.addCylinder(0, 0, 0, 0, 0, 1, 0.1))]
        )

    old = meshed(tmp_path, draw, 0.15)
    new = remeshed(old, 1 / 8)
    assert len(new.cells) < len(old.cells)
    assert 1.2 - volume(new) == approx(0.003 * np.pi, rel=0.03)


def test_cells_become_small_enough_to_bend_in_a_narrow_gap(tmp_path):
    def draw(occ):
        occ.cut([(3, occ.addBox(-2, -2, 0, 4, 4, 3))], [(3, occ.addSphere(0, 0, 1.05, 1))])

    new = remeshed(meshed(tmp_path, draw, 2, per_circle=14), 2, curved=True)
    assert 48 - volume(new) == approx(4 * np.pi / 3, rel=1e-3)


def test_a_sphere_stays_whole_where_a_misplaced_node_makes_a_kink(tmp_path):
    data = meshed(tmp_path, lambda occ: occ.addSphere(0, 0, 0, 1), 1, True, per_circle=12)
    surface = drafted(data)[0].surface
    middles = surface.points[surface.sides].mean(axis=1)
    nodes = middles + surface.bulges.reshape(-1, 3)
    # The nodes of one triangle's edges slide along the sphere, towards its centre.
    is_own = np.isin(surface.edges, surface.edges[:3])
    nodes[is_own] += 0.6 * (surface.centres[0] - nodes[is_own])
    nodes /= np.linalg.norm(nodes, axis=1, keepdims=True)
    shape = shape_of(replace(surface, bulges=(nodes - middles).reshape(-1, 3, 3)))
    assert set(shape.surface.faces) == set(shape.quadrics) == {1}


def test_a_shallow_crease_between_planes_of_one_tag_stays():
    old = cube()
    x, _, z = old.points.T
    roofed = old.points + np.outer(0.2 * z * abs(x - 0.5), [0, 0, 1])
    assert volume(remeshed(replace(old, points=roofed), 6, curved=True)) == approx(1.05, rel=1e-9)


def test_a_round_border_within_a_plane_stays_round(tmp_path):
    def draw(occ):
        occ.fragment([(3, occ.addBox(-1, -1, 0, 2, 2, 0.5))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])

    old = meshed(tmp_path, draw, 0.5, per_circle=12)
    disc, area = min(mesh_samples.areas(old).items(), key=lambda item: item[1])
    mesh = build_mesh(remeshed(old, 8, curved=True))
    assert area < 0.97 * np.pi / 4
    assert fd.assemble(1 * fd.ds(disc, domain=mesh, degree=4)) == approx(np.pi / 4, rel=3e-3)


def test_wall_layers_keep_their_number_and_their_shape(tmp_path):
    old = meshed(tmp_path, pipe, 0.5, per_circle=16, layers=3, walls=1)
    new = remeshed(old, 4, curved=True)
    radii = np.hypot(*new.points[:, :2].T)
    feet = np.unique(new.surfaces[1])
    edge = np.linalg.norm(np.diff(new.points[new.surfaces[1]], axis=1), axis=2).mean()
    assert len(feet) > 1.8 * len(np.unique(old.surfaces[1]))
    # The mesher's layers are 0.18, 0.23 and 0.3 of the wall's edges high.
    depths = np.sort(0.5 - radii)[: 4 * len(feet)].reshape(4, -1) / edge
    assert np.median(depths, axis=1) == approx([0, 0.18, 0.41, 0.71], rel=0.15, abs=1e-9)
    assert volume(new) == approx(np.pi / 2, rel=1e-4)


def test_a_grid_has_no_layers():
    for mesh in (fd.UnitCubeMesh(4, 4, 4), fd.UnitCubeMesh(4, 4, 10)):
        draft, _, owners = drafted(gathered(Topology(mesh)))
        assert layers_of(draft, owners)[0].walls == []


def with_layers_and_two_volumes(folder):
    data = meshed(folder, pipe, 0.5, per_circle=12, layers=2, walls=1)
    is_low = data.points[data.cells, 2].mean(axis=1) < 1
    return build_mesh(
        replace(data, volumes={1: np.flatnonzero(is_low), 2: np.flatnonzero(~is_low)})
    )


def with_loose_sheet(_):
    data = cube()
    return build_mesh(replace(data, surfaces={1: facets_at(data, height=0.25)[:5]}))


def with_thin_wall(_):
    data = cube()
    is_near = (data.points[data.surfaces[7], 0] <= 0.5).all(axis=1)
    return build_mesh(cut_open(replace(data, surfaces={7: data.surfaces[7][is_near]}), [7]))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda _: periodic_channel(3, 3), "periodic"),
        (lambda _: fd.BoxMesh(4, 4, 6, 1, 1, 0.01), "stretched cells that are in no wall layer"),
        (with_layers_and_two_volumes, "both wall layers and interior surfaces"),
        (with_loose_sheet, "ends within the fluid"),
        (with_thin_wall, "thin wall"),
    ],
)
def test_what_cannot_be_kept_is_refused_before_any_solve(tmp_path, make, cause):
    with pytest.raises(mf.InputError, match=f"Cannot adapt this mesh.*{cause}"):
        mf.adapt(pytest.fail, make(tmp_path), tolerance=0.1)


def test_gmsh_reads_a_written_mesh_with_its_curves(tmp_path):
    data = gathered(Topology(build_mesh(meshed(tmp_path, pipe, 0.5, True, per_circle=12))))
    write_gmsh(tmp_path / "copy.msh", data, scale=0.5)
    with mesh_samples.gmsh_session():
        gmsh.open(str(tmp_path / "copy.msh"))
        sizes = {}
        for dimension, tag in gmsh.model.getEntities():
            kind = gmsh.model.mesh.getElementTypes(dimension, tag)[0]
            points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss4")
            jacobians = gmsh.model.mesh.getJacobians(kind, points, tag)[1]
            sizes[dimension, tag] = (jacobians.reshape(-1, len(weights)) @ weights).sum() / np.pi
    assert sizes == approx({(2, 1): 8, (2, 2): 1, (2, 3): 1, (3, 1): 4}, rel=1e-3)
