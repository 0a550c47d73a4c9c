"""The matrix of `forms.advection` and its derivative by u, from tables of the reference cell.

The Piola map takes all geometry out of that form, on curved cells too. So the matrix is a product
of the velocity's coefficients with fixed tables, and much cheaper than Firedrake's assembly.
"""

import FIAT
import firedrake as fd
import numpy as np

from mcsflow.common.quadrature import rule
from mcsflow.meshes import quadratic
from mcsflow.meshes.facets import OPPOSITE
from mcsflow.transport.forms import facet_degree
from mcsflow.transport.space import CELL_DEGREE, ScalarSpace

OUTWARD = np.array([[1, 1, 1], [-1, 0, 0], [0, -1, 0], [0, 0, -1]]) / 2  # normals times areas


class Advection:
    def __init__(self, space: ScalarSpace) -> None:
        self.space = space
        n = space.size
        velocities = FIAT.BrezziDouglasMarini(FIAT.ufc_simplex(3), space.order)

        def velocities_at(points: np.ndarray) -> np.ndarray:
            return velocities.tabulate(0, points[:, 1:])[0, 0, 0]

        # Inside a cell: from a coefficient of u to the entries of (u·∇T, ψ).
        points, weights = rule(4, CELL_DEGREE)
        shapes, slopes = _tabulated(space.order, points)
        inside = np.einsum("p,kdp,pi,pjd->kij", weights / 6, velocities_at(points), shapes, slopes)
        self._inside = inside.reshape(-1, n * n)
        self._inside_by_velocity = inside.transpose(2, 1, 0).reshape(n, -1)

        # On its facets: from a coefficient of u to the outflow at each point, and from that to
        # the entries of ⟨T, ψ⟩, among the cell's nodes and among the facet's.
        points, weights = rule(3, facet_degree(space.order))
        on_facets = points @ np.eye(4)[OPPOSITE]
        tables = np.array([velocities_at(some) for some in on_facets])
        self._outflow = np.einsum("p,fkdp,fd->kfp", weights, tables, OUTWARD).reshape(
            len(inside), -1
        )
        shapes, _ = _tabulated(space.order, on_facets.reshape(-1, 4))
        self._of_cell = np.einsum("pi,pj->pij", shapes, shapes).reshape(-1, n * n)
        self._by_velocity = np.einsum("pi,kp->pik", shapes, self._outflow).reshape(len(shapes), -1)
        shapes, _ = _tabulated(space.order, points)
        self._facet_shapes = shapes.T
        self._of_facet = np.einsum("pi,pj->pij", shapes, shapes).reshape(len(points), -1)

        # Both cells of a facet list its nodes in the same order.
        self._facet_nodes = nodes = quadratic.FACET_NODES[:, : shapes.shape[1]]
        rows = n * np.arange(space.count)[:, None, None] + nodes
        starts = (5 * rows + np.arange(1, 5)[:, None]) * n
        self._beyond = (starts[..., None] + nodes[space.far_sides][:, :, None]).ravel()
        self._is_inner = space.is_inner.repeat(len(points), axis=1)
        self._signs = np.sign(space.topology.determinants)[:, None]

    def add_to(self, blocks: np.ndarray, velocity: fd.Function) -> None:
        """Add the matrix for this velocity to the block rows. Collective."""
        space = self.space
        u = self._coefficients(velocity)
        entering = np.maximum(-u @ self._outflow, 0) * self._is_inner
        own = u @ self._inside + entering @ self._of_cell
        blocks[:, :, 0] += own.reshape(-1, space.size, space.size)
        from_beyond = entering.reshape(-1, len(self._of_facet)) @ self._of_facet
        blocks.reshape(-1)[self._beyond] -= from_beyond.ravel()

    def by_velocity(self, values: np.ndarray, velocity: fd.Function) -> np.ndarray:
        """The derivative of each cell's rows by its own coefficients of u, at T = `values`.

        On a facet that no fluid crosses it is the mean of the two one-sided ones. Collective.
        """
        space = self.space
        nodes = self._facet_nodes
        beyond = np.take_along_axis(space.around(values)[:, 1:], nodes[space.far_sides], axis=2)
        jumps = ((values[:, nodes] - beyond) @ self._facet_shapes).reshape(self._is_inner.shape)
        enters = np.heaviside(-self._coefficients(velocity) @ self._outflow, 0.5) * self._is_inner
        matrices = values @ self._inside_by_velocity - (enters * jumps) @ self._by_velocity
        return (self._signs * matrices).reshape(space.count, space.size, len(self._outflow))

    def _coefficients(self, velocity: fd.Function) -> np.ndarray:
        """Those of each cell, on a reference cell of positive orientation."""
        return self._signs * velocity.dat.data_ro_with_halos[velocity.cell_node_map().values]


def _tabulated(order: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' functions and their reference gradients, at barycentric points of a simplex."""
    corners = np.eye(points.shape[1])
    quadratics = quadratic.shapes(points), quadratic.slopes(points)
    if order == 2:
        return quadratics
    linears = quadratic.with_midpoints(corners[None])[0]
    return points, np.einsum("pnd,nc->pcd", quadratics[1], linears)
