"""The present values of the coefficients, cell by cell and facet by facet."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from mcsflow.common.coefficients import is_on_quadrature_points, is_uniform, number, rule_for
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest, refuse, smallest
from mcsflow.common.quadrature import rule
from mcsflow.discretisation.interpolation import facet_means
from mcsflow.discretisation.spaces import at_points, to_corners
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Slip
from mcsflow.problems.model import ByVolume, Model


@dataclass(frozen=True, eq=False)
class Materials:
    """`samples` of the viscosity and `drag` are on the owned cells, `slip_length` on the exterior
    facets. At order 2 a cell has four samples.

    The drag is None if it is zero everywhere. The slip length is zero where the tangential
    velocity is given, and infinite where it meets no friction.
    """

    samples: np.ndarray
    drag: np.ndarray | None
    slip_length: np.ndarray
    density: float
    comm: MPI.Comm

    @cached_property
    def viscosity(self) -> np.ndarray:
        """One number a cell."""
        if self.samples.ndim == 1:
            return self.samples
        first = self.samples[:, :1]
        return first[:, 0] * np.exp(np.log(self.samples / first).mean(axis=1))

    @cached_property
    def variation(self) -> np.ndarray | None:
        """That of its logarithm at the corners, if any cell has one. Collective.

        It is kept within a factor of 4, so that a jump which the mesh does not follow is not
        extrapolated.
        """
        if self.samples.ndim == 1:
            return None
        logarithms = to_corners(np.log(self.samples / self.viscosity[:, None]))
        sizes = abs(logarithms).max(axis=1, keepdims=True, initial=0)
        if largest(self.comm, sizes) < 1e-12:
            return None
        return logarithms / np.maximum(sizes / np.log(4), 1)

    @property
    def taken(self) -> np.ndarray:
        """The viscosity that the method takes where the samples are. Collective."""
        if self.variation is None:
            return self.samples
        return self.viscosity[:, None] * np.exp(self.variation @ rule(4, 2)[0].T)


def materials_of(model: Model) -> Materials:
    """A law is taken at its `trial_rate`. Collective."""
    topology = model.topology
    density = number(model.density, "The density")
    if density <= 0:
        raise InputError(f"The density is {density:g}: it must be positive.")
    viscosity = viscosities(model, trial_rate(model))
    drag = _on_cells(topology, model.drag, "drag")
    _require(topology, drag, drag >= 0, "drag", "finite and not negative everywhere")
    has_drag = topology.comm.allreduce(bool(drag.any()))
    return Materials(
        viscosity, drag if has_drag else None, _slip_lengths(model), density, topology.comm
    )


def viscosities(model: Model, rates: np.ndarray | float) -> np.ndarray:
    """The samples on the owned cells, for the shear rates there."""
    values = _at_rates(model, rates)
    demand = "positive and finite everywhere"
    if model.shear_rate is not None:
        low, high = (
            extreme(model.topology.comm, np.array(rates)) for extreme in (smallest, largest)
        )
        demand += f", so mend its law for the shear rates from {low:.3g} to {high:.3g}"
    _require(model.topology, values, values > 0, "viscosity", demand)
    return values


def exponents(model: Model, rates: np.ndarray, viscosity: np.ndarray) -> np.ndarray:
    """d log(viscosity) / d log(rate), kept from where the stress would fall with the rate."""
    step = 1e-7
    slopes = (_at_rates(model, rates * (1 + step)) / viscosity - 1) / step
    return np.clip(np.nan_to_num(slopes), -0.99, 20)


def trial_rate(model: Model) -> float:
    """A shear rate, as near 1 as may be, at which the viscosity is positive on every cell."""
    if model.shear_rate is None:
        return 1.0
    for power in sorted(range(-12, 13), key=abs):
        values = _at_rates(model, 10.0**power)
        if not model.topology.comm.allreduce(not ((values > 0) & np.isfinite(values)).all()):
            return 10.0**power
    raise InputError(
        "The law gives no viscosity that is positive and finite everywhere, at any shear rate "
        "from 1e-12 to 1e12: check its formula and its numbers."
    )


def _at_rates(model: Model, rates: np.ndarray | float) -> np.ndarray:
    topology = model.topology
    spaces = model.dofs.spaces
    if model.dofs.order == 1:
        if model.shear_rate is not None:
            model.shear_rate.dat.data_wo[:] = rates
        return _on_cells(topology, model.viscosity, "viscosity")
    values = np.zeros((len(topology.volumes), 4))
    mapping = {}
    if model.shear_rate is not None:
        mapping = {model.shear_rate: spaces.at_corners(to_corners(rates + values))}
    for cells, scalar in model.viscosity:
        if is_uniform(scalar) or is_on_quadrature_points(scalar):
            values[cells] = _on_cells(topology, [(cells, scalar)], "viscosity")[cells, None]
        else:
            values[cells] = at_points(spaces, ufl.replace(scalar, mapping))[cells]
    return values


def _on_cells(topology: Topology, given: ByVolume, what: str) -> np.ndarray:
    values = np.zeros(len(topology.volumes))
    for cells, scalar in given:
        if is_uniform(scalar):
            values[cells] = number(scalar, f"The {what}")
        else:
            values[cells] = _at_centres(topology, scalar)[cells]
    return values


def _at_centres(topology: Topology, scalar: Expr) -> np.ndarray:
    """Data that are stored at quadrature points have no value there, and give their mean."""
    space = fd.FunctionSpace(topology.mesh, "DG", 0)
    if not is_on_quadrature_points(scalar):
        return fd.Function(space).interpolate(scalar).dat.data_ro
    integrals = fd.assemble(scalar * fd.TestFunction(space) * fd.dx(**rule_for(scalar, 0)))
    return integrals.dat.data_ro / topology.volumes


def _slip_lengths(model: Model) -> np.ndarray:
    topology = model.topology
    lengths = np.zeros(len(topology.exterior))
    for part in model.regions:
        rows = np.searchsorted(topology.exterior, part.facets)
        what = f"slip length on {part.label}"
        if isinstance(part.condition, Slip) and part.data is not None:
            if is_uniform(part.data):
                lengths[rows] = number(part.data, f"The {what}")
            else:
                lengths[rows] = facet_means(topology, part.data, part.facets)
            demand = "positive and finite. For 0 use NoSlip(), and without friction Slip()"
            cells = topology.facet_cell[part.facets]
            _require(topology, lengths[rows], lengths[rows] > 0, what, demand, cells)
        elif not part.condition.fixes_tangential:
            lengths[rows] = np.inf
    return lengths


def _require(
    topology: Topology,
    values: np.ndarray,
    sound: np.ndarray,
    what: str,
    demand: str,
    cells: np.ndarray | None = None,
) -> None:
    message = None
    for wrong in np.argwhere(~(sound & np.isfinite(values)))[:1]:
        place = topology.where(wrong[0] if cells is None else cells[wrong[0]])
        message = f"The {what} is {values[*wrong]:g} {place}: it must be {demand}."
    refuse(topology.comm, message)
