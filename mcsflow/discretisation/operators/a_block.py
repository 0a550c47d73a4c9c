"""The A-block of the saddle point, as a sum of operators."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.digests import digest
from mcsflow.backend.lifetimes import Context
from mcsflow.backend.petsc import event
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import python_matrix
from mcsflow.discretisation.operators.base import Action, Operator
from mcsflow.preconditioners import rows


class Role(Enum):
    """What a term does, as far as the preconditioner and the results need to know."""

    VISCOUS = auto()
    """The method's own A-block, against whose ν the stiffness of the others is measured."""
    FRICTION = auto()
    """Any other term whose power counts as dissipation."""
    MASS = auto()
    """The time derivative."""
    CONVECTION = auto()
    """Transport by the flow. Its preconditioning form convects û, and the term itself does not."""
    RESPONSE = auto()
    """In a Jacobian, what the flow does to itself through the scalars that it carries."""
    AUGMENTATION = auto()
    """The solver's own γ (div u, div v), which changes no solution."""


@dataclass(frozen=True, eq=False)
class Summand:
    """One term's share of A.

    Attributes:
        operator: what the product applies.
        substitute: makes the operator that the preconditioner gets in its place, when that is
            first needed. Without it, the preconditioner gets the operator, if that has entries.
    """

    role: Role
    operator: Action
    substitute: Callable[[], Operator] | None = None

    @cached_property
    def preconditioner(self) -> Operator | None:
        if self.substitute is not None:
            return self.substitute()
        return self.operator if isinstance(self.operator, Operator) else None

    @property
    def entries(self) -> Operator | None:
        """The nearest to the operator that can be assembled."""
        return self.operator if isinstance(self.operator, Operator) else self.preconditioner

    @cached_property
    def cache(self) -> dict[object, Any]:
        """What an `ABlock` that `uses_cache` has computed of `preconditioner`."""
        return {}

    def transposed(self) -> "Summand":
        def substitute() -> Operator:
            assert self.preconditioner is not None
            return self.preconditioner.transposed()

        return Summand(self.role, self.operator.transposed(), self.substitute and substitute)


class ABlock(Context):
    """S A S, for the sum A of the summands, with the identity at the unknowns of scale zero.

    The product is that of their operators. The diagonal, the block rows and the matrix on P1 are
    those of their preconditioning operators. If it `uses_cache`, each summand keeps its diagonal
    and its matrix on P1, and a later set-up computes only those of the terms that have changed.
    """

    def __init__(
        self,
        dofs: FacetDofs,
        summands: Sequence[Summand],
        scale: np.ndarray | None = None,
        uses_cache: bool = False,
    ) -> None:
        self.dofs = dofs
        self.size = dofs.size
        self.topology = dofs.topology
        self.facets = dofs.facets
        self.summands = tuple(summands)
        self.uses_cache = uses_cache
        self._scale = scale
        self._fixed = np.flatnonzero([] if scale is None else scale[: self.facets.owned] == 0)

    @property
    def scale(self) -> np.ndarray:
        """The scale on all the rank's facets. Ones are not kept, as they would cost a vector."""
        return np.ones((self.facets.total, self.size)) if self._scale is None else self._scale

    @property
    def entries(self) -> list[Operator]:
        """The operators that `assemble` sums."""
        return [entries for summand in self.summands if (entries := summand.entries)]

    @property
    def _preconditioners(self) -> list[Operator]:
        return [operator for summand in self.summands if (operator := summand.preconditioner)]

    @property
    def is_symmetric(self) -> bool:
        """Whether the assembled matrix is symmetric."""
        return all(operator.is_symmetric for operator in self.entries)

    def scaled(self, scale: np.ndarray) -> "ABlock":
        """The sum in another scale, which is given on the owned facets."""
        return ABlock(self.dofs, self.summands, self.facets.with_halo(scale), self.uses_cache)

    def with_summands(self, summands: Sequence[Summand]) -> "ABlock":
        """Another sum, in the same scale."""
        return ABlock(self.dofs, summands, self._scale, self.uses_cache)

    def with_cache(self) -> "ABlock":
        return ABlock(self.dofs, self.summands, self._scale, uses_cache=True)

    def only(self, *roles: Role) -> "ABlock":
        return self.with_summands([s for s in self.summands if s.role in roles])

    def without(self, *roles: Role) -> "ABlock":
        return self.with_summands([s for s in self.summands if s.role not in roles])

    def transposed(self) -> "ABlock":
        return self.with_summands([summand.transposed() for summand in self.summands])

    def add_product(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += S A S x."""
        x = x.reshape(-1, self.size)
        y = y.reshape(-1, self.size)
        scale = self.scale
        with event("ABlockMult"):
            for summand in self.summands:
                summand.operator.add_product(scale, x, y)
            y.ravel()[self._fixed] += x.ravel()[self._fixed]

    def product(self, x: np.ndarray) -> np.ndarray:
        y = np.zeros_like(x)
        self.add_product(x, y)
        return y

    def diagonal(self) -> np.ndarray:
        """The diagonal before scaling, on the owned facets."""
        first, *others = self._of_each("diagonal", lambda operator: operator.diagonal())
        return sum(others, first)

    def _of_each(self, key: object, compute: Callable[[Operator], Any]) -> Iterator[Any]:
        """Something of each preconditioning operator. What is cached comes as a copy."""
        for summand in self.summands:
            if summand.preconditioner is None:
                continue
            if not self.uses_cache:
                yield compute(summand.preconditioner)
                continue
            if key not in summand.cache:
                summand.cache[key] = compute(summand.preconditioner)
            yield summand.cache[key].copy()

    def block_rows(self) -> "FacetRows":
        """The rows that the patch smoother reads."""
        return FacetRows(self, self._preconditioners)

    def assemble(self) -> PETSc.Mat:
        """S A S as an AIJ matrix with a block for each facet."""
        matrix = rows.assemble(FacetRows(self, self.entries), self.size, self.dofs.comm)
        matrix.convert("aij")
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.is_symmetric)
        return matrix

    def coarse_matrix(self) -> PETSc.Mat:
        """Pᵀ A P as an AIJ matrix, for the embedding P of vector P1."""
        scale = self.scale
        key = digest(self.dofs.comm, ["P1", self._fixed]) if self.uses_cache else None
        matrices = self._of_each(key, lambda operator: operator.coarse_matrix(scale))
        matrix = next(matrices)
        for other in matrices:
            matrix.axpy(1, other)
        return matrix

    def as_matrix(self) -> PETSc.Mat:
        return python_matrix(self, (self.facets, self.size), (self.facets, self.size))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.add_product(x.array_r, y.array)

    def multAdd(self, _: PETSc.Mat, x: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        start.copy(y)
        self.add_product(x.array_r, y.array)

    @cached_property
    def _transpose(self) -> "ABlock":
        return self.transposed()

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._transpose.mult(matrix, x, y)


class FacetRows:
    """The block rows of a sum of operators, computed on demand."""

    def __init__(self, block: ABlock, operators: Sequence[Operator]) -> None:
        self.scale = block.scale
        self.size = block.size
        self.is_symmetric = all(operator.is_symmetric for operator in operators)
        self.columns = block.topology.neighbours.columns
        for operator in operators:
            self.columns = operator.widened(self.columns)
        self.adders = [operator.row_adder(self.scale, self.columns) for operator in operators]

    def values(self, chunk: slice) -> np.ndarray:
        values = np.zeros(
            (chunk.stop - chunk.start, self.size, 1 + self.columns.shape[1], self.size)
        )
        for add in self.adders:
            add(chunk, values)
        facet, unknown = np.nonzero(self.scale[chunk] == 0)
        values[facet, unknown, 0, unknown] = 1
        return values
