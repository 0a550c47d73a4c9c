"""What must hold of any flow, tried on seeded random problems."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mcsflow as mf
from mcsflow.meshes.build import build_mesh
from mcsflow.meshes.data import MeshData
from mcsflow.meshes.facets import OPPOSITE

SEEDS = pytest.mark.parametrize("seed", range(6))
PROBES = np.array([(0.21, 0.33, 0.47), (0.83, 0.52, 0.18), (0.55, 0.91, 0.74)])


@dataclass(frozen=True)
class View:
    """A way to state one physical problem: its frame, its units and its numbering."""

    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(3))
    length: float = 1.0
    speed: float = 1.0
    viscosity: float = 1.0
    shuffle: int | None = None
    shared: bool = False

    def place(self, points):
        return self.length * (points @ self.rotation.T + self.shift)


class Random:
    """A box of shaken cells, stretched for every third seed, with a condition of each kind."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        cube = fd.UnitCubeMesh(3, 3, 3, comm=fd.COMM_SELF)
        x, self.cells = cube.coordinates.dat.data_ro, cube.coordinates.cell_node_map().values
        facets = np.unique(np.sort(self.cells[:, OPPOSITE].reshape(-1, 3)), axis=0)
        sides = [facets[np.isclose(x[facets, i // 2], i % 2).all(axis=1)] for i in range(6)]
        self.surfaces = dict(enumerate(rng.permutation(sides), 1))
        self.size = np.array([1, rng.uniform(0.7, 1.4), 1 if seed % 3 else 0.04])
        self.points = (x + 0.3 * x * (1 - x) * rng.uniform(-1, 1, x.shape)) * self.size
        self.method, self.drag = ("mcs", "hdg")[seed % 2], rng.choice([0, 30.0])
        self.data, self.other_data = rng.normal(size=(2, 5, 4, 3))

    def mesh(self, view):
        rng = np.random.default_rng(view.shuffle)
        order = np.arange(len(self.points))
        order = order if view.shuffle is None else rng.permutation(order)
        new = np.argsort(order)
        cells = new[self.cells]
        cells = cells if view.shuffle is None else rng.permuted(rng.permutation(cells), axis=1)
        surfaces = {tag: new[facets] for tag, facets in self.surfaces.items()}
        return build_mesh(
            MeshData(view.place(self.points)[order], cells, surfaces),
            fd.COMM_WORLD if view.shared else fd.COMM_SELF,
        )

    def problem(self, view, data, mesh=None):
        """`data` holds an affine field each for the force, and for four of the conditions."""
        mesh, R, L = mesh or self.mesh(view), fd.Constant(view.rotation), view.length
        x = R.T * (fd.SpatialCoordinate(mesh) / fd.Constant(L) - fd.Constant(view.shift))
        stress = view.viscosity * view.speed / L

        def affine(i, unit):
            return fd.Constant(unit * data[i, 0]) + fd.Constant(unit * data[i, 1:]) * x

        boundaries = {
            1: mf.Inflow(data[1, 0, 0] * view.speed * L**2 * self.size.prod()),
            2: mf.Pressure(affine(2, stress)[0]),
            3: mf.Traction(R * affine(3, stress)),
            4: mf.Velocity(R * affine(4, view.speed)),
            5: mf.Slip(0.3 * L),
            6: mf.NoSlip(),
        }
        viscosity, drag = (
            fd.Constant(view.viscosity) * (1 + x[0]),
            self.drag * view.viscosity / L**2,
        )
        return mf.StokesProblem(mesh, viscosity, R * affine(0, stress / L), boundaries, drag=drag)

    def readings(self, view, data):
        """Velocities, pressures, forces and torques, in the frame and the units of `View()`."""
        flow = mf.solve(self.problem(view, data), self.method, rtol=1e-10)
        points, R, L = view.place(PROBES * self.size), view.rotation, view.length
        stress = view.viscosity * view.speed / L
        about = view.place(np.zeros(3))
        return flow.error_estimate, [
            flow.at(points) @ R / view.speed,
            flow.at(points, "pressure") / stress,
            np.array([flow.force(b) for b in flow.boundaries]) @ R / (stress * L**2),
            np.array([flow.torque(b, about) for b in flow.boundaries]) @ R / (stress * L**3),
        ]


def assert_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert abs(ours - theirs).max() < 1e-6 * abs(theirs).max()


def check_view(seed, view):
    case = Random(seed)
    (estimate, found), (same, expected) = (case.readings(v, case.data) for v in (view, View()))
    assert_close(found, expected)
    assert estimate == pytest.approx(same, rel=1e-4)


@SEEDS
def test_a_flow_depends_on_no_frame_units_or_numbering(seed):
    rng = np.random.default_rng(100 + seed)
    rotation = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    units = 10 ** rng.uniform(-7, 7, 3)
    check_view(seed, View(rotation, rng.normal(0, 1e3, 3), *units, shuffle=seed))


@pytest.mark.parallel(2)
def test_a_flow_does_not_depend_on_the_ranks():
    for seed in range(2):  # stretched with MCS, and not with HDG
        check_view(seed, View(shared=True))


@SEEDS
def test_a_flow_is_linear_in_its_data(seed):
    case = Random(seed)
    data = case.data, case.other_data, 2 * case.data - 3 * case.other_data
    first, second, both = (case.readings(View(), each)[1] for each in data)
    assert_close(both, [2 * a - 3 * b for a, b in zip(first, second, strict=True)])


@SEEDS
def test_flows_obey_reciprocity(seed):
    """Each of two loads does the same work on the other's flow."""
    case = Random(seed)
    mesh, loads = case.mesh(View()), np.array([1, 0, 1, 0, 0])[:, None, None]
    problems = [case.problem(View(), loads * data, mesh) for data in (case.data, case.other_data)]
    flows = [mf.solve(problem, case.method, rtol=1e-11) for problem in problems]
    first, second = (
        fd.assemble(
            fd.dot(problem.force, flow.velocity) * fd.dx
            - problem.boundaries[2].value * fd.dot(flow.velocity, fd.FacetNormal(mesh)) * fd.ds(2)
        )
        for problem, flow in zip(problems, flows[::-1], strict=True)
    )
    assert abs(first - second) < 1e-7 * (flows[0].dissipation * flows[1].dissipation) ** 0.5
