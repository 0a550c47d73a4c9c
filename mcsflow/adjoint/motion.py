"""The facets' unknowns as the Functions of a Lagrangian, and the way back to those unknowns.

At order 2 the inner velocities minimise an energy a(u, u), and so change with the mesh too. With
the bubbles b, a(u, b) = 0 gives a(δu, b) = −δa(u, b).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from mcsflow.adjoint.lagrangian import Lagrangian
from mcsflow.adjoint.tensors import Unfolding, joined
from mcsflow.discretisation.reference import INNER
from mcsflow.discretisation.second_order import SecondOrder
from mcsflow.discretisation.spaces import filled


class Motions:
    """What the motions of one Lagrangian share.

    Attributes:
        condenses: whether the static condensation changes with anything that is followed.
    """

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian = lagrangian
        self.dofs = dofs = lagrangian.dofs
        self.unfolding = Unfolding(lagrangian)
        self._resistance = dofs.resistance if isinstance(dofs, SecondOrder) else []
        self.condenses = any(
            lagrangian.moves or any(map(lagrangian.follows, tensor.coefficients()))
            for tensor in self._resistance
        )

    def add_resistance(self, bubbles: np.ndarray, motion: "Motion") -> None:
        """Add −a(u, b), for the motion u and the inner velocities b."""
        left = Motion(self, self.dofs.zeros(), inner=-bubbles).on_cells()
        for tensor in self._resistance:
            self.unfolding.add(tensor, left, motion.on_cells())


class Motion:
    """(u, û, ω) for the unknowns x, plus any further `inner` velocities. Collective.

    If it `is_followed`, `derivative` gives the Lagrangian's derivative by x.
    """

    def __init__(
        self,
        motions: Motions,
        x: np.ndarray,
        is_followed: bool = False,
        inner: np.ndarray | None = None,
    ) -> None:
        self.motions = motions
        self.lagrangian = motions.lagrangian
        self.dofs = motions.dofs
        self.x = x
        self.inner = inner
        self.is_followed = is_followed
        self.by_unknowns = self.dofs.zeros()
        self.by_inner = np.zeros(self.dofs.inner_entries.shape)

    @property
    def is_needed(self) -> bool:
        """Whether the derivative by the velocity counts."""
        return self.is_followed or self.motions.condenses

    @cached_property
    def parts(self) -> list[fd.Function]:
        state = self.dofs.unpack(self.x)
        pairs = zip(self.dofs.spaces.kinematic.subspaces, state.dat, strict=True)
        u, *others = parts = [filled(space.collapse(), part.data_ro) for space, part in pairs]
        if self.inner is not None:
            u.dat.data[self.dofs.inner_entries] += self.inner
        self.lagrangian.follow(u, self.is_needed)
        for part in others:
            self.lagrangian.follow(part, self.is_followed)
        return parts

    @property
    def velocity(self) -> fd.Function:
        return self.parts[0]

    def on(self, factors: Sequence[int]) -> Expr:
        """What stands for it in a form on these factors of the kinematic space."""
        return joined([self.parts[factor] for factor in factors])

    def on_cells(self, factors: Sequence[int] | None = None) -> np.ndarray:
        """Its entries on each owned cell, in Slate's order."""
        parts = self.parts if factors is None else [self.parts[factor] for factor in factors]
        entries = (part.dat.data_ro_with_halos[part.cell_node_map().values] for part in parts)
        return np.hstack([own.reshape(len(own), np.prod(own.shape[1:])) for own in entries])

    def add_on_cells(self, factors: Sequence[int], weights: np.ndarray) -> None:
        """Add to the derivative, by the transpose of `on_cells`."""
        dofs = self.dofs
        extensions = dofs.extensions(slice(None))
        X = np.concatenate([extensions[factor] for factor in factors], axis=1)
        shares = (weights[:, None] @ X).reshape(-1, dofs.size)
        self.by_unknowns += dofs.topology.neighbours.summed(shares)
        if dofs.is_condensed and factors[0] == 0:
            self.by_inner += weights[:, INNER]

    def add_velocity(self, entries: np.ndarray | None) -> None:
        """Add a derivative by the velocity's entries."""
        if entries is not None:
            self.by_unknowns += self.dofs.velocity_load(entries)
            self.by_inner += entries[self.dofs.inner_entries]

    def derivative(self) -> np.ndarray:
        """The derivative by x, once all has been added. The condensation's goes to the mesh."""
        dofs = self.dofs
        parts: list[Any] = vars(self).get("parts", [None] * len(dofs.fields))
        by_velocity, *others = (part and self.lagrangian.take(part) for part in parts)
        self.add_velocity(by_velocity)
        for field, entries in zip(dofs.fields[1:], others, strict=True):
            if entries is not None:
                self.by_unknowns[:, field] += entries.reshape(self.by_unknowns[:, field].shape)
        if isinstance(dofs, SecondOrder) and self.motions.condenses:
            self.motions.add_resistance(dofs.condensation.response(self.by_inner, True), self)
        return self.by_unknowns
