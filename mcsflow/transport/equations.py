"""The equations of some scalars that depend on each other, in a given velocity.

Their values have the shape (cells, scalars, n), and their Jacobian (cells, scalars · n, 5,
scalars · n), as in `space.py`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mcsflow.common.errors import InputError
from mcsflow.common.parallel import refuse
from mcsflow.meshes.cellwise import cell_values
from mcsflow.physics.time_step import TimeStep
from mcsflow.transport.advection import Advection
from mcsflow.transport.terms import ScalarTerms


class ScalarEquations:
    """shift · M T − M history + advection + diffusion + the local terms = 0. Collective.

    The velocity is the one that the terms' `wind` holds now, and the terms' data are read at once.
    `step` is None in a steady problem.
    """

    def __init__(
        self, group: Sequence[ScalarTerms], advection: Advection, step: TimeStep | None
    ) -> None:
        self.group = group
        self.advection = advection
        self.step = step
        self.space = advection.space
        self.fields = [terms.model.field for terms in group]
        self.names = " and ".join(repr(terms.model.name) for terms in group)
        self._blocks: dict[ScalarTerms, np.ndarray] = {}
        self._local = {terms: terms.acting_terms() for terms in group}
        for terms in group:
            terms.read()

    @cached_property
    def is_linear(self) -> bool:
        return all(terms.is_linear_in(self.fields) for terms in self.group)

    def assign(self, values: np.ndarray) -> None:
        """Give the scalars' fields these values."""
        for i, field in enumerate(self.fields):
            self.space.fill(field, values[:, i])

    def residual(self, values: np.ndarray) -> np.ndarray:
        """The residual at these values, which the fields then hold."""
        self.assign(values)
        residual = np.empty_like(values)
        for i, terms in enumerate(self.group):
            if is_new := terms.diffusivity_holds(self.fields):
                terms.read()
            if is_new or terms not in self._blocks:
                self._blocks[terms] = self._linear_terms(terms)
            residual[:, i] = self.space.product(self._blocks[terms], values[:, i])
            residual[:, i] += sum(term.residual() for term in self._local[terms])
            if self.step:
                residual[:, i] -= self.space.moments(self.step.scalar_history[terms.model.name])
        return residual

    def _linear_terms(self, terms: ScalarTerms) -> np.ndarray:
        blocks = terms.diffusion().copy()
        self.advection.add_to(blocks, terms.wind)
        if self.step:
            blocks[:, :, 0] += self.step.shift * self.space.mass
        return blocks

    def jacobian(self) -> np.ndarray:
        """The derivative of the last residual, in which the diffusivities are frozen."""
        cells = self.space.count
        count = len(self.group)
        n = self.space.size
        blocks = np.zeros((cells, count, n, 5, count, n))
        for i, terms in enumerate(self.group):
            blocks[:, i, :, :, i] = self._blocks[terms]
            for j, field in enumerate(self.fields):
                blocks[:, i, :, 0, j] += sum(term.matrices(field) for term in self._local[terms])
        return blocks.reshape(cells, count * n, 5, count * n)

    def by_flow(self) -> np.ndarray:
        """The derivative of each cell's residual by its facets' unknowns, at the fields' values."""
        rows = []
        for terms in self.group:
            values = cell_values(terms.model.field)[:, : self.space.size]
            matrices = self.advection.by_velocity(values, terms.wind)
            matrices += sum(term.matrices(terms.wind) for term in self._local[terms])
            rows.append(self.space.by_facets(matrices))
        return np.concatenate(rows, axis=1)

    def require_finite(self, residual: np.ndarray) -> None:
        message = None
        for cell, i, _ in np.argwhere(~np.isfinite(residual))[:1]:
            message = (
                f"The source or the boundary data of {self.group[i].model.name!r} are NaN or "
                f"infinite {self.space.topology.where(cell)}: make them finite, also for the "
                "scalars' initial values."
            )
        refuse(self.space.comm, message)


class Budget:
    """How the totals of the equations change with a constant that is added to each scalar.

    It refuses a `jacobian` that leaves a total, or any cell, undetermined. Collective.

    Attributes:
        diagonal: the size of each cell's own block, for each scalar.
    """

    SINGULAR = 1e-14  # of the sum of those sizes: the totals' derivative is round-off

    def __init__(self, equations: ScalarEquations, jacobian: np.ndarray) -> None:
        space = equations.space
        self.comm = space.comm
        count = len(equations.group)
        blocks = jacobian.reshape(space.count, count, space.size, 5, count, space.size)
        self.diagonal = np.einsum("ciaib->ci", abs(blocks[:, :, :, 0]))
        message = None
        for cell, i in np.argwhere(self.diagonal == 0)[:1]:
            message = (
                f"Nothing carries or diffuses {equations.group[i].model.name!r} "
                f"{space.topology.where(cell)}, so it has no steady value there: give it a "
                "diffusivity, or use evolve."
            )
        refuse(self.comm, message)
        self.matrix = self.comm.allreduce(blocks.sum(axis=0).sum(axis=(1, 2, 4)))
        sizes = self.comm.allreduce(self.diagonal.sum(axis=0))
        if abs(np.linalg.eigvals(self.matrix / sizes[:, None])).min() <= self.SINGULAR:
            hint = "" if equations.is_linear else " A nonlinear source may need another `initial`."
            raise InputError(
                f"Nothing determines the steady level of {equations.names}: give a Value or a "
                "Transfer where fluid enters or where the diffusivity is not zero, or use "
                f"evolve.{hint}"
            )

    def closing(self, residual: np.ndarray) -> np.ndarray:
        """The constants that bring the residual's totals to zero."""
        totals = self.comm.allreduce(residual.sum(axis=(0, 2)))
        return -np.linalg.solve(self.matrix, totals)[:, None]
