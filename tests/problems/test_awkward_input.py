"""Input that is valid though unusual gives the right flow, and no other gives a wrong one."""

import cases
import firedrake as fd
import numpy as np
import pytest
from samples import SIDES, assert_same_flow, distorted_cube, fingerprint, layered_cube, norm

import mcsflow as mf
from mcsflow.backend.compiled import Record
from mcsflow.backend.installation import check_scalars
from mcsflow.discretisation import kernels

CHANNEL = {1: mf.Pressure(12), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}


def test_coordinates_in_any_linear_space_give_the_same_flow(tmp_path):
    cube = distorted_cube()
    broken = fd.Function(fd.VectorFunctionSpace(cube, "DG", 1)).interpolate(cube.coordinates)
    flow, expected = (
        mf.solve(mf.StokesProblem(m, 1, None, CHANNEL)) for m in (fd.Mesh(broken), cube)
    )
    assert fingerprint(flow) == pytest.approx(fingerprint(expected), abs=1e-6)
    flow.save(tmp_path / "flow.h5")
    for other in (flow, mf.load_flow(tmp_path / "flow.h5")):
        assert other.at((1, 0.3, 0.4)) == pytest.approx(expected.at((1, 0.3, 0.4)), abs=1e-6)
    assert "Total volume  1\n" in mf.mesh_info(flow.mesh)


def test_cells_that_do_not_meet_are_refused():
    cube = distorted_cube()
    torn = fd.Function(fd.VectorFunctionSpace(cube, "DG", 1)).interpolate(cube.coordinates)
    torn.dat.data[0] += 0.01
    with pytest.raises(mf.InputError, match="does not fit its neighbour"):
        mf.StokesProblem(fd.Mesh(torn), 1, None, CHANNEL)


@pytest.mark.parallel([1, 2])
def test_an_earlier_flow_answers_for_the_mesh_as_it_was(tmp_path):
    mesh, point = distorted_cube(), (0.4, 0.5, 0.6)
    shear = mf.Velocity((fd.SpatialCoordinate(mesh)[2], 0, 0))
    flow = mf.solve(mf.StokesProblem(mesh, boundaries={SIDES: shear}))
    mesh.coordinates.dat.data[:] *= (2, 3, 5)
    path = mesh.comm.bcast(tmp_path / "flow.h5")
    flow.save(path)
    for earlier in (flow, mf.load_flow(path)):
        assert earlier.at(point) == pytest.approx([0.6, 0, 0], abs=1e-7)
        assert earlier.at(point, "stress")[0, 2] == pytest.approx(1)
        assert earlier.at(point, "vorticity") == pytest.approx([0, 1, 0], abs=1e-7)
    with pytest.raises(mf.InputError, match="has moved"):
        mf.parts.error_norms(flow, shear.value)


def test_a_meshs_own_vertices_are_inside_it_far_from_the_origin():
    mesh = cases.tilted(fd.UnitCubeMesh(5, 3, 5))
    mesh.coordinates.dat.data[:] += 5e6
    flow = mf.solve(mf.StokesProblem(mesh, boundaries={SIDES: mf.Velocity((1, 2, 3))}))
    points = mesh.coordinates.dat.data_ro
    assert abs(flow.at(points) - [1, 2, 3]).max() < 1e-6
    with pytest.raises(mf.InputError, match="outside"):
        flow.at(points[points[:, 0].argmax()] + [1e-5, 0, 0])


def jet_against(mesh, rate, as_function=False):
    _, y, z = fd.SpatialCoordinate(mesh)
    jet = fd.conditional((y - 0.5) ** 2 + (z - 0.5) ** 2 < 0.09, 1 / (0.09 * np.pi), 0)
    if as_function:
        jet = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
            36 * y * (1 - y) * z * (1 - z)
        )
    sides = {1: mf.Velocity((jet, 0, 0)), 2: mf.Inflow(-rate), cases.WALLS: mf.NoSlip()}
    return mf.StokesProblem(mesh, boundaries=sides)


@pytest.mark.parametrize(("rate", "as_function"), [(1.2, False), (0.92, False), (1.2, True)])
def test_an_imbalance_of_given_fluxes_is_refused(rate, as_function):
    with pytest.raises(mf.InputError, match="closed"):
        mf.solve(jet_against(fd.BoxMesh(2, 8, 8, 1 / 4, 1, 1), rate, as_function))


def test_a_notable_correction_of_the_fluxes_is_reported():
    with pytest.warns(UserWarning, match="0.98615.* flows in and 1 flows out"):
        flow = mf.solve(jet_against(fd.BoxMesh(2, 12, 12, 1 / 6, 1, 1), 1, as_function=True))
    assert flow.flux(1) == pytest.approx(-1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_wall_may_slide_along_a_curved_surface_but_not_leak():
    mesh = fd.UnitBallMesh(2)
    mesh.coordinates.dat.data[:, 1:] *= 0.6
    x = fd.SpatialCoordinate(mesh)
    normal, pull = fd.as_vector([x[0], x[1] / 0.36, x[2] / 0.36]), fd.as_vector([x[0], 0, 0])
    slide = pull - fd.dot(pull, normal) * normal / normal**2
    flow = mf.solve(mf.StokesProblem(mesh, boundaries={1: mf.Velocity(slide)}))
    assert abs(flow.flux(1)) < 1e-14 and norm(fd.div(flow.velocity)) < 1e-12
    assert fd.assemble((flow.velocity - slide) ** 2 * fd.ds) < 0.02 * fd.assemble(slide**2 * fd.ds)
    with pytest.raises(mf.InputError, match="closed"):
        mf.solve(mf.StokesProblem(mesh, boundaries={1: mf.Velocity(slide + 0.1 * x)}))


def test_a_finite_profile_may_have_an_infinite_derivative():
    mesh = fd.UnitCubeMesh(4, 4, 4)
    x, y, z = fd.SpatialCoordinate(mesh)
    dome = fd.sqrt(fd.max_value(0, 1 - ((y - 0.5) ** 2 + (z - 0.5) ** 2) / 0.16))
    sides = {1: mf.Velocity((dome, 0, 0)), 2: mf.Pressure(), cases.WALLS: mf.NoSlip()}
    assert mf.solve(mf.StokesProblem(mesh, boundaries=sides)).flux(2) == pytest.approx(0.335, 0.02)

    # On z = 0 the root vanishes, but leaves the derivative of a rigid rotation undefined.
    spin = fd.as_vector([-y, x, 0])
    sides = {5: mf.Velocity((1 + z**0.5) * spin), (1, 2, 3, 4, 6): mf.Velocity(spin)}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=sides))
    assert norm(flow.vorticity - fd.Constant((0, 0, 2))) < 1e-6


def test_data_may_be_stored_at_quadrature_points():
    mesh = distorted_cube()
    x = fd.SpatialCoordinate(mesh)
    scalar = fd.Function(fd.FunctionSpace(mesh, "Quadrature", 3)).interpolate(1 + x[2])
    vector = fd.Function(fd.VectorFunctionSpace(mesh, "Quadrature", 3)).interpolate(x[1] * x)
    stored = mf.StokesProblem(mesh, 2 * scalar, vector, CHANNEL, drag=scalar)
    plain = mf.StokesProblem(mesh, 2 + 2 * x[2], x[1] * x, CHANNEL, drag=1 + x[2])
    assert_same_flow(mf.solve(stored), mf.solve(plain), 1e-9)
    with pytest.raises(mf.InputError, match="project them"):
        mf.StokesProblem(mesh, boundaries={SIDES: mf.Velocity(vector)})


def test_a_function_in_the_real_space_is_a_number():
    mesh = distorted_cube(2)
    R = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.5)
    sides = {
        1: mf.Inflow(2 * R),
        2: mf.Pressure(R),
        3: mf.Slip(R),
        (4, 5, 6): mf.Velocity((0, 0, 0)),
    }
    solver = mf.StokesSolver(mf.StokesProblem(mesh, R**2, None, sides), "hdg", alpha=5 * R)
    assert solver.solve().flux(2) == pytest.approx(3)
    R.assign(2)
    flow = solver.solve()
    assert flow.flux(2) == pytest.approx(4) and flow.at((0.5, 0.5, 0.5), "viscosity") == 4


@pytest.mark.parallel([1, 2])
def test_names_outlive_new_labels_and_submeshes():
    mesh = layered_cube()
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    sides = {"inlet": mf.Inflow(1), "outlet": mf.Pressure(), cases.WALLS: mf.NoSlip()}
    marked = fd.RelabeledMesh(mesh, [marks], [77])
    for other in (marked, fd.Submesh(marked, 3, 77)):
        flow = mf.solve(mf.StokesProblem(other, {"oil": 2, "water": 1}, None, sides))
        assert flow.flux("outlet") == pytest.approx(1)


@pytest.mark.parametrize("kind", [np.complex128, np.float32])
def test_other_scalars_than_doubles_are_refused(kind):
    with pytest.raises(mf.InputError, match="complex128|single-precision"):
        check_scalars(kind)


def test_c_takes_only_arrays_of_the_declared_types():
    library, x = kernels.library(fd.COMM_WORLD, "transfer"), np.zeros((3, 6))
    corners = np.zeros(3, np.int32)
    for facets, u in [
        (Record(0, x, corners, corners, x), x.astype(np.float32)),
        (Record(0, x, corners.astype(np.int64), corners, x), x),
        (Record(0.0, x, corners, corners, x), x),
    ]:
        with pytest.raises(TypeError, match="where it was given"):
            library.call("prolong", facets, u, x)
