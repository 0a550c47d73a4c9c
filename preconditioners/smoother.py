"""Patch relaxation as a PETSc preconditioner."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .base import Preconditioner, choice, event
from .layout import Layout
from .patches import Patches
from .pcpatch import PetscSweep
from .rows import BlockRows, block_rows
from .sweep import PRECISIONS, CompiledSweep


class PatchSmoother(Preconditioner):
    """Exact solves on overlapping patches of a matrix of square blocks, symmetric or not.

    `labels(kind)` has a row for each of the rank's block rows, with the global labels
    of the patches that hold it, or -1 for none. Lower labels are swept first.
    The matrix is assembled, or of type python with a context that has `block_rows()`.

    `apply` sweeps forward and `applyTranspose` backward, which is the transpose if the matrix is
    symmetric. A multiplicative sweep is multiplicative between ranks too: patches next to a higher
    rank wait for a later stage.

    Options, with the default first:

    patches      one of `kinds`                  passed to `labels`
    composition  multiplicative | additive
    backend      compiled | pcpatch              pcpatch also takes PETSc's pc_patch_* options
    precision    auto | short | single | double  of the compiled back end's stored entries. auto is
                                                 the attribute `leanest`, at first single, or more
                                                 if patches are ill-conditioned
    damping      0.25                            factor on an additive sweep
    """

    def __init__(
        self,
        labels: Callable[[str], np.ndarray],
        kinds: Sequence[str] = ("edge", "facet", "vertex"),
    ) -> None:
        self.labels, self.kinds, self.leanest = labels, kinds, "single"

    def create(self, pc: PETSc.PC) -> None:
        self.pattern: bytes | None = None  # a digest of the columns for which the layout is made

    def setUp(self, pc: PETSc.PC) -> None:
        comm, matrix = pc.comm.tompi4py(), pc.getOperators()[1]
        with event("SmootherSetUp"):
            if self.pattern is None:
                self._read_options(pc)
                self.size = matrix.getBlockSize()
                if self.size == 1:  # which is also what a matrix says that was never told
                    self.size = matrix.getSize()[0] // comm.allreduce(len(self.labels(self.kind)))
            rows = block_rows(matrix, self.size)
            pattern = hashlib.sha1(rows.columns.tobytes()).digest()
            if comm.allreduce(pattern != self.pattern):
                self._lay_out(pc, rows.columns)
                self.pattern = pattern
            self._fill(rows)

    def _read_options(self, pc: PETSc.PC) -> None:
        self.kind = choice(pc, "patches", self.kinds)
        self.composition = choice(pc, "composition", ("multiplicative", "additive"))
        self.backend = choice(pc, "backend", ("compiled", "pcpatch"))
        self.wanted = choice(pc, "precision", ("auto", *PRECISIONS))
        self.additive = self.composition == "additive"
        if self.additive:
            self.damping = PETSc.Options(pc.getOptionsPrefix()).getReal("damping", 0.25)

    def _lay_out(self, pc: PETSc.PC, columns: np.ndarray) -> None:
        comm = pc.comm.tompi4py()
        patches = Patches.from_labels(self.labels(self.kind), comm.exscan(len(columns)) or 0, comm)
        self.layout = Layout(comm, self.size, columns, patches, staged=not self.additive)
        del patches
        self.x = np.zeros((len(self.layout.rows), self.size))
        self.sweep: Any = None
        if self.backend == "pcpatch":
            self.sweep = PetscSweep(self.layout, self.additive, pc.getOptionsPrefix() or "")
            self.precision = "double"

    def _fill(self, rows: BlockRows) -> None:
        names, is_auto = list(PRECISIONS), self.wanted == "auto"
        least = names.index(self.leanest if is_auto else self.wanted)
        if self.sweep and (reached := names.index(self.precision)) >= least:
            if self.sweep.fill(rows):
                return
            least = reached + 1
        for self.precision in names[least:]:
            self.sweep = None  # before the next takes its memory
            self.sweep = CompiledSweep(self.layout, self.additive, self.precision, picky=is_auto)
            if self.sweep.fill(rows):
                return
        raise np.linalg.LinAlgError("The matrix is singular on a patch.")

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._start(b)
        self._sweep(x, 1)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._start(b)
        self._sweep(x, -1)

    def sweep_again(self, x: PETSc.Vec, forward: bool) -> None:
        """Improve x by a multiplicative sweep, for the b of the last `apply`."""
        self.layout.put(x.array_r, self.x)
        self._sweep(x, 1 if forward else -1)

    def _start(self, b: PETSc.Vec) -> None:
        self.sweep.set_right_side(b.array_r.reshape(-1, self.layout.size))
        self.x[:] = 0

    def _sweep(self, x: PETSc.Vec, step: int) -> None:
        layout = self.layout
        with event("Sweep"):
            for stage in range(len(layout.stages) - 1)[::step]:
                self.sweep.relax(range(*layout.stages[stage : stage + 2])[::step], self.x)
                layout.share(stage, self.x, MPI.SUM if self.additive else MPI.REPLACE)
        layout.take(self.x, x.array)
        if self.additive:
            x.scale(self.damping)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{self.composition} {self.kind} patches in {len(self.layout.stages) - 1} stage(s), "
            f"back end {self.backend}, {self.precision} precision\n"
        )
