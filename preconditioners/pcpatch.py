"""The smoother's reference back end: PETSc's PCPATCH."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from mcsflow.backend.petsc import default_options

from .layout import Layout
from .rows import BlockRows, assemble
from .unknowns import Unknowns

_DENSE = {"pc_patch_sub_mat_type": "seqdense", "pc_patch_dense_inverse": True}
_SPARSE = {"pc_patch_sub_mat_type": "seqaij"}


class PetscSweep:
    """Relaxation of A x = b on the rows of `layout`, once `factorise` has given it A.

    PCPATCH walks a DMPlex and asks for the patch matrices. It gets the graph of the rank's
    matrix as a one-dimensional plex, so the mesh needs no overlap of any kind.
    """

    precision = "double"
    single_arithmetic = False

    def __init__(self, layout: Layout, additive: bool, prefix: str, sparse: bool) -> None:
        self.sparse = sparse
        self.layout = layout
        self.additive = additive
        self.prefix = prefix
        self.unknowns = Unknowns(layout)
        self.b = np.zeros((len(layout.rows), layout.size))
        self.order = _index_set(np.arange(len(layout.patches)))
        self.pc = PETSc.PC()

    def factorise(self, rows: BlockRows) -> bool:
        """Take A, and invert it on the patches. Collective."""
        layout = self.layout
        whole = assemble(rows, layout.size, layout.comm)
        numbers = layout.rows.astype(PETSc.IntType)
        mine = PETSc.IS().createBlock(layout.size, numbers, comm=PETSc.COMM_SELF)
        (self.matrix,) = whole.createSubMatrices(mine, mine)
        whole.destroy()
        self.x, self.residual = self.matrix.createVecs()
        self.order.setIndices(np.arange(len(layout.patches), dtype=PETSc.IntType))
        self.pc.create(PETSc.COMM_SELF)
        self.pc.setOptionsPrefix(self.prefix)
        self.pc.setOperators(self.matrix, self.matrix)
        self.pc.setType("patch")
        defaults = {
            "pc_patch_local_type": "additive" if self.additive else "multiplicative",
            **(_SPARSE if self.sparse else _DENSE),
        }
        with default_options(self.prefix, defaults):
            self.pc.setFromOptions()
            if len(layout.patches):
                self._set_up(
                    self.matrix, np.split(layout.patches.members, layout.patches.start[1:-1])
                )
        return True

    def _set_up(self, matrix: PETSc.Mat, patches: list[np.ndarray]) -> None:
        row, side = np.nonzero(self.layout.columns >= 0)
        every = np.arange(len(self.layout.rows))
        ring = np.stack([every, np.roll(every, 1)])  # so that each row lies in a cell
        links = np.hstack([np.stack([row, self.layout.columns[row, side]]), ring])
        links = np.unique(np.sort(links, axis=0), axis=1)
        links = np.ascontiguousarray(links.T, PETSc.IntType)
        plex = _graph_plex(links, len(self.layout.rows))
        numbering = PETSc.Section().create(PETSc.COMM_SELF)
        numbering.setChart(0, len(links))
        for link in range(len(links)):
            numbering.setDof(link, 1)
        numbering.setUp()
        size = self.layout.size
        link_unknowns = size * links[:, :, None] + np.arange(size, dtype=links.dtype)
        csr = matrix.convert("aij", PETSc.Mat()).getValuesCSR()
        whole = scipy.sparse.csr_array(csr[::-1], matrix.size)

        def fill(_pc, _patch, _x, target, cells, places, _all):  # type: ignore[no-untyped-def]
            inside = places >= 0
            unknowns = np.empty(target.size[0], PETSc.IntType)
            unknowns[places[inside]] = link_unknowns[cells.indices].ravel()[inside]
            part = whole[unknowns][:, unknowns]
            starts, columns = (a.astype(PETSc.IntType) for a in (part.indptr, part.indices))
            target.setValuesCSR(starts, columns, part.data)
            target.assemble()

        points = [_index_set(len(links) + patch) for patch in patches]
        none = np.empty(0, PETSc.IntType)
        self.pc.setDM(plex)
        self.pc.setPatchCellNumbering(numbering)
        self.pc.setPatchDiscretisationInfo([plex], [size], [links], [0, matrix.size[0]], none, none)
        self.pc.setPatchComputeOperator(fill)
        order = self.order
        self.pc.setPatchConstructType(PETSc.PC.PatchConstructType.PYTHON, lambda _: (points, order))
        self.pc.setUp()
        for ksp in self.pc.getPatchSubKSP() if self.sparse else ():
            ksp.setType("preonly")
            ksp.pc.setType("lu")

    def set_right_side(self, b: np.ndarray) -> None:
        """Take b from the rank's own rows."""
        self.b[self.layout.slots] = b
        self.layout.stored_halo.broadcast(self.b, self.b)

    def relax(self, patches: range) -> None:
        """Solve on each patch in turn. An additive sweep must start from x = 0."""
        if patches:
            x = self.unknowns.x
            self.x.array[:] = x.ravel()
            self.matrix.mult(self.x, self.residual)
            self.residual.array[:] = self.b.ravel() - self.residual.array_r
            self.order.setIndices(np.array(patches, PETSc.IntType))
            self.pc.apply(self.residual, self.x)
            x += self.x.array_r.reshape(x.shape)


def _index_set(indices: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)


def _graph_plex(links: np.ndarray, vertices: int) -> PETSc.DMPlex:
    """A plex with the cells `links`, and one node on each vertex."""
    plex = PETSc.DMPlex().createFromCellList(
        1, links, np.zeros((vertices, 1)), interpolate=False, comm=PETSc.COMM_SELF
    )
    plex.setNumFields(1)
    plex.setLocalSection(plex.createSection([1], [1, 0]))
    return plex
