"""The operator of any Slate tensor: its matrix on each cell is kept."""

import copy
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from mcsflow.backend.compiled import Library
from mcsflow.backend.internals import slate_cell_matrices
from mcsflow.backend.progress import notice_if_slow
from mcsflow.common.chunks import chunks
from mcsflow.common.errors import InputError
from mcsflow.common.parallel import largest
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.operators.base import CellOperator, RowAdder, rows_by_sides
from mcsflow.discretisation.p1 import cell_embedding
from mcsflow.discretisation.reference import INNER
from mcsflow.meshes.assembly import sum_cells
from mcsflow.meshes.topology import Topology


def slate_matrices(topology: Topology, tensor: fd.slate.TensorBase, name: str) -> np.ndarray:
    """The values of a tensor on each owned cell, as Slate orders them. Messages call it `name`."""
    with notice_if_slow(topology.comm, f"Running the kernel of {name}"):
        matrices = slate_cell_matrices(tensor, topology.mesh)
    if not np.isfinite(topology.comm.allreduce(matrices.sum())):
        raise InputError(f"The matrix of {name} holds NaN or infinity: make its data finite.")
    return matrices


def _are_symmetric(matrices: np.ndarray) -> bool:
    """Whether all are symmetric to round-off, in any units, as far as a random vector can tell."""
    roots = np.sqrt(abs(np.einsum("cii->ci", matrices)))
    probe = np.random.default_rng(0).uniform(1, 2, roots.shape) / np.where(roots > 0, roots, 1)
    gaps = (matrices @ probe[..., None])[..., 0] - (probe[:, None] @ matrices)[:, 0]
    return bool((abs(gaps) <= 1e-11 * roots).all())


class ElementMatrices(CellOperator):
    """The sum of Slate's `matrices` on some `factors` of the kinematic space.

    Without factors, the matrices act on the unknowns of each cell's facets.

    Attributes:
        blocks: the blocks of each cell's transposed matrix on the unknowns of its facets, for the
            `pairs` of its sides. If it `is_mirrored`, the lower ones are left out.
        inner: each cell's rows for its inner velocities, on the same unknowns.
        coefficients: a factor for each cell.
    """

    def __init__(self, dofs: FacetDofs, matrices: np.ndarray, factors: Sequence[int] = ()) -> None:
        self.dofs = dofs
        self.topology = dofs.topology
        self.facets = dofs.facets
        count = len(matrices)
        width = 4 * dofs.size
        self.is_mirrored = all(_are_symmetric(matrices[cells]) for cells in chunks(count))
        self.pairs = np.argwhere(np.triu(np.ones((4, 4)), 0 if self.is_mirrored else -3))
        self.pairs = np.ascontiguousarray(self.pairs, np.int32)
        self.places = np.zeros((4, 4), np.int64)
        for ends in (self.pairs.T[::-1], self.pairs.T):
            self.places[tuple(ends)] = np.arange(len(self.pairs))
        self.blocks = np.empty((count, len(self.pairs), dofs.size, dofs.size))
        self.coefficients = np.ones(count)
        self.inner = np.zeros((count, dofs.inner_size, width))
        asymmetry = np.zeros(count)
        for cells in chunks(count):
            extensions = dofs.extensions(cells)
            X = np.concatenate(
                [extensions[factor] for factor in factors] or [np.eye(width)], axis=-2
            )
            half = matrices[cells] @ X
            own = half.transpose(0, 2, 1) @ X
            by_sides = own.reshape(-1, 4, dofs.size, 4, dofs.size).swapaxes(2, 3)
            self.blocks[cells] = by_sides[:, self.pairs[:, 0], self.pairs[:, 1]]
            if dofs.inner_size and 0 in factors:
                self.inner[cells] = half[:, INNER]
            if not self.is_mirrored:  # as it may be for round-off alone, on stretched cells
                gaps = np.einsum("cij,cij->c", own, own - own.transpose(0, 2, 1))
                asymmetry[cells] = abs(gaps) > 1e-14 * np.einsum("cij,cij->c", own, own)
        self.is_symmetric = largest(dofs.comm, asymmetry) <= 0
        source = Path(__file__).parents[1] / "kernels" / "dense.c"
        self.library = Library([source], {"SIZE": dofs.size}, dofs.comm)
        self.of_cells = np.asarray(self.facets.of_cells, np.int32)

    @classmethod
    def of_tensor(
        cls, dofs: FacetDofs, tensor: fd.slate.TensorBase, name: str
    ) -> "ElementMatrices":
        """The matrices of a tensor on the kinematic space or on a factor of it. Collective."""
        return cls(
            dofs, slate_matrices(dofs.topology, tensor, name), dofs.spaces.factors_of(tensor)
        )

    def _transposed(self) -> "ElementMatrices":
        matrices = self.coefficients[:, None, None] * self.columns(slice(None))
        return ElementMatrices(self.dofs, matrices)

    def _blocks(self, cell: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The blocks for any sides of some cells. The three indices are broadcast."""
        blocks = self.blocks[cell, self.places[first, second]]
        lower = np.broadcast_to(self.is_mirrored & (first > second), blocks.shape[:-2])
        blocks[lower] = blocks[lower].swapaxes(1, 2)
        return blocks

    def columns(self, cells: slice) -> np.ndarray:
        """The whole transposed matrices of some cells, without their coefficients."""
        sides = np.arange(4)
        width = 4 * self.dofs.size
        numbers = np.arange(*cells.indices(len(self.blocks)))
        blocks = self._blocks(numbers[:, None, None], sides[:, None], sides)
        return blocks.swapaxes(2, 3).reshape(-1, width, width)

    def times(self, coefficients: np.ndarray) -> "ElementMatrices":
        """The operator with a factor on each cell. It shares the blocks."""
        other = copy.copy(self)
        other.coefficients = coefficients * self.coefficients
        return other

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        shares = np.zeros_like(scale)
        self._multiply(self.of_cells, scale, self.facets.with_halo(x), shares)
        self.facets.exchange.reduce(shares[len(y) :], y)
        y += shares[: len(y)]

    def on_cells(self, x: np.ndarray) -> np.ndarray:
        around = x[self.of_cells]
        apart = np.arange(self.of_cells.size, dtype=np.int32)
        shares = np.zeros_like(around)
        self._multiply(apart, np.ones_like(around), around, shares)
        return shares

    def _multiply(self, facets: np.ndarray, *vectors: np.ndarray) -> None:
        pairs = (len(self.pairs), self.pairs, self.is_mirrored)
        cells = (len(self.blocks), facets, self.coefficients, self.blocks)
        self.library.call("multiply", *pairs, *cells, *vectors)

    def inner_forces(self, x: np.ndarray) -> np.ndarray:
        around = self.facets.with_halo(x)[self.of_cells].reshape(-1, 4 * self.dofs.size, 1)
        return self.coefficients[:, None] * (self.inner @ around)[..., 0]

    def diagonal(self) -> np.ndarray:
        entries = np.einsum("cpii->cpi", self.blocks)[:, self.places.diagonal()]
        shares = self.coefficients[:, None, None] * entries
        return self.topology.neighbours.summed(shares.reshape(-1, self.dofs.size))

    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        def add_sides(sides: np.ndarray, place: int, values: np.ndarray) -> None:
            pairs = (len(self.pairs), self.places, self.is_mirrored)
            cells = (self.of_cells, self.coefficients, self.blocks)
            rows = (len(sides), sides, place, values.shape[2] - 1, values)
            self.library.call("add_rows", *pairs, *cells, scale, *rows)

        return rows_by_sides(self.topology, self.dofs.size, add_sides)

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        vertices = self.topology.vertices
        on_cells = cell_embedding(self.dofs, scale, slice(None))

        def matrices(cells: slice) -> np.ndarray:
            P = on_cells(cells)
            return (
                self.coefficients[cells, None, None]
                * (self.columns(cells) @ P).transpose(0, 2, 1)
                @ P
            )

        return sum_cells(vertices, 3, 3 + vertices.cell_counts, matrices).convert("aij")
