"""The fast operators of inertia at order 2. `physics/terms/convection.py` has their form."""

import numpy as np

from mcsflow.backend.compiled import Record
from mcsflow.common.quadrature import rule
from mcsflow.discretisation import kernels, reference
from mcsflow.discretisation.dofs import Transport
from mcsflow.discretisation.operators.form_action import FormAction
from mcsflow.meshes import quadratic
from mcsflow.meshes.topology import Topology

CELL_DEGREE = 5  # of the form's two rules
SIDE_DEGREE = 6


class QuadraticCells:
    """The functions of quadratic.c on the rank's cells. Every method is collective.

    `extension` gives each cell's inner velocities from the unknowns of its facets.
    """

    def __init__(self, topology: Topology, extension: np.ndarray) -> None:
        self.facets = facets = topology.facets
        self.count = len(extension)
        self.library = kernels.library(topology.comm, "quadratic", tables=_tables())
        self.cells = Record(
            self.count,
            topology.cell_points(),
            np.asarray(facets.of_cells, np.int32),
            topology.outward.astype(float),
            extension,
        )

    def _unscaled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.facets.with_halo(x)
        return np.ones_like(x), x

    def at_nodes(self, x: np.ndarray) -> np.ndarray:
        """The reference velocity at each cell's nodes."""
        values = np.empty((self.count, 10, 3))
        self.library.call("at_nodes", self.cells, *self._unscaled(x), values)
        return values

    def jumps(self, x: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
        """The jump of the velocity of S x, at the points of each of the rank's facets."""
        facets = self.facets
        scaled = self._unscaled(x) if scale is None else (scale, facets.with_halo(x))
        sums = np.zeros((facets.total, len(rule(3, SIDE_DEGREE)[1]), 3))
        self.library.call("add_jumps", self.cells, *scaled, sums)
        facets.complete(sums)
        return sums

    def product(
        self, transport: Record, x: np.ndarray, scale: np.ndarray | None, jumps: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """S A S x on the owned facets, and A S x on the inner velocities."""
        scaled = self._unscaled(x) if scale is None else (scale, self.facets.with_halo(x))
        y = np.zeros_like(scaled[1])
        inner = np.empty((self.count, 6))
        self.library.call("convect", self.cells, transport, *scaled, jumps, y, inner)
        return self.facets.summed(y), inner

    def momentum(self, density: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.product(Record(float(density), 1.0, None, None, None), x, None, None)


class QuadraticUpwind(FormAction):
    """The action of `plain`, in two passes over the cells. Its transpose is that of `plain`."""

    def __init__(self, plain: FormAction, cells: QuadraticCells, transport: Transport) -> None:
        super().__init__(plain.dofs, plain.form, plain.name)
        self.cells = cells
        self.transport = Record(
            float(transport.density),
            float(transport.shift),
            cells.at_nodes(transport.wind),
            cells.facets.with_halo(np.column_stack([transport.theta, transport.tau])),
            cells.jumps(transport.wind) if transport.follows_flow else None,
        )

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        y += self.cells.product(self.transport, x, scale, self.cells.jumps(x, scale))[0]

    def inner_forces(self, x: np.ndarray) -> np.ndarray:
        return self.cells.product(self.transport, x, None, self.cells.jumps(x))[1]


def _tables() -> dict[str, np.ndarray | int]:
    """The constants of quadratic.c."""
    cell, side = (
        np.column_stack([weights, points, quadratic.shapes(points)])
        for points, weights in (rule(4, CELL_DEGREE), rule(3, SIDE_DEGREE))
    )
    return {
        "TO_NODES": reference.nodal_velocities(),
        "CORNER_SLOPES": quadratic.slopes(np.eye(4)),
        "FACET_NODES": quadratic.FACET_NODES,
        "CELL_POINTS": len(cell),
        "CELL_RULE": cell,
        "SIDE_POINTS": len(side),
        "SIDE_RULE": side,
    }
