"""The two penalties for stretched cells. `discretisation/penalties.py` says why they are needed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl import avg, dot, jump
from ufl.core.expr import Expr

from mcsflow.discretisation import penalties
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.operators.assembled import require_overlap
from mcsflow.discretisation.operators.base import Operator
from mcsflow.physics.term import Term, TermData


class SlopePenalty(Term):
    """w ν/h ((I − Π⁰)[u_t], (I − Π⁰)[v_t]) on each facet.

    Of the facet's two cells it takes the greater aspect, the mean of 1/h and the harmonic mean of
    ν. On the boundary the jump is u less the given velocity.
    """

    name = penalties.NAME
    is_linear = True
    scales_with_viscosity = True

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return data.options.stabilised

    def residual(self, u: Expr, v: Expr) -> ufl.Form:
        spaces = self.spaces
        model = self.data.model
        nu = self.data.nu.mean
        weight = spaces.on_facets(slope_weights(self.data).in_series, Derived.SLOPE_WEIGHT)
        u, v = (penalties.slope(spaces, w) for w in (u, v))
        rule = {"degree": 2 * spaces.order}
        form = avg(weight) / avg(1 / nu) * dot(jump(u), jump(v)) * fd.dS(**rule)
        form += weight * nu * dot(u, v) * fd.ds(**rule)
        if model.given_velocity is None:
            return form
        given = weight * nu * dot(model.given_velocity, v)
        return form - given * fd.ds(degree=model.quadrature_degree)

    def operator(self) -> Operator:
        facets = self.dofs.facets
        require_overlap(self.dofs.topology, self.name)  # as its derivative through a law does

        def coefficients() -> np.ndarray:
            weights = slope_weights(self.data).in_series
            return weights * facets.cell_counts / facets.sums(1 / self.data.nu.means)

        fast = self.data.options.use_kernels and self.dofs.slope_penalty_operator(coefficients)
        return fast or super().operator()


class SlopeWeights(NamedTuple):
    """On each owned facet: w, w/h, and that in series with the wall's friction ν / (2 length)."""

    w: np.ndarray
    over_height: np.ndarray
    in_series: np.ndarray


def slope_weights(data: TermData) -> SlopeWeights:
    """Slivers are left alone, as the penalty would lock them. So is a wall without friction."""
    topology = data.dofs.topology
    facets = topology.facets
    w = facets.extremes(_weights_of(data), MPI.MAX)
    weights = w * topology.all_areas / 3 * facets.sums(1 / topology.volumes) / facets.cell_counts
    lengths = data.materials.slip_length
    holds = np.isfinite(lengths) if penalties.slope_allows_slip(data.dofs.spaces) else lengths == 0
    outer = weights[topology.exterior]
    in_series = weights.copy()
    in_series[topology.exterior] = holds * outer / (1 + 2 * outer * np.where(holds, lengths, 0))
    return SlopeWeights(w, weights, in_series)


class MeanPenalty(Term):
    """3 w ν/h (Π⁰(û − u)_t, Π⁰(v̂ − v)_t) on each cell's boundary."""

    name = penalties.NAME
    is_linear = True
    scales_with_viscosity = True
    load_form = None

    @classmethod
    def applies(cls, data: TermData) -> bool:
        return data.options.stabilised and data.method.needs_mean_penalty

    @property
    def space(self) -> WithGeometry:
        return self.spaces.kinematic

    def residual(self, u: Expr, v: Expr) -> fd.slate.TensorBase:
        return penalties.mean_penalty(self.spaces, _weights_of(self.data), self.data.nu.mean)

    def boundary_work(self, state: Sequence[Expr], motion: Sequence[Expr]) -> list[ufl.Integral]:
        return []

    def operator(self) -> Operator:
        coefficients = _weights_of(self.data).max(axis=1) * self.data.nu.means
        fast = self.data.options.use_kernels and self.dofs.mean_penalty_operator(coefficients)
        return fast or super().operator()

    def ingredients(self) -> Iterator[Any]:
        yield self.data.nu.means


def _weights_of(data: TermData) -> np.ndarray:
    assert data.options.penalty_weights is not None
    return data.options.penalty_weights
