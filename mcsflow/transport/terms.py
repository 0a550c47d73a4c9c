"""The terms of one scalar's equation, evaluated, and kept for as long as their data stay."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from mcsflow.backend.digests import digest
from mcsflow.backend.internals import assembler_of, ingredients
from mcsflow.common.coefficients import functions_in, is_uniform, number
from mcsflow.discretisation.interpolation import facet_means, only_on
from mcsflow.discretisation.spaces import to_corners
from mcsflow.physics.roots import with_finite_derivative
from mcsflow.problems.materials import at_samples, require
from mcsflow.problems.scalar_model import ScalarModel
from mcsflow.problems.scalars import Field
from mcsflow.transport import forms
from mcsflow.transport.limiter import scaled_into
from mcsflow.transport.space import ScalarSpace

# Within a cell the diffusivity stays within this factor of its mean, so that a jump which the mesh
# does not follow is not extrapolated.
MAX_VARIATION = 2


def diffusivity_of(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the spread of a `Diffusivity` in each cell, from its one or four samples."""
    means = samples.mean(axis=1)
    nodes = samples
    if samples.shape[1] > 1:
        low, high = means / MAX_VARIATION, means * MAX_VARIATION
        nodes = scaled_into(to_corners(samples), means, low, high)
    spread = np.ones_like(means)
    np.divide(nodes.max(axis=1), nodes.min(axis=1), out=spread, where=means > 0)
    return nodes, spread


class LocalTerm:
    """A residual form that couples no cells. It may be nonlinear in the scalars' fields."""

    def __init__(self, space: ScalarSpace, form: ufl.Form, name: str) -> None:
        self.space = space
        self.form = with_finite_derivative(form)
        self.name = name
        self._assemble = assembler_of(form)
        self._derivatives: dict[fd.Function, ufl.Form] = {}
        self._matrices: dict[fd.Function, tuple[bytes, np.ndarray]] = {}

    def residual(self) -> np.ndarray:
        return self._assemble().dat.data_ro[self.space.nodes]

    def derivative(self, field: fd.Function) -> ufl.Form:
        """The bilinear form of the derivative by a scalar or the wind. It may be empty."""
        if field not in self._derivatives:
            is_scalar = isinstance(field, Field)
            trial = fd.TrialFunction(self.space.functions if is_scalar else field.function_space())
            self._derivatives[field] = expand_derivatives(ufl.derivative(self.form, field, trial))
        return self._derivatives[field]

    def matrices(self, field: fd.Function) -> np.ndarray | float:
        """That derivative on each cell. Collective."""
        if (form := self.derivative(field)).empty():
            return 0.0
        key = digest(self.space.comm, ingredients(form))
        if self._matrices.get(field, (None,))[0] != key:
            self._matrices[field] = key, self.space.cell_matrices(form, self.name)
        return self._matrices[field][1]


class ScalarTerms:
    """The diffusion of a scalar, its source and its conditions. Every method is collective.

    `wind` is the Function that holds the velocity.
    """

    def __init__(self, model: ScalarModel, space: ScalarSpace, wind: fd.Function) -> None:
        self.model = model
        self.space = space
        self.wind = wind
        spaces = space.dofs.spaces
        self.kappa = forms.Diffusivity(fd.Function(spaces.pressure), fd.Function(spaces.constants))
        self.samples = np.empty(0)
        self._diffusion: np.ndarray | None = None

    def read(self) -> None:
        """Check the present data, and take the diffusivity at the samples of each cell."""
        topology = self.space.topology
        what = f"diffusivity of {self.model.name!r}"
        samples = at_samples(self.space.dofs, self.model.diffusivity, what)
        require(topology, samples, samples >= 0, what, "finite and not negative everywhere")
        self._check_transfers()
        if self.space.comm.allreduce(not np.array_equal(samples, self.samples)):
            self._set_diffusivity(samples)

    def _check_transfers(self) -> None:
        topology = self.space.topology
        for region in self.model.regions:
            if (h := region.coefficient) is not None:
                what = f"transfer coefficient of {self.model.name!r} on {region.label}"
                if is_uniform(h):
                    values = np.full(len(region.facets), number(h, f"The {what}"))
                else:
                    values = facet_means(topology, h, region.facets)
                cells = topology.facet_cell[region.facets]
                require(topology, values, values >= 0, what, "finite and not negative", cells)

    def _set_diffusivity(self, samples: np.ndarray) -> None:
        nodes, spread = diffusivity_of(samples)
        value = self.kappa.value
        value.dat.data_wo[value.cell_node_map().values] = nodes
        self.kappa.spread.dat.data_wo[:] = spread
        self.samples = samples
        self._diffusion = None

    def diffusion(self) -> np.ndarray:
        """The block rows of the diffusion, without the boundary's terms."""
        space = self.space
        if self._diffusion is None:
            self._diffusion = np.zeros((space.count, space.size, 5, space.size))
            if space.comm.allreduce(bool(self.kappa.value.dat.data_ro.any())):
                self._diffusion = space.blocks(self._diffusion_form, "the diffusion")
        return self._diffusion

    @cached_property
    def _diffusion_form(self) -> ufl.Form:
        functions = self.space.functions
        trial = fd.TrialFunction(functions)
        return forms.diffusion(self.space, self.kappa, trial, fd.TestFunction(functions))

    @cached_property
    def local_terms(self) -> list[LocalTerm]:
        """The source and the conditions. Only the inflow changes with the velocity."""
        space = self.space
        psi = fd.TestFunction(space.functions)
        parts = {
            what: sum(integrands) * forms.ds(space)
            for what, integrands in self._on_boundary(psi).items()
            if integrands
        }
        if (source := self.model.source) is not None:
            parts["source"] = -source * psi * space.dx(source)
        return [
            LocalTerm(space, f, f"the {what} of {self.model.name!r}") for what, f in parts.items()
        ]

    def acting_terms(self) -> list[LocalTerm]:
        """The local terms, without the inflow if no fluid crosses a boundary that has a value."""
        across = self.space.dofs.normal_unknowns(self.wind.dat.data_ro)
        regions = (region for region in self.model.regions if region.outside is not None)
        if self.space.comm.allreduce(any(across[region.facets].any() for region in regions)):
            return self.local_terms
        return [term for term in self.local_terms if self.wind not in term.form.coefficients()]

    def _on_boundary(self, psi: Expr) -> dict[str, list[Expr]]:
        space = self.space
        T = self.model.field
        inflow = []
        conditions = []
        for region in self.model.regions:

            def there(integrand: Expr, facets: np.ndarray = region.facets) -> Expr:
                return only_on(space.topology, facets, integrand)

            if region.outside is not None:
                inflow.append(there(forms.inflow(space, self.wind, T, region.outside, psi)))
            if region.outside is not None and region.is_fixed:
                nitsche = forms.given_value(space, self.kappa, T, region.outside, psi)
                conditions.append(there(nitsche))
            if region.supply is not None:
                conditions.append(there(-region.supply * psi))
        return {"inflow": inflow, "conditions": conditions}

    def is_linear_in(self, fields: Sequence[fd.Function]) -> bool:
        data = [term.derivative(field) for term in self.local_terms for field in fields]
        return not (self.diffusivity_holds(fields) or set(functions_in(data)) & set(fields))

    def diffusivity_holds(self, fields: Sequence[fd.Function]) -> bool:
        return bool(set(functions_in(s for _, s in self.model.diffusivity)) & set(fields))

    def outflow(self) -> np.ndarray:
        """What leaves through each exterior facet in unit time, for the field's present values.

        It is u·n T, and the residual's terms on the boundary for the test function 1.
        """
        return self._outflow().dat.data_ro[self.space.topology.exterior]

    @cached_property
    def _outflow(self) -> Callable[[], fd.Cofunction]:
        return assembler_of(self.outflow_form(fd.TestFunction(self.space.topology.facets.space)))

    def outflow_form(self, weight: Expr) -> ufl.Form:
        """The outflow, times a weight that is constant on each facet."""
        space = self.space
        one = space.function(np.ones_like(space.zeros()), "one")
        flux = ufl.dot(self.wind, fd.FacetNormal(space.mesh)) * self.model.field
        flux += sum(part for parts in self._on_boundary(one).values() for part in parts)
        return flux * weight * forms.ds(space)
