"""A checked problem: what the later stages know of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, functions_in, is_uniform
from mcsflow.discretisation.interpolation import only_on
from mcsflow.meshes.boundary_pieces import connected_pieces
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Condition, NoSlip, Opening, Slip, Velocity
from mcsflow.problems.cover import ByVolume
from mcsflow.problems.extra import ExtraForm
from mcsflow.problems.scalar_model import ScalarModel


@dataclass(frozen=True)
class BoundaryRegion:
    """The owned facets under one condition, and the condition's data as UFL, or None."""

    label: str
    tags: tuple[int | str, ...]
    facets: np.ndarray
    condition: Condition
    data: Data


@dataclass(frozen=True, eq=False)
class Model:
    """All data are UFL, and follow their Constants and Functions.

    If the viscosity has a law, `shear_rate` stands for the rate in it, and `materials.py` replaces
    that by the flow's.
    """

    topology: Topology
    regions: list[BoundaryRegion]
    force: Expr | None
    viscosity: ByVolume
    drag: ByVolume
    extra: ExtraForm | None
    quadrature_degree: int
    density: Expr
    convects: bool
    shear_rate: fd.Function | None
    scalars: tuple[ScalarModel, ...] = ()

    def data(self) -> list[Any]:
        """All data of the flow. Some are UFL."""
        data: list[Any] = [self.force, self.density, self.extra and self.extra.form]
        data += [scalar for _, scalar in (*self.viscosity, *self.drag)]
        for region in self.regions:
            data += [region.data, *vars(region.condition).values()]
        return data

    def coefficients(self) -> list[fd.Function]:
        """The Functions in those data."""
        return functions_in(self.data())

    def regions_of(self, kind: Any) -> list[BoundaryRegion]:
        return [region for region in self.regions if isinstance(region.condition, kind)]

    @property
    def has_law(self) -> bool:
        """Whether the viscosity depends on the shear rate anywhere."""
        return self.shear_rate is not None

    @property
    def has_uniform_viscosity(self) -> bool:
        """Whether one number is the viscosity of all cells, whatever values the data take."""
        (_, viscosity), *others = self.viscosity
        return not others and is_uniform(viscosity)

    @property
    def walls(self) -> np.ndarray:
        """The owned facets of the boundary, without those that are known to be openings."""
        regions = self.regions_of(NoSlip | Slip | Velocity)
        return np.concatenate([np.empty(0, int), *(region.facets for region in regions)])

    @cached_property
    def openings(self) -> tuple[int, np.ndarray]:
        """The number of connected openings, and the index of each owned facet's. Collective.

        A facet that is not open has the number of openings in place of an index.
        """
        facets = np.concatenate([np.empty(0, int), *(r.facets for r in self.regions_of(Opening))])
        count, pieces = connected_pieces(self.topology, facets)
        indices = np.full(self.topology.facets.owned, count)
        indices[facets] = pieces
        return count, indices

    @cached_property
    def given_velocity(self) -> Expr | None:
        """The data of all Velocity conditions, and zero on the rest of the boundary."""
        data = [only_on(self.topology, r.facets, r.data) for r in self.regions_of(Velocity)]
        return sum(data[1:], data[0]) if data else None

    @property
    def is_closed(self) -> bool:
        """Whether u·n is given on the whole boundary, so that the pressure lacks a level."""
        return all(region.condition.fixes_normal for region in self.regions)
