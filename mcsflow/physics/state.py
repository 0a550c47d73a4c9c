"""The unknowns of the whole problem, as named blocks of one array."""

import math
from collections.abc import Mapping

import numpy as np

Shapes = Mapping[str, tuple[int, ...]]


class State:
    """The blocks are views of `values`. A residual has the same blocks, one for each equation.

    Attributes:
        kinematic: the unknowns of u, û and ω on each owned facet. Dirichlet ones are zero.
        pressure: the mean on each owned cell.
        outlets: the pressure of each outlet. All ranks hold the same, and it comes last.
    """

    kinematic: np.ndarray
    pressure: np.ndarray
    outlets: np.ndarray

    def __init__(self, shapes: Shapes, values: np.ndarray | None = None) -> None:
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        self.shapes = shapes
        self.values = np.zeros(ends[-1]) if values is None else values
        blocks = np.split(self.values, ends[:-1])
        for (name, shape), block in zip(shapes.items(), blocks, strict=True):
            setattr(self, name, block.reshape(shape))

    @property
    def distributed(self) -> np.ndarray:
        """The entries that only this rank has: all but the outlets'."""
        return self.values[: len(self.values) - len(self.outlets)]

    def like(self, values: np.ndarray | None = None, **blocks: np.ndarray | float) -> "State":
        """A state with these blocks, and elsewhere with the `values`, or with zeros."""
        state = State(self.shapes, values)
        for name, block in blocks.items():
            getattr(state, name)[:] = block
        return state

    def copy(self) -> "State":
        return self.like(self.values.copy())

    def __add__(self, other: "State") -> "State":
        return self.like(self.values + other.values)

    def __sub__(self, other: "State") -> "State":
        return self.like(self.values - other.values)
