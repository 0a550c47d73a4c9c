"""The present values of the coefficients, cell by cell and facet by facet."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from mcsflow.common.coefficients import is_on_quadrature_points, is_uniform, number, rule_for
from mcsflow.common.parallel import refuse
from mcsflow.meshes.topology import Topology
from mcsflow.methods.interpolation import facet_means
from mcsflow.problems.conditions import Slip
from mcsflow.problems.model import ByVolume, Model


@dataclass(frozen=True, eq=False)
class Materials:
    """`viscosity` and `drag` are on the owned cells, `slip_length` on the exterior facets.

    The drag is None if it is zero everywhere. The slip length is zero where the tangential
    velocity is given, and infinite where it meets no friction.
    """

    viscosity: np.ndarray
    drag: np.ndarray | None
    slip_length: np.ndarray


def materials_of(model: Model) -> Materials:
    """Collective."""
    topology = model.topology
    viscosity = _on_cells(topology, model.viscosity, "viscosity")
    _require(topology, viscosity, viscosity > 0, "viscosity", "positive and finite everywhere")
    drag = _on_cells(topology, model.drag, "drag")
    _require(topology, drag, drag >= 0, "drag", "finite and not negative everywhere")
    has_drag = topology.comm.allreduce(bool(drag.any()))
    return Materials(viscosity, drag if has_drag else None, _slip_lengths(model))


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
    for part in model.parts:
        rows, what = np.searchsorted(topology.exterior, part.facets), f"slip length on {part.label}"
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
    for wrong in np.flatnonzero(~(sound & np.isfinite(values)))[:1]:
        place = topology.where(wrong if cells is None else cells[wrong])
        message = f"The {what} is {values[wrong]:g} {place}: it must be {demand}."
    refuse(topology.comm, message)
