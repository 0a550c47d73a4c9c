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
from mcsflow.discretisation.matrices import as_vector, from_rows
from mcsflow.discretisation.operators.a_block import ABlock, divergence
from mcsflow.discretisation.p1 import embedding_matrix
from mcsflow.flows.flow import Flow
from mcsflow.flows.postprocess import make_flow
from mcsflow.physics.linearisation import Equations, other_terms
from mcsflow.physics.loads import Loads
from mcsflow.physics.stabilisation import is_wanted
from mcsflow.physics.term import a_block, evaluated
from mcsflow.physics.terms.viscous import Definition, Method, Viscous, condensed_dofs, order_on
from mcsflow.preconditioners.base import choice
from mcsflow.problems.conditions import Outlet
from mcsflow.problems.materials import materials_of
from mcsflow.problems.problem import StokesProblem, model_of
from mcsflow.solvers.cycle import cycle_for
from mcsflow.solvers.krylov import Iteration
from mcsflow.solvers.scaling import common_level, threshold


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
        if not model.is_linear or model.regions_of(Outlet):
            raise InputError(
                "The parts are those of a linear system: give a StokesProblem without a law for "
                "the viscosity, and with Pressure for its outlets."
            )
        chosen = Method.chosen(method, alpha, order_on(model.topology, order))
        stabilised = is_wanted(stabilise, model.topology)
        if order == 2:
            model = model.in_basis(condensed_dofs(model.topology, chosen, 0.0, stabilised))
        self._model = model
        self._topology = model.topology
        self._dofs = model.dofs
        self.spaces = model.dofs.spaces
        self.fixed = model.fixed
        self._size = model.dofs.size
        materials = materials_of(model)
        self._viscous = Viscous(
            self.spaces, chosen, 2 * materials.viscosity, variation=materials.variation
        )
        others = other_terms(model, materials, self._viscous, stabilised)
        load = Loads(model).evaluate(materials)
        self._equations = Equations(model, materials, load, self._viscous, others, stabilised)
        block = a_block(model.dofs, self._equations.terms)
        self._block = block.scaled(1.0 * ~self.fixed)

    @property
    def slate_a_block(self) -> fd.slate.TensorBase:
        """The Slate tensor on `spaces.kinematic` that defines the method's part of A."""
        return self._viscous.form

    @cached_property
    def A(self) -> PETSc.Mat:
        """The A-block, with the stress of MCS eliminated: AIJ, with a block for each facet."""
        return self._block.assemble()

    @cached_property
    def B(self) -> PETSc.Mat:
        """The matrix of −(div u, q)."""
        return divergence(self._topology, np.ones_like(self._viscous.nu), self._block.scale)

    @cached_property
    def pressure_mass(self) -> PETSc.Mat:
        """The diagonal matrix of (p, q) / ν, which is spectrally equivalent to B A⁻¹ Bᵀ."""
        cells = len(self._viscous.nu)
        first = self._topology.comm.exscan(cells) or 0
        masses = self._topology.volumes / self._viscous.nu
        columns = first + np.arange(cells)[:, None]
        return from_rows(self._topology.comm, masses[:, None], columns, cells, (1, 1))

    @cached_property
    def embedding(self) -> PETSc.Mat:
        """The matrix of u ↦ `interpolate(u)` on vector P1, with zero rows at fixed unknowns."""
        return embedding_matrix(self._dofs, ~self.fixed)

    def right_side(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """New vectors f and g. The boundary values have been moved into both."""
        f, g = self._equations.right_side(self._block)
        f[self.fixed] = 0
        return self._vector(f, self._size), self._vector(g, 1)

    def assemble(self, form: ufl.Form | fd.slate.TensorBase) -> PETSc.Mat:
        """Any bilinear form on `spaces.kinematic`, with the layout and the fixed rows of A."""
        arguments = form.arguments() if isinstance(form, ufl.Form | fd.slate.TensorBase) else ()
        if [a.function_space() for a in arguments] != [self.spaces.kinematic] * 2:
            raise InputError("Give a form with a trial and a test function in spaces.kinematic.")
        summand = evaluated(self._dofs, form, "the form")
        return ABlock(self._dofs, [summand], scale=self._block.scale).assemble()

    def install_cycle(self, pc: PETSc.PC) -> PETSc.PC:
        """Make `pc`, whose operator is A, one symmetric multigrid cycle, and return it.

        It reads the options smoother_* and coarse_* under its own prefix.
        """
        mild = common_level(self._topology.comm, self._viscous.nu) is not None
        mild |= self._topology.is_stretched
        space = choice(pc, "coarse_space", ("p1", "paper"))
        return cycle_for(self._block, threshold(mild), space).install(pc)

    def interpolate(self, velocity: Data) -> PETSc.Vec:
        """The paper's interpolants (I_V u, Î u, I_W curl u), on all facets, fixed or not."""
        u = expression(velocity, (3,), "The velocity", self.spaces.mesh)
        facets = np.arange(len(self.fixed))
        degree = self._model.quadrature_degree
        return self._vector(self._dofs.interpolant(u, facets, degree, interior=True), self._size)

    def function(self, x: PETSc.Vec) -> fd.Function:
        """x as (u, û, ω) in `spaces.kinematic`. No boundary values are added."""
        return self._dofs.unpack(self._entries(x, self.fixed.size, "x").reshape(self.fixed.shape))

    def flow(self, x: PETSc.Vec, p: PETSc.Vec, residuals: Sequence[float] = ()) -> Flow:
        """The Flow of a solution, boundary values added. `residuals` goes into its report."""
        unknowns = self._entries(x, self.fixed.size, "x").reshape(-1, self._size) * ~self.fixed
        pressure = self._entries(p, len(self._viscous.nu), "p")
        history = tuple(float(r / (residuals[0] or 1)) for r in residuals)
        iteration = Iteration(max(len(history) - 1, 0), history)
        return make_flow(self._equations, self._block, unknowns, pressure, "own", iteration)

    def _entries(self, vector: PETSc.Vec, size: int, name: str) -> np.ndarray:
        fits = isinstance(vector, PETSc.Vec) and vector.local_size == size
        message = f"{name} is no PETSc Vec of the right size: take x, p = B.createVecs()."
        refuse(self._topology.comm, None if fits else message)
        return vector.array_r.copy()

    def _vector(self, values: np.ndarray, block: int) -> PETSc.Vec:
        return as_vector(self._topology.comm, values.astype(float), block)
