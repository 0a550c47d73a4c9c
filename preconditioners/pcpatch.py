"""The smoother's reference back end: PETSc's PCPATCH."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .base import default_options
from .patches import Patches, blocks


class PetscSweep:
    """Relaxation on one rank's vectors, which hold the block rows `self.rows`.

    PCPATCH walks a DMPlex and asks for the patch matrices. It gets the graph of the rank's
    matrix as a one-dimensional plex, so the mesh needs no overlap of any kind.
    """

    def __init__(self, matrix: PETSc.Mat, patches: Patches, additive: bool, prefix: str) -> None:
        self.rows = np.sort(patches.rows)
        self.count = len(patches)
        (local,) = matrix.createSubMatrices(blocks(self.rows), blocks(self.rows))
        self.pc = PETSc.PC().create(PETSc.COMM_SELF)
        self.pc.setOptionsPrefix(prefix)
        self.pc.setOperators(local, local)
        self.pc.setType("patch")
        self.order = _index_set(np.arange(self.count))
        defaults = {
            "pc_patch_local_type": "additive" if additive else "multiplicative",
            "pc_patch_sub_mat_type": "seqdense",
            "pc_patch_dense_inverse": True,
        }
        with default_options(prefix, defaults):
            self.pc.setFromOptions()
            if self.count:
                members = np.searchsorted(self.rows, patches.rows)[patches.members]
                self._set_up(local, np.split(members, patches.start[1:-1]))

    def _set_up(self, matrix: PETSc.Mat, patches: list[np.ndarray]) -> None:
        links = _links(matrix)
        plex = _graph_plex(links, len(self.rows))
        numbering = PETSc.Section().create(PETSc.COMM_SELF)
        numbering.setChart(0, len(links))
        for link in range(len(links)):
            numbering.setDof(link, 1)
        numbering.setUp()
        link_unknowns = (6 * links[:, :, None] + np.arange(6, dtype=links.dtype)).reshape(-1, 12)

        def fill(_pc, _patch, _x, target, cells, places, _all):  # type: ignore[no-untyped-def]
            inside = places >= 0
            unknowns = np.empty(target.size[0], PETSc.IntType)
            unknowns[places[inside]] = link_unknowns[cells.indices].ravel()[inside]
            every = np.arange(len(unknowns), dtype=PETSc.IntType)
            target.setValues(every, every, matrix.getValues(unknowns, unknowns))
            target.assemble()

        points = [_index_set(len(links) + patch) for patch in patches]
        none = np.empty(0, PETSc.IntType)
        self.pc.setDM(plex)
        self.pc.setPatchCellNumbering(numbering)
        self.pc.setPatchDiscretisationInfo([plex], [6], [links], [0, matrix.size[0]], none, none)
        self.pc.setPatchComputeOperator(fill)
        order = self.order
        self.pc.setPatchConstructType(PETSc.PC.PatchConstructType.PYTHON, lambda _: (points, order))
        self.pc.setUp()

    def relax(self, b: PETSc.Vec, x: PETSc.Vec, backward: bool) -> None:
        """Sweep once on A x = b, from x = 0."""
        if self.count:
            order = np.arange(self.count, dtype=PETSc.IntType)
            self.order.setIndices(order[::-1] if backward else order)
            self.pc.apply(b, x)


def _index_set(indices: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)


def _links(matrix: PETSc.Mat) -> np.ndarray:
    """The pairs i < j of block rows that are coupled."""
    start, columns = matrix.getRowIJ(compressed=matrix.getType().endswith("baij"))
    step = (len(start) - 1) * 6 // matrix.size[0]
    rows = np.arange(len(start) - 1).repeat(np.diff(start))
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows // step, columns // step)))
    return np.column_stack(scipy.sparse.triu(graph, 1).nonzero()).astype(PETSc.IntType)


def _graph_plex(links: np.ndarray, vertices: int) -> PETSc.DMPlex:
    """A plex with the cells `links`, and one node on each vertex."""
    plex = PETSc.DMPlex().createFromCellList(
        1, links, np.zeros((vertices, 1)), interpolate=False, comm=PETSc.COMM_SELF
    )
    plex.setNumFields(1)
    plex.setLocalSection(plex.createSection([1], [1, 0]))
    return plex
