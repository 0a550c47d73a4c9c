"""The matrices and vectors of a discrete problem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from mcsflow.common.coefficients import Data, expression
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.flows.flow import Flow
from mcsflow.methods import choice, linears
from mcsflow.methods.interpolation import interpolant
from mcsflow.methods.operators import ABlock, Form, divergence
from mcsflow.methods.spaces import FIELDS, Spaces
from mcsflow.problems.loads import Loads, right_side
from mcsflow.problems.problem import StokesProblem, cell_viscosity, fixed_unknowns
from mcsflow.solvers.results import make_flow
from mcsflow.solvers.system import cycle_for


class Discretisation:
    """A x + Bᵀ p = f and B x = g, for the values that the problem's data have now.

    x is the solution less its boundary values, so it is zero where `fixed` is true. There, A has
    the rows and columns of the identity, and f and the columns of B are zero. Each matrix is
    assembled at its first use.

    Attributes:
        spaces: velocity, facet_velocity, vorticity, their product kinematic, pressure and stress.
        fixed: for each of the rank's own facets, which of its six unknowns a condition fixes.
    """

    def __init__(self, problem: StokesProblem, method: str = "mcs", *, alpha: Data = None) -> None:
        if not isinstance(problem, StokesProblem):
            raise InputError(f"The problem is a {type(problem).__name__}: give a StokesProblem.")
        penalty = choice.check_method(method, alpha)
        self._problem = problem = replace(problem)  # which sees the mesh as it is now
        self._topology = topology = problem._topology
        self.spaces, self.fixed = Spaces(problem.mesh), fixed_unknowns(problem)
        viscosity = cell_viscosity(problem)
        self._form = Form(method, 2 * viscosity, penalty)
        self._load = Loads(problem).evaluate(viscosity)
        self._block = ABlock(topology, self._form, topology.facets.with_copies(1.0 * ~self.fixed))

    @cached_property
    def slate_a_block(self) -> fd.slate.TensorBase:
        """The Slate tensor on `spaces.kinematic` that defines A."""
        return choice.slate_a_block(self.spaces, self._form)

    @cached_property
    def A(self) -> PETSc.Mat:
        """The A-block, with the stress of MCS eliminated: AIJ, with block size 6."""
        matrix = self._block.assemble().convert("aij", PETSc.Mat())
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    @cached_property
    def B(self) -> PETSc.Mat:
        """The matrix of −(div u, q)."""
        return divergence(self._topology, np.ones_like(self._form.nu), self._block.scale)

    @cached_property
    def pressure_mass(self) -> PETSc.Mat:
        """The diagonal matrix of (p, q) / ν, which is spectrally equivalent to B A⁻¹ Bᵀ."""
        cells = len(self._form.nu)
        first = self._topology.comm.exscan(cells) or 0
        masses = self._topology.volumes / self._form.nu
        return self._from_rows(masses[:, None], first + np.arange(cells)[:, None], cells, (1, 1))

    @cached_property
    def embedding(self) -> PETSc.Mat:
        """The matrix of u ↦ `interpolate(u)` on vector P1, with zero rows at fixed unknowns."""
        topology, count = self._topology, len(self.fixed)
        fields = linears.FacetFields(topology, self._block.library, np.arange(count))
        values = np.stack([fields.unknowns(np.tile(unit, count)) for unit in np.eye(9)], axis=2)
        values[self.fixed] = 0
        columns = 3 * topology.vertices.numbers[topology.facet_vertices][:, :, None] + np.arange(3)
        columns = columns.reshape(-1, 9).repeat(6, axis=0)
        return self._from_rows(values.reshape(-1, 9), columns, 3 * topology.vertices.owned, (6, 3))

    def right_side(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """New vectors f and g. The boundary values have been moved into both."""
        f, g = right_side(self._topology, self._form, self._load)
        f[self.fixed] = 0
        return self._vector(f, 6), self._vector(g, 1)

    def assemble(self, form: ufl.Form | fd.slate.TensorBase) -> PETSc.Mat:
        """Any bilinear form on `spaces.kinematic`, with the layout and the fixed rows of A."""
        arguments = form.arguments() if isinstance(form, ufl.Form | fd.slate.TensorBase) else ()
        if [a.function_space() for a in arguments] != [self.spaces.kinematic] * 2:
            raise InputError("Give a form with a trial and a test function in spaces.kinematic.")
        by_field = fd.assemble(form, mat_type="aij").petscmat
        numbers = np.arange(self.fixed.size).reshape(-1, 6)
        places = np.concatenate([numbers[:, field].ravel() for field in FIELDS])
        free = 1.0 * ~self.fixed.ravel()[places, None]
        first = 6 * self._topology.facets.first
        reorder = self._from_rows(free, first + places[:, None], len(places), (1, 6))
        matrix = by_field.ptap(reorder)
        matrix.setDiagonal(self._vector(self.fixed, 6), PETSc.InsertMode.ADD_VALUES)
        return matrix

    def install_cycle(self, pc: PETSc.PC) -> PETSc.PC:
        """Make `pc`, whose operator is A, one symmetric multigrid cycle, and return it.

        It reads the options smoother_* and coarse_* under its own prefix.
        """
        return cycle_for(self._block).install(pc)

    def interpolate(self, velocity: Data) -> PETSc.Vec:
        """The paper's interpolants (I_V u, Î u, I_W curl u), on all facets, fixed or not."""
        u = expression(velocity, (3,), "The velocity", self.spaces.mesh)
        facets, degree = np.arange(len(self.fixed)), self._problem.quadrature_degree
        return self._vector(interpolant(self._topology, u, facets, degree, interior=True), 6)

    def function(self, x: PETSc.Vec) -> fd.Function:
        """x as (u, û, ω) in `spaces.kinematic`. No boundary values are added."""
        return self.spaces.unpack(self._entries(x, self.fixed.size, "x"))

    def flow(self, x: PETSc.Vec, p: PETSc.Vec, residuals: Sequence[float] = ()) -> Flow:
        """The Flow of a solution, boundary values added. `residuals` goes into its report."""
        unknowns = self._entries(x, self.fixed.size, "x").reshape(-1, 6) * ~self.fixed
        pressure = self._entries(p, len(self._form.nu), "p")
        history = [float(r / (residuals[0] or 1)) for r in residuals]
        flow = make_flow(self._problem, self._form, self._load, unknowns, pressure, "own", history)
        return replace(flow, report=replace(flow.report, iterations=max(len(history) - 1, 0)))

    def _entries(self, vector: PETSc.Vec, size: int, name: str) -> np.ndarray:
        fits = isinstance(vector, PETSc.Vec) and vector.local_size == size
        message = f"{name} is no PETSc Vec of the right size: take x, p = B.createVecs()."
        refuse(self._topology.comm, None if fits else message)
        return vector.array_r.copy()

    def _vector(self, values: np.ndarray, block: int) -> PETSc.Vec:
        entries = values.astype(float).ravel()
        return PETSc.Vec().createWithArray(entries, bsize=block, comm=self._topology.comm)

    def _from_rows(
        self, values: np.ndarray, columns: np.ndarray, own_columns: int, blocks: tuple[int, int]
    ) -> PETSc.Mat:
        """An AIJ matrix from the rank's rows, which all have the same length."""
        count, width = values.shape
        comm, starts = self._topology.comm, width * np.arange(count + 1)
        shape = (count, comm.allreduce(own_columns))
        rows = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)
        rows.sum_duplicates()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = ((count, None), (own_columns, None))
        return PETSc.Mat().createAIJ(sizes, blocks, csr=csr, comm=comm)
