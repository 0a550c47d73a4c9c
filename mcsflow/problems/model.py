"""A checked problem: what the later stages know of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, is_uniform
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.interpolation import only_on
from mcsflow.meshes.topology import Topology
from mcsflow.problems.conditions import Condition, NoSlip, Slip, Velocity

ByVolume = list[tuple[np.ndarray | slice, Expr]]
"""A scalar, as an expression for each of some sets of owned cells."""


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

    A problem's own model has the `dofs` of order 1, and a solver of order 2 replaces that. If the
    viscosity has a law, that is a function of `shear_rate`, which `materials.py` sets.
    """

    dofs: FacetDofs
    regions: list[BoundaryRegion]
    force: Expr | None
    viscosity: ByVolume
    drag: ByVolume
    extra: ufl.Form | None
    quadrature_degree: int
    density: Expr
    convects: bool
    shear_rate: fd.Function | None

    @property
    def topology(self) -> Topology:
        return self.dofs.topology

    def in_basis(self, dofs: FacetDofs) -> "Model":
        extra = self.extra
        if extra is not None:
            space = dofs.spaces.velocity
            arguments = fd.TestFunction(space), fd.TrialFunction(space)
            extra = ufl.replace(extra, dict(zip(extra.arguments(), arguments, strict=True)))
        return replace(self, dofs=dofs, extra=extra)

    def regions_of(self, kind: Any) -> list[BoundaryRegion]:
        return [part for part in self.regions if isinstance(part.condition, kind)]

    @property
    def is_linear(self) -> bool:
        return not self.convects and self.shear_rate is None

    @property
    def walls(self) -> np.ndarray:
        """The owned facets of the boundary, without those that are known to be openings."""
        return np.concatenate(
            [np.empty(0, int), *(part.facets for part in self.regions_of(NoSlip | Slip | Velocity))]
        )

    @cached_property
    def given_velocity(self) -> Expr | None:
        """The data of all Velocity conditions, and zero on the rest of the boundary."""
        data = [
            only_on(self.topology, part.facets, part.data) for part in self.regions_of(Velocity)
        ]
        return sum(data[1:], data[0]) if data else None

    @property
    def fixed(self) -> np.ndarray:
        """Which of the unknowns of each owned facet a boundary condition fixes."""
        fixed = np.zeros((self.topology.facets.owned, self.dofs.size), bool)
        for part in self.regions:
            for unknowns in self.dofs.fields:
                kind = part.condition
                fixes = kind.fixes_normal if unknowns is self.dofs.normal else kind.fixes_tangential
                fixed[part.facets, unknowns] = fixes
        return fixed

    @property
    def is_closed(self) -> bool:
        """Whether u·n is given on the whole boundary, so that the pressure lacks a level."""
        return all(part.condition.fixes_normal for part in self.regions)

    @property
    def has_fields(self) -> bool:
        """Whether the A-block has other coefficients than one viscosity for all cells."""
        (_, viscosity), *others = self.viscosity
        return bool(others or self.drag or self.extra is not None or not is_uniform(viscosity))
