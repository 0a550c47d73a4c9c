"""Order 2, on straight and on curved cells."""

import cases
import curved_cases
import firedrake as fd
import fluids
import numpy as np
import pytest
from samples import (
    SIDES,
    assert_same_flow,
    bent_cube,
    both_methods,
    distorted_cube,
    every_condition,
    fingerprint,
    norm,
    quadratic_flow,
    random_cells,
)

import mcsflow as mf
from mcsflow.backend.internals import slate_cell_matrices
from mcsflow.discretisation import mcs
from mcsflow.discretisation.forms import kappa
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.positive_fields import uniform_field
from mcsflow.discretisation.second_order import SecondOrder
from mcsflow.meshes.topology import Topology


def cell_spectra(dofs):
    term = dofs.unit_operator
    matrices = term.columns(slice(None))
    assert term.is_mirrored  # which saves 7 kB a cell
    scale = np.einsum("cii->ci", matrices) ** -0.5
    return np.linalg.eigvalsh(matrices * scale[:, :, None] * scale[:, None, :])


@both_methods
def test_a_cell_has_exactly_the_rigid_motions_as_its_kernel(method):
    """That holds for HDG from the penalty 10 on."""
    dofs = SecondOrder(Topology(random_cells()), Method.chosen(method, 10, 2), 0.0)
    spectra = cell_spectra(dofs)
    assert abs(spectra[:, :6]).max() < 1e-12 and spectra[:, 6].min() > 1e-9


def test_a_strongly_curved_cell_of_mcs_resists_all_but_six_motions():
    cube = fd.UnitCubeMesh(3, 3, 3)
    nodes = fd.Function(fd.VectorFunctionSpace(cube, "CG", 2)).interpolate(cube.coordinates)
    nodes.dat.data[:] += np.random.default_rng(0).uniform(-1, 1, nodes.dat.data.shape) / 60
    dofs = SecondOrder(Topology(fd.Mesh(nodes)), Method.chosen("mcs", None, 2), 0.0)
    spectra = cell_spectra(dofs)
    assert abs(spectra[:, :3]).max() < 1e-12 and spectra[:, 6].min() > 1e-4


def test_mcs_has_the_matrix_of_the_gls_element_with_a_multiplier_for_symmetry():
    mesh = distorted_cube(1)
    spaces, n = mf.parts.Spaces(mesh, 2), fd.FacetNormal(mesh)
    gls = fd.FunctionSpace(mesh, fd.BrokenElement(fd.FiniteElement("GLS", mesh.ufl_cell(), 2)))
    sigma, tau = fd.TrialFunction(gls), fd.TestFunction(gls)
    (u, u_hat), omega = fd.TrialFunctions(spaces.kinematic), fd.TrialFunction(spaces.vorticity)
    edge = fd.dot(tau * n, spaces.tangents * u_hat - u + fd.dot(u, n) * n)
    M, K, B, trace = (
        slate_cell_matrices(fd.Tensor(form), mesh)
        for form in (
            fd.inner(sigma, tau) * fd.dx,
            fd.inner(kappa(omega), tau) * fd.dx,
            fd.inner(fd.grad(u), tau) * fd.dx
            + edge("+") * fd.dS(degree=4)
            + edge * fd.ds(degree=4),
            fd.div(u) * fd.div(fd.TestFunctions(spaces.kinematic)[0]) / 3 * fd.dx,
        )
    )
    saddle = np.block([[M, K], [K.mT, np.zeros((6, 12, 12))]])
    expected = B.mT @ np.linalg.inv(saddle)[:, :56, :56] @ B + trace
    found = slate_cell_matrices(mcs.a_block(spaces, uniform_field(spaces, 6).expression), mesh)
    assert abs(found - expected).max() < 1e-11 * abs(expected).max()


@both_methods
def test_a_quadratic_flow_is_exact_with_all_that_it_tells(method):
    mesh = distorted_cube(2)
    u, p, stress = quadratic_flow(mesh, 0.7)
    total = stress - p * fd.Identity(3)
    sides = {1: mf.Traction(total * fd.FacetNormal(mesh)), SIDES[1:]: mf.Velocity(u)}
    flow = mf.solve(mf.StokesProblem(mesh, 0.7, -fd.div(total), sides), method, order=2, rtol=1e-11)
    gaps = flow.velocity - u, flow.pressure - p, flow.stress - stress, flow.vorticity - fd.curl(u)
    assert max(map(norm, gaps)) < 1e-8 and flow.error_estimate < 1e-8
    assert flow.dissipation == pytest.approx(norm(stress) ** 2 / 1.4)
    traction, x = -total * fd.FacetNormal(mesh), fd.SpatialCoordinate(mesh)
    for found, density in ((flow.force(4), traction), (flow.torque(4), fd.cross(x, traction))):
        assert found == pytest.approx([fd.assemble(part * fd.ds(4)) for part in density], abs=1e-8)
    assert flow.mean_pressure(4) == pytest.approx(fd.assemble(p * fd.ds(4)), abs=1e-9)
    shear = [fd.assemble(part * fd.ds(4)) for part in flow.wall_shear]
    assert shear == pytest.approx(flow.force(4) * [1, 0, 1], abs=1e-8)
    assert flow.at((0.3, 0.4, 0.9)) == pytest.approx([part((0.3, 0.4, 0.9)) for part in u])


@both_methods
def test_the_papers_example_converges_at_third_order_with_both_guarantees(method):
    flows = [mf.solve(mf.paper.problem(mf.paper.mesh(i)), method, order=2) for i in (1, 2)]
    coarse, fine = map(mf.paper.errors, flows)
    assert coarse["velocity"] / fine["velocity"] > 5.8 and fine["velocity"] < 4e-6
    assert all(coarse[n] / fine[n] > 2.9 for n in fine if n not in ("velocity", "divergence"))
    assert fine["divergence"] < 1e-14
    assert flows[1].report.iterations <= {"mcs": 23, "hdg": 28}[method]  # measured: 20 and 24
    thin = mf.solve(mf.paper.problem(flows[0].mesh, 1e-8), method, order=2)
    assert norm(thin.velocity - flows[0].velocity) < 1e-2 * coarse["velocity"]
    truth = cases.energy_error(flows[1], mf.paper.exact(flows[1].mesh)[0])
    assert 0.5 < flows[1].error_estimate / truth < 2


def test_a_smoothly_varying_viscosity_keeps_the_third_order():
    coarse, fine = (curved_cases.varying_viscosity(level, "mcs") for level in (1, 2))
    assert coarse["velocity"] / fine["velocity"] > 6 and coarse["pressure"] / fine["pressure"] > 3.3


@both_methods
def test_curved_pipes_and_spheres_have_their_rates_and_forces(method):
    pipe, ball = curved_cases.poiseuille(0.25, method), curved_cases.spheres(0.2, method)
    assert (
        max(abs(pipe["rate"]), abs(pipe["shear"]), abs(ball["drag"]), abs(ball["torque"])) < 0.007
    )


def test_slip_on_a_curved_cylinder_converges_at_second_order_or_better():
    coarse, fine = (curved_cases.slip(size, "mcs")["error"] for size in (0.3, 0.15))
    assert coarse / fine > 4 and fine < 1e-3


def test_on_curved_cells_both_guarantees_hold_and_forces_balance():
    mesh = bent_cube()
    x, y, z = fd.SpatialCoordinate(mesh)
    sides = {6: mf.Velocity((1, 0, 0)), 1: mf.Traction(), (2, 3, 4, 5): mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, 1, (0, 0, -2), sides), order=2)
    assert norm(fd.div(flow.velocity)) < 1e-12
    assert flow.force(SIDES) == pytest.approx([0, 0, -2 * fd.assemble(1 * fd.dx(mesh))], abs=1e-7)
    still = mf.StokesProblem(mesh, 1e-4, fd.grad(x * y + z), {SIDES: mf.NoSlip()})
    flow = mf.solve(still, order=2)
    assert norm(flow.velocity) < 1e-10 and abs(fd.assemble(flow.pressure * fd.dx)) < 1e-12
    with pytest.raises(mf.InputError, match="curved cells.*order=2"):
        mf.solve(still)


def test_inflow_has_the_profile_of_a_round_pipe():
    mesh = cases.pipe_mesh(0.25, 1, curved=True)
    ends = {"inlet": mf.Inflow(np.pi / 128), "outlet": mf.Resistance(3), "wall": mf.NoSlip()}
    flow = mf.solve(mf.StokesProblem(mesh, boundaries=ends), order=2)
    assert flow.flux("outlet") == pytest.approx(np.pi / 128, rel=1e-12)
    assert flow.mean_pressure("inlet") == pytest.approx(1 + 3 * np.pi / 128, rel=0.01)
    assert flow.at((0.01, 0.2, 0.3))[0] == pytest.approx(0.03, rel=0.01)


@pytest.mark.parallel([1, 2])
def test_every_condition_and_term_gives_one_flow_for_all_solvers_and_ranks():
    def problem(mesh):
        plain = every_condition(mesh)
        return mf.StokesProblem(
            mesh,
            plain.viscosity,
            plain.force,
            {**plain.boundaries, 3: mf.Slip(0.3)},
            drag=5,
            extra=lambda u, v: fd.dot(fd.cross(fd.Constant((0, 0, 4)), u), v) * fd.dx,
        )

    ours = problem(distorted_cube(2))
    direct = mf.solve(ours, "hdg", order=2, solver="direct")
    for options in (
        {},
        {"velocity_coarse_space": "paper"},
        {"velocity_smoother_backend": "pcpatch"},
    ):
        assert_same_flow(mf.solve(ours, "hdg", order=2, solver_parameters=options), direct, 1e-7)
    alone = mf.solve(problem(distorted_cube(2, comm=fd.COMM_SELF)), "hdg", order=2)
    assert fingerprint(direct) == pytest.approx(fingerprint(alone), abs=1e-6)


def test_drag_converges_at_third_order():
    errors = []
    for cells in (4, 8):
        problem, u, _ = cases.brinkman_channel(cells, 30)
        errors.append(fluids.relative_error(mf.solve(problem, "hdg", order=2).velocity, u))
    assert errors[0] / errors[1] > 6.5


def test_a_free_motion_is_left_out_and_a_load_that_drives_it_refused():
    mesh = bent_cube()
    pull = fd.Constant(np.diag([2.0, -2, 0])) * fd.FacetNormal(mesh)
    flow = mf.solve(mf.StokesProblem(mesh, boundaries={SIDES: mf.Traction(pull)}), order=2)
    assert norm(fd.sym(fd.grad(flow.velocity)) - fd.Constant(np.diag([1.0, -1, 0]))) < 0.02
    x, y, _ = fd.SpatialCoordinate(mesh)
    with pytest.raises(mf.InputError, match="rigid motion free"):
        mf.solve(mf.StokesProblem(mesh, 1, (0.5 - y, x - 0.5, 0), {SIDES: mf.Traction()}), order=2)


@both_methods
@pytest.mark.parametrize("aspect", [10, 1000])
def test_the_slit_and_the_duct_are_right_on_stretched_cells(method, aspect):
    gap = 0.5 / aspect
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), (3, 4): mf.Slip(), (5, 6): mf.NoSlip()}
    slit = mf.StokesProblem(fd.BoxMesh(2, 2, 2, 1, 1, 2 * gap), boundaries=sides)
    assert mf.solve(slit, method, order=2).flux(2) == pytest.approx(8 * gap**3 / 12, rel=1e-5)
    flow = mf.solve(cases.duct(3, aspect, aspect), method, order=2)
    assert flow.report.stabilised and flow.flux(2) == pytest.approx(cases.SQUARE_DUCT, rel=0.015)


def test_a_quadratic_flow_with_inertia_is_exact_also_in_time():
    mesh, t = distorted_cube(2), fd.Constant(0)
    shape, p, stress = quadratic_flow(mesh, 0.1)
    u = (1 + t) * shape
    force = 2 * fd.grad(u) * u - (1 + t) * fd.div(stress) + fd.grad(p)
    steady = mf.NavierStokesProblem(mesh, 0.1, force, {SIDES: mf.Velocity(u)}, density=2)
    flow = mf.solve(steady, "hdg", order=2, rtol=1e-10)
    assert norm(flow.velocity - u) < 1e-8 and norm(fd.grad(flow.pressure - p)) < 1e-6
    *_, later = mf.evolve(steady, "hdg", order=2, dt=0.1, until=0.2, initial=flow)
    assert norm(later.velocity - u) < 1e-8 and norm(fd.grad(later.pressure - p)) < 1e-6
    force = 2 * shape - (1 + t) * fd.div(stress) + fd.grad(p)
    growing = mf.StokesProblem(mesh, 0.1, force, steady.boundaries, density=2)
    *_, flow = mf.evolve(growing, "hdg", order=2, dt=0.5, until=1, time=t, initial=u, rtol=1e-11)
    assert norm(flow.velocity - u) < 1e-8 and norm(fd.grad(flow.pressure - p)) < 1e-6


def test_kinetic_energy_decays_without_viscosity():
    mesh = distorted_cube(2)
    x, y, z = np.pi * fd.SpatialCoordinate(mesh)
    u = fd.cos(z) * fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y), 0])
    problem = mf.NavierStokesProblem(mesh, 1e-8, None, {SIDES: mf.Slip()})
    flows = list(mf.evolve(problem, "hdg", order=2, dt=0.2, until=1, initial=u))
    assert (np.diff([norm(u), *(norm(flow.velocity) for flow in flows)]) < 0).all()
    assert norm(fd.div(flows[-1].velocity)) < 1e-12


@pytest.mark.parametrize(("index", "method"), [(0.5, "mcs"), (1.5, "hdg")])
def test_a_power_law_flows_through_a_curved_pipe_at_its_rate(index, method):
    ends = {"inlet": mf.Pressure(1.5), "outlet": mf.Pressure(0), "wall": mf.NoSlip()}
    mesh = cases.pipe_mesh(0.25, 0.5, curved=True)
    flow = mf.solve(mf.StokesProblem(mesh, mf.PowerLaw(2, index), None, ends), method, order=2)
    assert flow.flux("outlet") == pytest.approx(fluids.power_law_rate(0.5, 3, 2, index), rel=0.01)


def test_a_solver_follows_new_data_and_starts_from_a_flow_of_either_order():
    mesh, level = distorted_cube(2), fd.Constant(1)
    sides = {1: mf.Pressure(1), 2: mf.Pressure(0), cases.WALLS: mf.NoSlip()}
    problem = mf.StokesProblem(mesh, level, (0, fd.SpatialCoordinate(mesh)[2], 0), sides)
    solver = mf.StokesSolver(problem, "hdg", order=2, rtol=1e-10)
    first = solver.solve(initial=mf.solve(problem))
    assert mf.solve(problem, "hdg", order=2, rtol=1e-7, initial=first).report.iterations == 0
    assert_same_flow(mf.solve(problem, initial=first), mf.solve(problem), 1e-6)
    level.assign(4)
    again = solver.solve()
    assert "set-up" not in again.report.phases
    assert norm(4 * again.velocity - first.velocity) + norm(again.pressure - first.pressure) < 1e-8


def test_the_parts_give_the_flow_of_the_solver():
    problem = every_condition(distorted_cube(2))
    parts = mf.parts.Discretisation(problem, "hdg", order=2)
    A, B = (m.convert("dense", fd.PETSc.Mat()).getDenseArray().copy() for m in (parts.A, parts.B))
    x, p = parts.B.createVecs()
    matrix = np.block([[A, B.T], [B, np.zeros((len(B), len(B)))]])
    solution = np.linalg.solve(matrix, np.concatenate([v.array for v in parts.right_side()]))
    x.array[:], p.array[:] = np.split(solution, [len(A)])
    assert_same_flow(parts.flow(x, p), mf.solve(problem, "hdg", order=2, rtol=1e-10), 1e-8)
    theirs = parts.assemble(parts.slate_a_block)
    theirs.axpy(-1, parts.A)
    assert parts.fixed.shape[1] == 12 and theirs.norm() < 1e-11 * parts.A.norm()
    pc = fd.PETSc.PC().create()
    pc.setOperators(parts.A)
    assert mf.parts.spectrum(parts.A, parts.install_cycle(pc), fixed=parts.fixed).condition < 15


@pytest.mark.parametrize("order", [0, 3, 1.5, "2", True])
def test_another_order_is_refused(order):
    with pytest.raises(mf.InputError, match="use 1 or 2"):
        mf.solve(cases.duct(1, 1), order=order)
