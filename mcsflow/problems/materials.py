"""The present values of the coefficients, cell by cell and facet by facet."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from mcsflow.common.coefficients import is_on_quadrature_points, is_uniform, number, rule_for
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, refuse, smallest
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.interpolation import facet_means
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Slip
from mcsflow.problems.cover import ByVolume
from mcsflow.problems.model import Model


@dataclass(frozen=True, eq=False)
class Materials:
    """The coefficients, as the rank's own cells and exterior facets have them.

    Attributes:
        viscosity: at the samples of each cell. A law is taken at its `trial_rate`.
        drag: on each cell, or None if it is zero everywhere.
        slip_length: on each exterior facet. It is zero where the tangential velocity is given, and
            infinite where that meets no friction.
    """

    viscosity: np.ndarray
    drag: np.ndarray | None
    slip_length: np.ndarray
    density: float


def materials_of(model: Model, dofs: FacetDofs) -> Materials:
    """Evaluate and check the coefficients. Collective."""
    topology = model.topology
    density = number(model.density, "The density")
    if density <= 0:
        raise InputError(f"The density is {density:g}: it must be positive.")
    viscosity = viscosities(model, dofs, trial_rate(model, dofs))
    drag = drags(model, dofs)
    require(topology, drag, drag >= 0, "drag", "finite and not negative everywhere")
    has_drag = topology.comm.allreduce(bool(drag.any()))
    return Materials(viscosity, drag if has_drag else None, _slip_lengths(model), density)


def drags(
    model: Model, dofs: FacetDofs, transform: Callable[[Expr], Expr] = lambda drag: drag
) -> np.ndarray:
    """The drag on each owned cell, or what `transform` makes of its expressions. Collective."""
    values = np.zeros(len(model.topology.volumes))
    for cells, scalar in model.drag:
        values[cells] = at_centres(dofs, transform(scalar), "drag")[cells]
    return values


def viscosities(model: Model, dofs: FacetDofs, rates: np.ndarray | float) -> np.ndarray:
    """The viscosity at the samples of the owned cells, for the shear rates there. Collective."""
    values = at_rates(model, dofs, rates)
    demand = "positive and finite everywhere"
    if model.has_law:
        low, high = (extreme(dofs.comm, np.array(rates)) for extreme in (smallest, largest))
        demand += f", so mend its law for the shear rates from {low:.3g} to {high:.3g}"
    require(model.topology, values, values > 0, "viscosity", demand)
    return values


def exponents(
    model: Model, dofs: FacetDofs, rates: np.ndarray, viscosity: np.ndarray
) -> np.ndarray:
    """d log(viscosity) / d log(rate) at the samples, where it has the given values. Collective."""
    return np.nan_to_num(at_rates(model, dofs, rates, partial(by_log_rate, model)) / viscosity)


def by_log_rate(model: Model, law: Expr) -> Expr:
    """d law / d log(rate)."""
    return expand_derivatives(ufl.derivative(law, model.shear_rate, model.shear_rate))


def stress_slopes(model: Model, dofs: FacetDofs, rate: float) -> np.ndarray:
    """d log(stress) / d log(rate) at the samples, at one rate. It is 1 where the law fails."""
    with np.errstate(all="ignore"):
        return 1 + exponents(model, dofs, np.array(rate), at_rates(model, dofs, rate))


def trial_rate(model: Model, dofs: FacetDofs) -> float:
    """A shear rate, as near 1 as may be, at which the viscosity is positive on every cell."""
    if not model.has_law:
        return 1.0
    for power in sorted(range(-12, 13), key=abs):
        values = at_rates(model, dofs, 10.0**power)
        if not dofs.comm.allreduce(not ((values > 0) & np.isfinite(values)).all()):
            return 10.0**power
    raise InputError(
        "The law gives no viscosity that is positive and finite everywhere, at any shear rate "
        "from 1e-12 to 1e12: check its formula and its numbers."
    )


def at_rates(
    model: Model,
    dofs: FacetDofs,
    rates: np.ndarray | float,
    transform: Callable[[Expr], Expr] = lambda law: law,
) -> np.ndarray:
    """The samples of the viscosity, or of what `transform` makes of its expressions."""
    laws = [(cells, transform(given)) for cells, given in model.viscosity]
    return at_samples(dofs, laws, "viscosity", model.shear_rate if model.has_law else None, rates)


def at_samples(
    dofs: FacetDofs,
    coefficient: ByVolume,
    what: str,
    shear_rate: Expr | None = None,
    rates: np.ndarray | float = 0.0,
) -> np.ndarray:
    """A coefficient at the samples of the owned cells, where any `shear_rate` is `rates`."""
    values = np.zeros((len(dofs.topology.volumes), dofs.samples))
    rates = rates + values

    def with_rate(scalar: Expr, make: Callable[[np.ndarray], Expr], rate: np.ndarray) -> Expr:
        return scalar if shear_rate is None else ufl.replace(scalar, {shear_rate: make(rate)})

    for cells, scalar in coefficient:
        if not (is_uniform(scalar) or is_on_quadrature_points(scalar)):
            values[cells] = dofs.sample(with_rate(scalar, dofs.from_samples, rates))[cells]
        elif shear_rate is None:
            values[cells] = at_centres(dofs, scalar, what)[cells, None]
        else:
            for column, rate in enumerate(rates.T):
                at_rate = with_rate(scalar, dofs.spaces.on_cells, rate)
                values[cells, column] = at_centres(dofs, at_rate, what)[cells]
    return values


def at_centres(dofs: FacetDofs, scalar: Expr, what: str) -> np.ndarray:
    """The value at each owned cell's centre. Data on quadrature points give their mean instead."""
    volumes = dofs.topology.volumes
    if is_uniform(scalar):
        return np.full(len(volumes), number(scalar, f"The {what}"))
    space = dofs.spaces.constants
    if not is_on_quadrature_points(scalar):
        return fd.Function(space).interpolate(scalar).dat.data_ro
    integrals = fd.assemble(scalar * fd.TestFunction(space) * fd.dx(**rule_for(scalar, 0)))
    return integrals.dat.data_ro / volumes


def _slip_lengths(model: Model) -> np.ndarray:
    topology = model.topology
    lengths = np.zeros(len(topology.exterior))
    for region in model.regions:
        rows = np.searchsorted(topology.exterior, region.facets)
        what = f"slip length on {region.label}"
        if isinstance(region.condition, Slip) and region.data is not None:
            if is_uniform(region.data):
                lengths[rows] = number(region.data, f"The {what}")
            else:
                lengths[rows] = facet_means(topology, region.data, region.facets)
            demand = "positive and finite. For 0 use NoSlip(), and without friction Slip()"
            cells = topology.facet_cell[region.facets]
            require(topology, lengths[rows], lengths[rows] > 0, what, demand, cells)
        elif not region.condition.fixes_tangential:
            lengths[rows] = np.inf
    return lengths


def require(
    topology: Topology,
    values: np.ndarray,
    sound: np.ndarray,
    what: str,
    demand: str,
    cells: np.ndarray | None = None,
) -> None:
    """Refuse the first value that is not finite and `sound`, with its place. Collective."""
    message = None
    for wrong in np.argwhere(~(sound & np.isfinite(values)))[:1]:
        place = topology.where(wrong[0] if cells is None else cells[wrong[0]])
        message = f"The {what} is {values[*wrong]:g} {place}: it must be {demand}."
    refuse(topology.comm, message)
