"""The evaluation of any term: its form is assembled, and the matrix kept."""

from collections.abc import Callable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from mcsflow.common.errors import InputError
from mcsflow.common.internals import slate_cell_matrices
from mcsflow.common.progress import notice_if_slow
from mcsflow.meshes.topology import Topology
from mcsflow.methods.linears import embedding_matrix
from mcsflow.methods.matrices import as_vector, by_facet, galerkin, sum_cells
from mcsflow.methods.operators import RowAdder
from mcsflow.methods.spaces import ALL, FIELDS, Spaces
from mcsflow.preconditioners.rows import AssembledRows

Bilinear: TypeAlias = ufl.Form | fd.slate.TensorBase

# Slate orders a cell's unknowns field by field, 12 + 8 + 4. We order them facet by facet.
_BY_FACET = np.hstack([np.arange(4 * f.start, 4 * f.stop).reshape(4, -1) for f in FIELDS]).ravel()


class Stored:
    """A `Summand`: a PETSc matrix on the same `unknowns` of each facet, which lie together."""

    def __init__(self, topology: Topology, matrix: PETSc.Mat, unknowns: slice = ALL) -> None:
        self.topology, self.matrix, self.unknowns = topology, matrix, unknowns
        self.size = unknowns.stop - unknowns.start
        self.x, self.y = np.empty((2, topology.facets.owned, self.size))
        self.vectors = [as_vector(topology.comm, values, self.size) for values in (self.x, self.y)]
        self.is_symmetric = self._probe_symmetry()

    @classmethod
    def from_form(cls, topology: Topology, form: Bilinear, name: str) -> "Stored":
        """A form on the kinematic space or on one of its factors. Messages call it `name`."""
        facets, spaces = topology.facets, Spaces(topology.mesh)
        unknowns = spaces.unknowns_of(form)
        couples = isinstance(form, ufl.Form) and form.integrals_by_type("interior_facet")
        if couples and not topology.has_overlap:
            raise InputError(
                f"The mesh is split without overlap, and {name} couples neighbouring cells: leave "
                "the overlap_type of its distribution_parameters at Firedrake's default."
            )
        with notice_if_slow(topology.comm, f"Running the kernel of {name}"):
            if isinstance(form, ufl.Form):
                matrix = fd.assemble(form, mat_type="aij").petscmat
                matrix = by_facet(facets, matrix) if unknowns == ALL else matrix
            else:
                size, width = unknowns.stop - unknowns.start, 1 + 3 * facets.cell_counts
                matrix = sum_cells(facets, size, width, cell_matrices(spaces, form))
        if not np.isfinite(matrix.norm()):
            raise InputError(f"The matrix of {name} holds NaN or infinity: make its data finite.")
        return cls(topology, matrix, unknowns)

    def _probe_symmetry(self) -> bool:
        self.x[:] = np.random.default_rng(self.topology.comm.rank).normal(size=self.x.shape)
        x, y = self.vectors
        self.matrix.mult(x, y)
        gap = y.duplicate()
        self.matrix.multTranspose(x, gap)
        gap.axpy(-1, y)
        return gap.norm() <= 1e-11 * y.norm()

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray, transpose: bool) -> None:
        scale = scale[: len(x), self.unknowns]
        np.multiply(scale, x[:, self.unknowns], out=self.x)
        (self.matrix.multTranspose if transpose else self.matrix.mult)(*self.vectors)
        self.y *= scale
        y[:, self.unknowns] += self.y

    def diagonal(self) -> np.ndarray:
        diagonal = np.zeros((len(self.x), 6))
        self.matrix.getDiagonal(self.vectors[1])
        diagonal[:, self.unknowns] = self.y
        return diagonal

    def widened(self, columns: np.ndarray) -> np.ndarray:
        return AssembledRows(self.matrix, self.size).widened(columns)

    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        facets, unknowns = self.topology.facets, self.unknowns
        rows = AssembledRows(self.matrix, self.size)
        rows.columns = columns
        numbers = np.column_stack([facets.numbers[: facets.owned], columns])
        scales, places = facets.fetched(scale[: facets.owned, unknowns], numbers)

        def add(chunk: slice, values: np.ndarray) -> None:
            part, of_columns = rows.values(chunk), scales[places[chunk]]
            part *= of_columns[:, None]
            part *= of_columns[:, 0, :, None, None]
            values[:, unknowns, :, unknowns] += part

        return add

    def on_linears(self, scale: np.ndarray) -> PETSc.Mat:
        P = embedding_matrix(self.topology, scale[: len(self.x)] != 0, self.unknowns)
        is_aij = self.matrix.getType() in ("seqaij", "mpiaij")
        return galerkin(self.matrix if is_aij else self.matrix.convert("aij", PETSc.Mat()), P)


def cell_matrices(spaces: Spaces, tensor: fd.slate.TensorBase) -> Callable[[slice], np.ndarray]:
    """What gives Slate's matrices on some owned cells, with a facet's unknowns together."""
    matrices = slate_cell_matrices(tensor, spaces.mesh)
    if spaces.unknowns_of(tensor) != ALL:
        return matrices.__getitem__
    return lambda cells: matrices[cells].take(_BY_FACET, axis=1).take(_BY_FACET, axis=2)
