"""The operator of any UFL form: Firedrake assembles it, and the matrix is kept."""

import numpy as np
import ufl
from petsc4py import PETSc

from mcsflow.backend.petsc import galerkin
from mcsflow.backend.progress import notice_if_slow
from mcsflow.common.errors import InputError
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import as_vector
from mcsflow.discretisation.operators.base import Operator, RowAdder
from mcsflow.discretisation.p1 import embedding_matrix
from mcsflow.meshes.topology import Topology
from mcsflow.preconditioners.rows import AssembledRows


class AssembledOperator(Operator):
    """A PETSc matrix on the same `unknowns` of each facet, which lie together."""

    def __init__(
        self,
        dofs: FacetDofs,
        matrix: PETSc.Mat,
        unknowns: slice | None = None,
        is_symmetric: bool | None = None,
    ) -> None:
        self.dofs = dofs
        self.topology = dofs.topology
        self.matrix = matrix
        self.unknowns = unknowns or slice(0, dofs.size)
        self.size = self.unknowns.stop - self.unknowns.start
        self.x, self.y = np.empty((2, dofs.facets.owned, self.size))
        self.vectors = [as_vector(dofs.comm, values, self.size) for values in (self.x, self.y)]
        self.is_symmetric = self._probe_symmetry() if is_symmetric is None else is_symmetric

    @classmethod
    def of_form(cls, dofs: FacetDofs, form: ufl.Form, name: str) -> "AssembledOperator":
        """The matrix of a form on the kinematic space or on a factor. Messages call it `name`."""
        if form.integrals_by_type("interior_facet"):
            require_overlap(dofs.topology, name)
        with notice_if_slow(dofs.comm, f"Running the kernel of {name}"):
            matrix, unknowns = dofs.restricted(form)
        if not np.isfinite(matrix.norm()):
            raise InputError(f"The matrix of {name} holds NaN or infinity: make its data finite.")
        return cls(dofs, matrix, unknowns)

    def _transposed(self) -> "AssembledOperator":
        matrix = self.matrix.transpose(PETSc.Mat())
        return AssembledOperator(self.dofs, matrix, self.unknowns, is_symmetric=False)

    def _probe_symmetry(self) -> bool:
        self.x[:] = np.random.default_rng(self.topology.comm.rank).normal(size=self.x.shape)
        x, y = self.vectors
        self.matrix.mult(x, y)
        gap = y.duplicate()
        self.matrix.multTranspose(x, gap)
        gap.axpy(-1, y)
        return gap.norm() <= 1e-11 * y.norm()

    def add_product(self, scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        scale = scale[: len(x), self.unknowns]
        np.multiply(scale, x[:, self.unknowns], out=self.x)
        self.matrix.mult(*self.vectors)
        self.y *= scale
        y[:, self.unknowns] += self.y

    def diagonal(self) -> np.ndarray:
        diagonal = self.dofs.zeros()
        self.matrix.getDiagonal(self.vectors[1])
        diagonal[:, self.unknowns] = self.y
        return diagonal

    def widened(self, columns: np.ndarray) -> np.ndarray:
        return AssembledRows(self.matrix, self.size).widened(columns)

    def row_adder(self, scale: np.ndarray, columns: np.ndarray) -> RowAdder:
        facets = self.topology.facets
        unknowns = self.unknowns
        rows = AssembledRows(self.matrix, self.size)
        rows.columns = columns
        numbers = np.column_stack([facets.numbers[: facets.owned], columns])
        scales, places = facets.at_numbers(scale[: facets.owned, unknowns], numbers)

        def add(chunk: slice, values: np.ndarray) -> None:
            part = rows.values(chunk)
            of_columns = scales[places[chunk]]
            part *= of_columns[:, None]
            part *= of_columns[:, 0, :, None, None]
            values[:, unknowns, :, unknowns] += part

        return add

    def coarse_matrix(self, scale: np.ndarray) -> PETSc.Mat:
        P = embedding_matrix(self.dofs, scale[: len(self.x)] != 0, self.unknowns)
        is_aij = self.matrix.getType() in ("seqaij", "mpiaij")
        return galerkin(self.matrix if is_aij else self.matrix.convert("aij", PETSc.Mat()), P)


def require_overlap(topology: Topology, name: str) -> None:
    if not topology.has_overlap:
        raise InputError(
            f"The mesh is split without overlap, and {name} couples neighbouring cells: leave "
            "the overlap_type of its distribution_parameters at Firedrake's default."
        )
