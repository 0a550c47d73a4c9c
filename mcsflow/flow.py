"""A computed flow, and what can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from mcsflow.errors import InputError
from mcsflow.meshes.tags import names_of, resolve
from mcsflow.totals import Piece, touching


@dataclass(frozen=True)
class Report:
    """How a flow was computed.

    `seconds` includes the set-up that this solve needed, and `phases` splits it up. `residuals`
    has the relative residual norm before the first step and after each one.
    """

    method: str
    solver: str
    cells: int
    unknowns: int
    ranks: int
    iterations: int
    seconds: float
    phases: Mapping[str, float]
    residuals: tuple[float, ...] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """The result of `solve`. Later changes to the problem's data leave it as it is.

    `viscosity` is the one used, constant on each cell. `dissipation` is the viscous power a(u, u),
    which equals the work of all forces. The boundary integrals need no communication.
    """

    velocity: fd.Function
    pressure: fd.Function
    vorticity: fd.Function
    viscosity: fd.Function
    dissipation: float
    report: Report
    _pieces: tuple[Piece, ...]
    _interior_tags: tuple[int, ...]
    _recover_stress: Callable[[], fd.Function]

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self.velocity.function_space().mesh()

    @cached_property
    def stress(self) -> fd.Function:
        """The viscous stress, without the pressure. Its first use computes it, collectively."""
        stress = self._recover_stress()
        stress.rename("stress")
        return stress

    @property
    def boundaries(self) -> list[int | str]:
        """The tags of the boundary, with UNTAGGED last if there is such a part."""
        tags = {tag for piece in self._pieces for tag in piece.tags}
        return sorted(tags, key=lambda tag: (isinstance(tag, str), tag))

    def _on(self, boundary: Any) -> list[Piece]:
        names = names_of(self.mesh).boundaries
        tags = resolve(boundary, self.boundaries, names, interior=self._interior_tags)
        return touching(self._pieces, tags)

    def area(self, boundary: Any) -> float:
        """The area of a boundary: a tag, a name, or a tuple of them."""
        return sum(piece.area for piece in self._on(boundary))

    def flux(self, boundary: Any) -> float:
        """The volume that leaves through a boundary in unit time."""
        return sum(piece.flux for piece in self._on(boundary))

    def mean_pressure(self, boundary: Any) -> float:
        """The mean over a boundary of the pressure in the cells next to it."""
        return sum(piece.pressure for piece in self._on(boundary)) / self.area(boundary)

    def force(self, boundary: Any) -> np.ndarray:
        """The force of the fluid on a boundary, pressure included."""
        return np.sum([piece.force for piece in self._on(boundary)], axis=0)

    def torque(self, boundary: Any, about: Sequence[float] = (0, 0, 0)) -> np.ndarray:
        """The torque of the fluid on a boundary, about a point."""
        try:
            point = np.asarray(about, float).reshape(3)
        except (TypeError, ValueError):
            point = np.full(3, np.nan)
        if not np.isfinite(point).all():
            raise InputError(f"about is {about!r}: give a point, such as (0, 0, 0).")
        pieces = self._on(boundary)
        return np.sum([p.torque + np.cross(p.centre - point, p.force) for p in pieces], axis=0)
