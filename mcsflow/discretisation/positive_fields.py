"""A positive coefficient, such as ν, as the methods take it from its samples in each cell."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.common.parallel import largest
from mcsflow.common.quadrature import rule
from mcsflow.discretisation.spaces import Spaces, filled, to_corners

# Within a cell the coefficient stays within a factor of 4 of its mean, so that a jump which the
# mesh does not follow is not extrapolated.
MAX_VARIATION = np.log(4)


@dataclass(frozen=True, eq=False)
class PositiveField:
    """The coefficient of order 1, which is constant on each cell. `samples` has one column."""

    spaces: Spaces
    samples: np.ndarray

    @cached_property
    def means(self) -> np.ndarray:
        """The geometric mean on each owned cell."""
        return self.samples[:, 0]

    @cached_property
    def mean(self) -> fd.Function:
        """`means` as a Function, for forms."""
        return self.spaces.on_cells(self.means)

    @cached_property
    def variation(self) -> np.ndarray | None:
        """log(value / mean) at the corners, or None if that is zero on all ranks. Collective."""
        return None

    @property
    def expression(self) -> Expr:
        """The whole coefficient, for forms."""
        return self.mean

    @property
    def at_samples(self) -> np.ndarray:
        """The values of `expression` at the samples."""
        return self.samples

    def as_function(self, name: str) -> fd.Function:
        """The coefficient in the pressure's space."""
        return filled(self.spaces.pressure, self.means, name)

    def derivatives(self) -> dict[fd.Function, np.ndarray]:
        """For each Function in `expression`, d(value at a node) / d log(sample) on each cell."""
        return {self.mean: self.samples[:, None]}


class LogLinearField(PositiveField):
    """The coefficient of order 2: mean · exp(l), with a linear l, from four samples in a cell."""

    @cached_property
    def means(self) -> np.ndarray:
        first = self.samples[:, :1]  # With this, equal samples give exactly their value.
        return first[:, 0] * np.exp(np.log(self.samples / first).mean(axis=1))

    @cached_property
    def variation(self) -> np.ndarray | None:
        logarithms, excess = self._unlimited()
        if largest(self.spaces.mesh.comm, abs(logarithms)) < 1e-12:
            return None
        return logarithms / np.maximum(excess, 1)

    def _unlimited(self) -> tuple[np.ndarray, np.ndarray]:
        """l at the corners, and the greatest |l| of each cell over `MAX_VARIATION`."""
        logarithms = to_corners(np.log(self.samples / self.means[:, None]))
        return logarithms, abs(logarithms).max(axis=1, keepdims=True, initial=0) / MAX_VARIATION

    @property
    def _at_corners(self) -> np.ndarray:
        return np.zeros_like(self.samples) if self.variation is None else self.variation

    @cached_property
    def _logarithm(self) -> fd.Function:
        return self.spaces.at_corners(self._at_corners)

    @property
    def expression(self) -> Expr:
        return self.mean * ufl.exp(self._logarithm)

    @property
    def at_samples(self) -> np.ndarray:
        return self.means[:, None] * np.exp(self._at_corners @ rule(4, 2)[0].T)

    def as_function(self, name: str) -> fd.Function:
        return self.spaces.at_corners(self.means[:, None] * np.exp(self._at_corners), name)

    def derivatives(self) -> dict[fd.Function, np.ndarray]:
        """Where the limit acts, l is l₀ / e with e = |l₀(a)| / MAX_VARIATION at one corner a."""
        logarithms, excess = self._unlimited()
        of_unlimited = to_corners(np.eye(4) - 1 / 4).T
        of_logarithm = np.tile(of_unlimited, (len(logarithms), 1, 1))
        limited = np.flatnonzero(excess > 1)
        corner = abs(logarithms[limited]).argmax(axis=1)
        shape = logarithms[limited] / logarithms[limited, corner][:, None]
        of_logarithm[limited] -= shape[:, :, None] * of_unlimited[corner][:, None, :]
        of_logarithm[limited] /= excess[limited, None]
        of_mean = np.repeat(self.means[:, None, None] / 4, 4, axis=2)
        return {self.mean: of_mean, self._logarithm: of_logarithm}


def positive_field(spaces: Spaces, samples: np.ndarray) -> PositiveField:
    """The coefficient that the order of `spaces` makes of the samples."""
    return (PositiveField if spaces.order == 1 else LogLinearField)(spaces, samples)


def uniform_field(spaces: Spaces, cells: int) -> PositiveField:
    """The coefficient 1, on a rank with so many cells."""
    return positive_field(spaces, np.ones((cells, 1 if spaces.order == 1 else 4)))
