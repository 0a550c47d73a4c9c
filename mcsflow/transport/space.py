"""The discontinuous polynomials of a scalar, and its matrices as a block row for each cell.

Values have the shape (cells, n), for the n = 4 or 10 nodes of `meshes.quadratic`. A matrix has the
shape (cells, n, 5, n): a cell's own block, and then one for the cell beyond each of its facets.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.backend.internals import numbering
from mcsflow.backend.progress import notice_if_slow
from mcsflow.common.chunks import chunks
from mcsflow.common.coefficients import rule_for
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import from_rows
from mcsflow.discretisation.operators.assembled import require_overlap
from mcsflow.discretisation.operators.element_matrices import slate_matrices
from mcsflow.meshes import cellwise, quadratic
from mcsflow.meshes.nodes import Nodes

CELL_DEGREE = 5  # the highest whose rule is the same for any numbering of a cell's corners
BATCH_CELLS = 2048  # So many block rows are looked up at once, which keeps the indices small.


class ScalarSpace:
    """Polynomials of the velocity's degree. Every method is collective.

    Attributes:
        stencil: for each owned cell, its own index among the rank's cells, and then that of the
            cell beyond each facet. On the boundary it has its own again.
        is_inner, far_sides: whether there is a cell beyond each facet, and which of its facets
            that is.
    """

    def __init__(self, dofs: FacetDofs) -> None:
        self.dofs = dofs
        self.topology = topology = dofs.topology
        self.comm = topology.comm
        self.mesh = topology.mesh
        self.order = dofs.order
        require_overlap(topology, "a scalar")
        self.functions = cellwise.broken_space(self.mesh, self.order, ())
        self.nodes = self.functions.cell_node_map().values
        self.count, self.size = self.nodes.shape
        self.cells = Nodes(dofs.spaces.constants)

        # A side is a facet as one of its cells sees it. The two of a facet add up to a known sum.
        facets = topology.facets.space.cell_node_map().values_with_halo.ravel()
        sides = np.arange(1, len(facets) + 1)
        others = (np.bincount(facets, sides)[facets] - sides).astype(int)[: 4 * self.count] - 1
        beyond, self.far_sides = np.divmod(others.reshape(-1, 4), 4)
        self.is_inner = beyond >= 0
        own = np.arange(self.count)[:, None]
        self._stencil_cells = np.hstack([own, np.where(self.is_inner, beyond, own)])
        indices = dofs.spaces.constants.cell_node_map().values_with_halo[:, 0]
        self.stencil = indices[self._stencil_cells]

    def zeros(self) -> np.ndarray:
        return np.zeros((self.count, self.size))

    def function(self, values: np.ndarray, name: str) -> fd.Function:
        function = fd.Function(self.functions, name=name)
        function.dat.data_wo[self.nodes] = values
        return function

    def fill(self, field: fd.Function, values: np.ndarray) -> None:
        """Give these values to a scalar's field, which is quadratic."""
        field.dat.data_wo[field.cell_node_map().values] = values @ self.to_quadratic

    @cached_property
    def to_quadratic(self) -> np.ndarray:
        """The values of each node's function at the ten nodes."""
        return cellwise.raised(np.eye(self.size), 10)

    def dx(self, data: Expr | None = None) -> ufl.Measure:
        """The cells' measure, with the rule that suits `data`."""
        return fd.dx(self.mesh, **rule_for(fd.zero() if data is None else data, CELL_DEGREE))

    @cached_property
    def mass(self) -> np.ndarray:
        """Each cell's mass matrix."""
        form = fd.TrialFunction(self.functions) * fd.TestFunction(self.functions) * self.dx()
        return self.cell_matrices(form, "a scalar's mass")

    @cached_property
    def weights(self) -> np.ndarray:
        """The integral of each node's function."""
        return self.mass.sum(axis=2)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """The mass matrix times the values."""
        return np.einsum("cij,cj->ci", self.mass, values)

    def norm(self, values: np.ndarray) -> float:
        """The L² norm."""
        return float(self.comm.allreduce(np.vdot(values, self.moments(values))) ** 0.5)

    def projection(self, scalar: Expr) -> np.ndarray:
        """The values of the L² projection, which keeps each cell's integral."""
        moments = fd.assemble(scalar * fd.TestFunction(self.functions) * self.dx(scalar))
        return np.linalg.solve(self.mass, moments.dat.data_ro[self.nodes][..., None])[..., 0]

    def around(self, values: np.ndarray) -> np.ndarray:
        """The values of the cells in each owned cell's stencil."""
        return self.cells.with_halo(values).take(self.stencil, axis=0)

    def product(self, blocks: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.einsum("cisj,csj->ci", blocks, self.around(values))

    def cell_matrices(self, form: ufl.Form, name: str) -> np.ndarray:
        """The matrices of a bilinear form that couples no cells. Messages call it `name`."""
        return slate_matrices(self.topology, fd.Tensor(form), name)

    def by_facets(self, matrices: np.ndarray, factors: Sequence[int] = (0,)) -> np.ndarray:
        """Cell matrices on the unknowns of each cell's facets, as `gather` and `scatter` take them.

        The given ones act on these `factors` of the kinematic space, by default on the velocity.
        """
        result = np.empty((*matrices.shape[:2], 4 * self.dofs.size))
        for cells in chunks(self.count):
            extensions = self.dofs.extensions(cells)
            result[cells] = matrices[cells] @ np.concatenate([extensions[i] for i in factors], 1)
        return result

    def blocks(self, form: ufl.Form, name: str) -> np.ndarray:
        """The block rows of any bilinear form."""
        with notice_if_slow(self.comm, f"Running the kernel of {name}"):
            matrix = fd.assemble(form, mat_type="aij").petscmat
        rows = scipy.sparse.csr_array(
            matrix.getValuesCSR()[::-1], (self.nodes.size, matrix.size[1])
        )
        numbers = numbering(self.functions)[1][self.functions.cell_node_map().values_with_halo]
        blocks = np.empty((self.count, self.size, 5, self.size))
        for first in range(0, self.count, BATCH_CELLS):
            batch = slice(first, first + BATCH_CELLS)
            columns = numbers[self._stencil_cells[batch]][:, None]
            i, j = np.broadcast_arrays(self.nodes[batch, :, None, None], columns)
            blocks[batch] = rows[i.ravel(), j.ravel()].reshape(i.shape)
        # A cell that comes twice in a stencil gets its block only once.
        is_repeated = np.tril(self.stencil[:, :, None] == self.stencil[:, None], -1).any(axis=2)
        blocks *= ~is_repeated[:, None, :, None]
        return blocks

    @cached_property
    def columns(self) -> np.ndarray:
        """The global number of the cell of each block, or −1 on the boundary."""
        columns = self.cells.numbers[self.stencil].astype(PETSc.IntType)
        columns[:, 1:][~self.is_inner] = -1
        return columns

    def embedding(self, scale: np.ndarray) -> PETSc.Mat:
        """The map from continuous P1 to values over their `scale`, which is (cells, scalars)."""
        vertices = self.topology.vertices
        scalars = scale.shape[1]
        ends = np.vstack([np.arange(4)[:, None].repeat(2, axis=1), quadratic.ENDS[4]])[: self.size]
        numbers = vertices.numbers[vertices.of_cells[:, ends]]
        columns = scalars * numbers[:, None] + np.arange(scalars)[:, None, None]
        values = np.broadcast_to(0.5 / scale[:, :, None, None], columns.shape)
        shape = (-1, 2)
        sizes = (scalars * self.size, scalars)
        own = scalars * vertices.owned
        return from_rows(
            self.comm, values.reshape(shape).copy(), columns.reshape(shape), own, sizes
        )
