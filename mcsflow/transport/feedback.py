"""∂R/∂T: how the flow's residual changes with the scalars in its data.

It follows from the forms of the loads and of the terms. A slip length and a method of the user's
are left out, which slows Newton's method down and changes no solution.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from mcsflow.common.coefficients import functions_in
from mcsflow.physics.coefficient_derivatives import (
    FormDerivative,
    ViscosityDerivative,
    gather,
    scatter,
)
from mcsflow.physics.linearisation import Linearisation
from mcsflow.physics.terms.drag import Drag
from mcsflow.physics.terms.extra import Extra
from mcsflow.problems.cover import ByVolume
from mcsflow.problems.materials import at_rates, drags
from mcsflow.transport.system import Group

Transform = Callable[[Expr], Expr]


class Feedback:
    """The derivative by the values of a group of scalars. Collective.

    Each part is a derivative by some numbers of each cell, and a chain: those numbers' derivative
    by the cell's values. The loads need neither, since they have a matrix on each cell.
    """

    def __init__(self, linearisation: Linearisation, group: Group) -> None:
        data = linearisation.data
        dofs = data.dofs
        model = data.model
        self.space = space = group.space
        self.fields = [terms.model.field for terms in group.members]
        self.shape = (space.count, len(self.fields), space.size)
        self.parts: list[tuple[FormDerivative | ViscosityDerivative, np.ndarray]] = []

        self.of_loads = group.load_derivative.matrices(linearisation.equations.problem.loads)
        if Extra.applies(data):
            form = Extra(data).residual_form
            for i, field in enumerate(self.fields):
                if field in form.coefficients():
                    chain = np.kron(np.eye(len(self.fields))[i], space.to_quadratic.T)[None]
                    self.parts.append((FormDerivative(dofs, form, field), chain))

        if self._holds(model.viscosity):
            rates = linearisation.law.rates if linearisation.law else 1.0
            chain = self._chain(lambda change: 2 * at_rates(model, dofs, rates, change))
            terms = linearisation.terms
            by_log = ViscosityDerivative(data.nu, data.x_with_bcs, terms, linearisation.block)
            self.parts.append((by_log, chain / data.nu.samples[..., None]))

        if Drag.applies(data) and self._holds(model.drag):
            term = Drag(data)
            by_drag = FormDerivative(dofs, term.residual_form, *term.form.coefficients())
            self.parts.append((by_drag, self._chain(lambda f: drags(model, dofs, f)[:, None])))

    def _holds(self, coefficient: ByVolume) -> bool:
        return bool(set(functions_in(scalar for _, scalar in coefficient)) & set(self.fields))

    def _chain(self, sample: Callable[[Transform], np.ndarray]) -> np.ndarray:
        """The derivative of a coefficient's samples. One direction moves a value of each cell."""
        direction = fd.Function(self.space.functions)
        columns = []
        for field in self.fields:
            for unit in np.eye(self.space.size):
                direction.dat.data_wo[self.space.nodes] = unit
                columns.append(
                    sample(lambda e, f=field: expand_derivatives(ufl.derivative(e, f, direction)))  # type: ignore[misc]
                )
        return np.stack(columns, axis=2)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        """The change of the forces on the facets' unknowns."""
        column = changes.reshape(len(changes), self.shape[1] * self.shape[2], 1)
        forces = self.space.dofs.zeros()
        if self.of_loads is not None:
            forces -= scatter(self.space.dofs, self.of_loads, column[..., 0])
        for derivative, chain in self.parts:
            forces += derivative.apply((chain @ column)[..., 0])
        return forces

    def apply_transpose(self, y: np.ndarray) -> np.ndarray:
        weights = np.zeros(self.shape)
        if self.of_loads is not None:
            weights -= gather(self.space.dofs, self.of_loads, y).reshape(self.shape)
        for derivative, chain in self.parts:
            weights += (derivative.apply_transpose(y)[:, None] @ chain).reshape(self.shape)
        return weights
