"""The matrices and vectors of a discrete problem."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from mcsflow.common.coefficients import Data, expression
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.discretisation import penalties
from mcsflow.discretisation.divergence import divergence_matrix
from mcsflow.discretisation.matrices import as_vector, from_rows
from mcsflow.discretisation.method import Definition, Method
from mcsflow.discretisation.operators import operator_of
from mcsflow.discretisation.operators.a_block import Role, Summand
from mcsflow.discretisation.orders import order_on
from mcsflow.discretisation.p1 import embedding_matrix
from mcsflow.flows.flow import Flow
from mcsflow.flows.postprocess import flow_of
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.physics.equations import FlowEquations
from mcsflow.physics.term import TermOptions
from mcsflow.preconditioners import CycleConfig, SmootherConfig
from mcsflow.preconditioners.base import choice
from mcsflow.problems.conditions import Outlet
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.solvers.config import gamg_threshold
from mcsflow.solvers.convergence import Solution
from mcsflow.solvers.cycle import Cycle
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.scaling import has_low_contrast


class Discretisation:
    """A x + Bᵀ p = f and B x = g, for the values that the problem's data have now.

    x is the solution less its boundary values, so it is zero where `fixed` is true. There, A has
    the rows and columns of the identity, and f and the columns of B are zero. Each matrix is
    assembled at its first use.

    Attributes:
        spaces: velocity, facet_velocity, vorticity, their product kinematic, pressure and stress.
        fixed: for each of the rank's own facets, which of its unknowns a condition fixes: of 6,
            or at order 2 of 12, where p has the mean of each cell.
    """

    def __init__(
        self,
        problem: StokesProblem,
        method: str | Definition = "mcs",
        *,
        order: int = 1,
        alpha: Data = None,
        stabilise: bool | str = "auto",
    ) -> None:
        model = model_of(problem)
        topology = model.topology
        kind = order_on(topology, order)
        chosen = Method.chosen(method, alpha, kind.order)
        weights = penalties.weights(stabilise, topology)
        dofs = kind.for_method(topology, chosen, 0.0, weights)
        options = TermOptions(weights, use_kernels=True)
        self._problem = DiscreteProblem(model, dofs, options)
        equations = FlowEquations.read(self._problem, chosen)
        if not equations.is_linear or model.regions_of(Outlet):
            raise InputError(
                "The parts are those of a linear system: give a StokesProblem without a law for "
                "the viscosity or a nonlinear extra term, and with Pressure for its outlets."
            )
        self._topology = topology
        self._dofs = dofs
        self._size = dofs.size
        self.spaces = dofs.spaces
        self.fixed = self._problem.dirichlet_mask.copy()
        self._linearisation = equations.linearise()
        self._rest = self._linearisation.residual(equations.rest()).values
        self._nu = self._linearisation.data.nu.means
        self._block = self._linearisation.jacobian().block.scaled(np.where(self.fixed, 0.0, 1.0))

    @property
    def slate_a_block(self) -> fd.slate.TensorBase:
        """The Slate tensor on `spaces.kinematic` that defines the method's part of A."""
        return next(t.form for t in self._linearisation.terms if t.role is Role.VISCOUS)

    @cached_property
    def A(self) -> PETSc.Mat:
        """The A-block, with the stress of MCS eliminated: AIJ, with a block for each facet."""
        return self._block.assemble()

    @cached_property
    def B(self) -> PETSc.Mat:
        """The matrix of −(div u, q)."""
        return divergence_matrix(self._topology, np.ones_like(self._nu), self._block.scale)

    @cached_property
    def pressure_mass(self) -> PETSc.Mat:
        """The diagonal matrix of (p, q) / ν, which is spectrally equivalent to B A⁻¹ Bᵀ."""
        cells = len(self._nu)
        first = self._topology.comm.exscan(cells) or 0
        masses = self._topology.volumes / self._nu
        columns = first + np.arange(cells)[:, None]
        return from_rows(self._topology.comm, masses[:, None], columns, cells, (1, 1))

    @cached_property
    def embedding(self) -> PETSc.Mat:
        """The matrix of u ↦ `interpolate(u)` on vector P1, with zero rows at fixed unknowns."""
        return embedding_matrix(self._dofs, ~self.fixed)

    def right_side(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """New vectors f and g. The boundary values have been moved into both."""
        return self._vector(-self._rest.kinematic, self._size), self._vector(
            -self._rest.pressure, 1
        )

    def assemble(self, form: ufl.Form | fd.slate.TensorBase) -> PETSc.Mat:
        """Any bilinear form on `spaces.kinematic`, with the layout and the fixed rows of A."""
        arguments = form.arguments() if isinstance(form, ufl.Form | fd.slate.TensorBase) else ()
        if [a.function_space() for a in arguments] != [self.spaces.kinematic] * 2:
            raise InputError("Give a form with a trial and a test function in spaces.kinematic.")
        summand = Summand(Role.FRICTION, operator_of(self._dofs, form, "the form"))
        return self._block.with_summands([summand]).assemble()

    def install_cycle(self, pc: PETSc.PC) -> PETSc.PC:
        """Make `pc`, whose operator is A, one symmetric multigrid cycle, and return it.

        It reads the options smoother_* and coarse_* under its own prefix.
        """
        low_contrast = has_low_contrast(self._topology.comm, self._nu)
        is_stretched = self._topology.is_stretched
        config = CycleConfig(
            gamg_threshold=gamg_threshold(low_contrast, is_stretched),
            smoother=SmootherConfig(sparse=is_stretched),
        )
        space = choice(pc, "coarse_space", ("p1", "paper"))
        return Cycle(self._block, config, space).context.install(pc)

    def interpolate(self, velocity: Data) -> PETSc.Vec:
        """The paper's interpolants (I_V u, Î u, I_W curl u), on all facets, fixed or not."""
        u = expression(velocity, (3,), "The velocity", self.spaces.mesh)
        facets = np.arange(len(self.fixed))
        degree = self._problem.model.quadrature_degree
        return self._vector(self._dofs.interpolant(u, facets, degree, interior=True), self._size)

    def function(self, x: PETSc.Vec) -> fd.Function:
        """x as (u, û, ω) in `spaces.kinematic`. No boundary values are added."""
        return self._dofs.unpack(self._entries(x, self.fixed.size, "x").reshape(self.fixed.shape))

    def flow(self, x: PETSc.Vec, p: PETSc.Vec, residuals: Sequence[float] = ()) -> Flow:
        """The Flow of a solution, boundary values added. `residuals` goes into its report."""
        unknowns = self._entries(x, self.fixed.size, "x").reshape(-1, self._size)
        pressure = self._entries(p, len(self._nu), "p")
        state = self._problem.state(unknowns, pressure, np.empty(0))
        history = tuple(float(r / (residuals[0] or 1)) for r in residuals)
        convergence = Convergence(max(len(history) - 1, 0), history)
        return flow_of(Solution(state, self._linearisation, convergence), "own")

    def _entries(self, vector: PETSc.Vec, size: int, name: str) -> np.ndarray:
        fits = isinstance(vector, PETSc.Vec) and vector.local_size == size
        message = f"{name} is no PETSc Vec of the right size: take x, p = B.createVecs()."
        refuse(self._topology.comm, None if fits else message)
        return vector.array_r.copy()

    def _vector(self, values: np.ndarray, block: int) -> PETSc.Vec:
        return as_vector(self._topology.comm, values.astype(float), block)
