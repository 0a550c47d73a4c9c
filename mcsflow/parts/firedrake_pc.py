"""The multigrid cycle as a preconditioner that Firedrake's own solvers choose by name."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from mcsflow.backend.internals import space_of
from mcsflow.common.errors import InputError
from mcsflow.discretisation.lowest_order import LowestOrder
from mcsflow.discretisation.matrices import by_facet, field_order
from mcsflow.discretisation.operators.a_block import ABlock, Role, Summand
from mcsflow.discretisation.operators.assembled import AssembledOperator
from mcsflow.discretisation.spaces import FIELDS, Spaces
from mcsflow.meshes.topology import Topology
from mcsflow.preconditioners import CycleConfig
from mcsflow.preconditioners.base import Preconditioner, nested_pc, view_nested
from mcsflow.problems.wellposed import check_mesh_kind
from mcsflow.solvers.cycle import Cycle
from mcsflow.solvers.scaling import with_unit_diagonal


class CyclePC(Preconditioner):
    """One auxiliary space cycle, for an AIJ matrix on `Spaces(mesh).kinematic` or on such a split.

    Choose it by "pc_type": "python" and "pc_python_type": "mcsflow.parts.CyclePC". An unknown whose
    row has nothing but its diagonal entry counts as fixed, as those of a DirichletBC are.

    Options:

    cycle_smoother_*   those of preconditioners.PatchSmoother
    cycle_coarse_*     those of a PETSc KSP for vector P1
    """

    cycle: Cycle

    def create(self, pc: PETSc.PC) -> None:
        self.inner = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        if not self.inner:
            self.topology = Topology(_mesh_of(pc))
        topology = self.topology
        given = pc.getOperators()[1]
        if given.getType() not in ("seqaij", "mpiaij"):
            raise InputError(f"CyclePC has a {given.getType()} matrix: set mat_type to 'aij'.")
        matrix = by_facet(topology.facets, given, FIELDS)
        diagonal = matrix.getDiagonal()
        fixed = _is_alone(matrix, diagonal).reshape(-1, 6)
        dofs = LowestOrder(topology)
        summand = Summand(Role.VISCOUS, AssembledOperator(dofs, matrix))
        block = with_unit_diagonal(ABlock(dofs, [summand]), fixed)

        # In the order of Firedrake's vectors. A fixed unknown is only divided by its diagonal.
        self.places = field_order(topology.facets, FIELDS)
        self.scale = block.scale[: topology.facets.owned].ravel()[self.places]
        self.alone = np.flatnonzero(self.scale == 0)
        self.diagonal = diagonal.array_r[self.places[self.alone]]
        if self.inner:
            self.cycle.update(block, CycleConfig(), keep_aggregates=False)
        else:
            self.cycle = Cycle(block, CycleConfig())
            self.inner = self.cycle.context.install(nested_pc(pc, "cycle_"))
        self.inner.setOperators(block.as_matrix())
        self.inner.setUp()
        self.b, self.x = matrix.createVecs()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._through(self.inner.apply, b, x)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._through(self.inner.applyTranspose, b, x)

    def _through(self, cycle: Callable, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.b.array[self.places] = self.scale * b.array_r
        cycle(self.b, self.x)
        x.array[:] = self.scale * self.x.array_r[self.places]
        x.array[self.alone] = b.array_r[self.alone] / self.diagonal

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        view_nested(viewer, "Cycle, with a facet's unknowns together", self.inner)


def _mesh_of(pc: PETSc.PC) -> fd.MeshGeometry:
    space = space_of(pc)
    if space is not None:
        mesh = space[0].mesh()
        check_mesh_kind(mesh)
        if [part.ufl_element() for part in space] == Spaces(mesh).elements:
            return mesh
    raise InputError(
        "CyclePC needs a Firedrake matrix on Spaces(mesh).kinematic: with a pressure too, use it "
        "on the first of the splits '0,1,2' and '3'."
    )


def _is_alone(matrix: PETSc.Mat, diagonal: PETSc.Vec) -> np.ndarray:
    """Which rows have no entry off the diagonal: they multiply a random vector by it alone."""
    x, y = matrix.createVecs()
    x.array[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, x.local_size)
    matrix.mult(x, y)
    return y.array_r == diagonal.array_r * x.array_r
