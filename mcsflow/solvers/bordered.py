"""A Jacobian F − C S⁻¹ W, from which some unknowns t were eliminated, solved with those put back.

Each product with it would take an accurate solve with S. The bordered system

    ⎡   F    −C/w ⎤ ⎡  x  ⎤   ⎡ b ⎤
    ⎣ −w W     S  ⎦ ⎣ w t ⎦ = ⎣ 0 ⎦

has the same x, and an iteration on it takes only one cycle for S and one for F. The weight w is
about the norm of C S⁻¹. So a residual of t counts as the force that it can cause, in any units.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from mcsflow.common.tuning import TUNING
from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.base import Action
from mcsflow.physics.jacobian import Jacobian
from mcsflow.preconditioners.base import Preconditioner, view_nested
from mcsflow.solvers.krylov import Convergence
from mcsflow.solvers.outlet_coupling import CoupledOperator
from mcsflow.solvers.set_up import SetUp
from mcsflow.solvers.subspace import Projection, RecycledSubspace

LEAST_WEIGHT = 1e-50  # It stands for zero, if t causes no force, and overflows nothing.

Iteration = Callable[[PETSc.PC, PETSc.Vec, PETSc.Vec], Convergence]
"""Runs the Krylov method with a PC and its operator, from a load to the unknowns."""


class Elimination(Action):
    """−`factor` C S⁻¹ W. The unknowns t and their equations are scaled. Collective."""

    factor = 1.0

    @property
    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """S."""

    @property
    @abstractmethod
    def scale(self) -> np.ndarray:
        """What scales t. It is the same object for as long as it stays the same."""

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


@dataclass(frozen=True, eq=False)
class Memory:
    """What a solve leaves for the next: its directions, and the w and the scale of t in them."""

    subspace: RecycledSubspace
    weight: float
    scale: np.ndarray

    def suits(self, other: "Memory") -> bool:
        """Whether it may stand for another. That is the same on all ranks."""
        is_near = abs(np.log(self.weight / other.weight)) < np.log(TUNING.border_weight_change)
        return is_near and self.scale is other.scale


class BorderedSystem(Preconditioner):
    """The context of the bordered matrix, and of its upper triangular preconditioner. Collective.

    `flow` is the scaled F, and `set_up` has its preconditioner. A rank's vectors hold its entries
    of the flow's, and then those of w t. `last` is the `memory` of the last one on that set-up.
    """

    def __init__(
        self, flow: CoupledOperator, set_up: SetUp, border: Elimination, last: Memory | None
    ) -> None:
        self.flow = flow
        self.pc = set_up.pc
        self.scale = set_up.system.scale
        self.border = border
        self.comm = flow.comm
        self.length = flow.K.getLocalSize()[0]
        weight = max(border.factor * border.gain(self.scale), LEAST_WEIGHT)
        new = Memory(RecycledSubspace(self.comm), weight, border.scale)
        self.memory = last if last and last.suits(new) else new
        self.weight = self.memory.weight
        self._recycled: Projection | None = None
        self._z, self._of_flow = flow.K.createVecs()
        self._t, self._of_border = border.matrix.createVecs()

    def solve(
        self, iterate: Iteration, b: PETSc.Vec, z: PETSc.Vec, offset: np.ndarray
    ) -> Convergence:
        """Find the flow's z for its load b, and for this `offset` of its outlets' pressures."""
        self._z.zeroEntries()
        of_border = self.weight * self._sources(self._z, offset)
        load = as_vector(self.comm, np.concatenate([b.array_r, of_border]))
        unknowns = load.duplicate()
        matrix = PETSc.Mat().createPython((load.sizes, load.sizes), self, comm=self.comm).setUp()
        pc = self.install(PETSc.PC().create(self.comm))
        pc.setOptionsPrefix(self.pc.getOptionsPrefix())
        pc.setOperators(matrix, matrix)
        self._recycled = self.memory.subspace.projection()
        try:
            convergence = iterate(pc, load, unknowns)
        finally:
            self._recycled = None  # Under MPI this context lives until the next clean-up.
        z.array[:] = unknowns.array_r[: self.length]
        return convergence

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._z.array[:], self._t.array[:] = np.split(x.array_r, [self.length])
        self.flow.mult(matrix, self._z, self._of_flow)
        self._of_flow.array[: self.scale.size] -= self._forces(self._t.array_r)
        self.border.matrix.mult(self._t, self._of_border)
        self._of_border.array[:] -= self.weight * self._sources(self._z, np.zeros_like(self.flow.R))
        np.concatenate([self._of_flow.array_r, self._of_border.array_r], out=y.array)
        self.memory.subspace.add(x.array_r, y.array_r)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        known, rest = self._recycled.split(b.array_r) if self._recycled else (0.0, b.array_r)
        self._of_flow.array[:], of_border = np.split(rest, [self.length])
        t = self.border.cycle(of_border)
        self._of_flow.array[: self.scale.size] += self._forces(t)
        self.pc.apply(self._of_flow, self._z)
        x.array[:] = known + np.concatenate([self._z.array_r, t])

    def _sources(self, z: PETSc.Vec, offset: np.ndarray) -> np.ndarray:
        """W x, for the flow x that z stands for. It overwrites z."""
        if len(offset):
            self.flow.recover(offset, z)
        x = z.array_r[: self.scale.size].reshape(self.scale.shape)
        return self.border.sources(self.scale * x)

    def _forces(self, t: np.ndarray) -> np.ndarray:
        return (self.border.factor / self.weight * self.scale * self.border.forces(t)).ravel()

    def view(self, owner: PETSc.Mat | PETSc.PC, viewer: PETSc.Viewer) -> None:
        if isinstance(owner, PETSc.Mat):
            self.flow.view(owner, viewer)
        else:
            view_nested(viewer, "A cycle for the scalars, and then for the flow", self.pc)
