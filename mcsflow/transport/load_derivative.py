"""The derivative of the force and the tractions by some scalars, as a matrix on each cell."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from mcsflow.backend.digests import digest
from mcsflow.backend.internals import ingredients
from mcsflow.physics.loads import Loads
from mcsflow.physics.roots import with_finite_derivative
from mcsflow.transport.space import ScalarSpace


class LoadDerivative:
    """It is kept while its data stay, which for Boussinesq's force is for ever. Collective."""

    def __init__(self, space: ScalarSpace, fields: Sequence[fd.Function]) -> None:
        self.space = space
        self.fields = fields
        self._forms: list[tuple[int, ufl.Form]] | None = None  # each with its scalar's index
        self._key: bytes | None = None
        self._matrices = np.empty(0)

    def matrices(self, loads: Loads) -> np.ndarray | None:
        """For each value of a cell, the forces on its facets. None if no load holds a scalar."""
        if self._forms is None:
            self._forms = self._derivatives(loads)
        if not self._forms:
            return None
        key = digest(self.space.comm, (i for _, form in self._forms for i in ingredients(form)))
        if key != self._key:
            self._matrices = self._evaluate(self._forms)
            self._key = key
        return self._matrices

    def _derivatives(self, loads: Loads) -> list[tuple[int, ufl.Form]]:
        trial = fd.TrialFunction(self.space.functions)
        derivatives = (
            (i, expand_derivatives(ufl.derivative(form, field, trial)))
            for form in map(with_finite_derivative, loads.forms())
            for i, field in enumerate(self.fields)
        )
        return [(i, form) for i, form in derivatives if not form.empty()]

    def _evaluate(self, forms: list[tuple[int, ufl.Form]]) -> np.ndarray:
        space = self.space
        n = space.size
        matrices = np.zeros((space.count, len(self.fields) * n, 4 * space.dofs.size))
        for i, form in forms:
            own = space.cell_matrices(form, "a load's derivative by a scalar").swapaxes(1, 2)
            factors = space.dofs.spaces.factors_of(form)
            matrices[:, i * n : (i + 1) * n] += space.by_facets(own, factors)
        return matrices
