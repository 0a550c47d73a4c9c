"""A Jacobian F − C S⁻¹ W, from which some unknowns t were eliminated, solved with those put back.

Each product with it would take an accurate solve with S. The bordered system

    ⎡   F     −C  ⎤ ⎡ x ⎤   ⎡ b ⎤
    ⎣ −w W   w S  ⎦ ⎣ t ⎦ = ⎣ 0 ⎦

has the same x, and an iteration on it takes only one cycle for S and one for F. The weight w is
about the norm of C S⁻¹. So a residual of t counts as the force that it can cause, in any units.
"""

import copy
from abc import abstractmethod
from typing import Self

import numpy as np
from petsc4py import PETSc

from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.base import Action
from mcsflow.physics.jacobian import Jacobian
from mcsflow.preconditioners.base import Preconditioner, view_nested
from mcsflow.solvers.outlet_coupling import CoupledOperator

LEAST_WEIGHT = 1e-50  # It stands for zero, if t causes no force, and overflows nothing.


class Elimination(Action):
    """−`factor` C S⁻¹ W. The unknowns t and their equations are scaled. Collective."""

    factor = 1.0

    @property
    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """S."""

    @abstractmethod
    def sources(self, x: np.ndarray) -> np.ndarray:
        """W x, for the facets' unknowns x."""

    @abstractmethod
    def forces(self, t: np.ndarray) -> np.ndarray:
        """C t."""

    @abstractmethod
    def solve(self, sources: np.ndarray) -> np.ndarray:
        """S⁻¹ sources, accurately."""

    @abstractmethod
    def cycle(self, sources: np.ndarray) -> np.ndarray:
        """The same, roughly. It need not be linear."""

    @abstractmethod
    def gain(self, scale: np.ndarray) -> float:
        """About the norm of C S⁻¹, if the forces are multiplied by `scale`."""

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        own = scale[: len(x)]
        y -= self.factor * own * self.forces(self.solve(self.sources(own * x)))

    def times(self, factor: float) -> Self:
        other = copy.copy(self)
        other.factor *= factor
        return other


def elimination_in(jacobian: Jacobian) -> Elimination | None:
    operators = (summand.operator for summand in jacobian.block.summands)
    return next((operator for operator in operators if isinstance(operator, Elimination)), None)


class BorderedSystem(Preconditioner):
    """The context of the bordered matrix, and of its upper triangular preconditioner. Collective.

    `flow` and `pc` are the scaled F and its preconditioner, whose unknowns have this `scale`. A
    rank's vectors hold its entries of theirs, and then those of t.
    """

    def __init__(
        self, flow: CoupledOperator, pc: PETSc.PC, scale: np.ndarray, border: Elimination
    ) -> None:
        self.flow = flow
        self.pc = pc
        self.scale = scale
        self.border = border
        self.comm = flow.comm
        self.length = flow.K.getLocalSize()[0]
        self.weight = max(border.factor * border.gain(scale), LEAST_WEIGHT)
        self._z, self._of_flow = flow.K.createVecs()
        self._t, self._of_border = border.matrix.createVecs()
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # t and its forces

    def load(self, b: PETSc.Vec, offset: np.ndarray) -> PETSc.Vec:
        """The right-hand side, for the flow's b and the `offset` of its outlets' pressures."""
        self._z.zeroEntries()
        of_border = self.weight * self._sources(self._z, offset)
        return as_vector(self.comm, np.concatenate([b.array_r, of_border]))

    def preconditioner(self) -> PETSc.PC:
        """A new PC, whose operator is the bordered matrix."""
        sizes = (self.length + self.border.matrix.getLocalSize()[0], None)
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=self.comm).setUp()
        pc = self.install(PETSc.PC().create(self.comm))
        pc.setOptionsPrefix(self.pc.getOptionsPrefix())
        pc.setOperators(matrix, matrix)
        return pc

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._z.array[:], self._t.array[:] = np.split(x.array_r, [self.length])
        self.flow.mult(matrix, self._z, self._of_flow)
        self._of_flow.array[: self.scale.size] -= self._forces(self._t.array_r)
        self.border.matrix.mult(self._t, self._of_border)
        of_border = self._of_border.array_r - self._sources(self._z, np.zeros_like(self.flow.R))
        np.concatenate([self._of_flow.array_r, self.weight * of_border], out=y.array)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._of_flow.array[:], of_border = np.split(b.array_r, [self.length])
        t = self.border.cycle(of_border / self.weight)
        self._of_flow.array[: self.scale.size] += self._forces(t)
        self.pc.apply(self._of_flow, self._z)
        np.concatenate([self._z.array_r, t], out=x.array)

    def _sources(self, z: PETSc.Vec, offset: np.ndarray) -> np.ndarray:
        """W x, for the flow x that z stands for. It overwrites z."""
        if len(offset):
            self.flow.recover(offset, z)
        x = z.array_r[: self.scale.size].reshape(self.scale.shape)
        return self.border.sources(self.scale * x)

    def _forces(self, t: np.ndarray) -> np.ndarray:
        """C t, scaled. The product that follows a preconditioning asks for it again."""
        if self._last is None or self.comm.allreduce(not np.array_equal(t, self._last[0])):
            forces = self.border.factor * self.scale * self.border.forces(t)
            self._last = t.copy(), forces.ravel()
        return self._last[1]

    def view(self, owner: PETSc.Mat | PETSc.PC, viewer: PETSc.Viewer) -> None:
        if isinstance(owner, PETSc.Mat):
            self.flow.view(owner, viewer)
        else:
            view_nested(viewer, "A cycle for the scalars, and then for the flow", self.pc)
