"""A checked problem: what the later stages know of it."""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.common.coefficients import Data, is_uniform
from mcsflow.meshes.topology import Topology
from mcsflow.methods.spaces import FIELDS, NORMAL
from mcsflow.problems.conditions import Condition

ByVolume = list[tuple[np.ndarray | slice, Expr]]
"""A scalar, as an expression for each of some sets of owned cells."""


@dataclass(frozen=True)
class Part:
    """The owned facets under one condition, and the condition's data as UFL, or None."""

    label: str
    facets: np.ndarray
    condition: Condition
    data: Data


@dataclass(frozen=True, eq=False)
class Model:
    """All data are UFL, and follow their Constants and Functions."""

    topology: Topology
    parts: list[Part]
    force: Expr | None
    viscosity: ByVolume
    drag: ByVolume
    extra: ufl.Form | None
    quadrature_degree: int

    @property
    def fixed(self) -> np.ndarray:
        """Which of the six unknowns of each owned facet a boundary condition fixes."""
        fixed = np.zeros((self.topology.facets.owned, 6), bool)
        for part in self.parts:
            for unknowns in FIELDS:
                kind = part.condition
                fixes = kind.fixes_normal if unknowns is NORMAL else kind.fixes_tangential
                fixed[part.facets, unknowns] = fixes
        return fixed

    @property
    def is_closed(self) -> bool:
        """Whether u·n is given on the whole boundary, so that the pressure lacks a level."""
        return all(part.condition.fixes_normal for part in self.parts)

    @property
    def has_fields(self) -> bool:
        """Whether the A-block has other coefficients than one viscosity for all cells."""
        (_, viscosity), *others = self.viscosity
        return bool(others or self.drag or self.extra is not None or not is_uniform(viscosity))
