"""Patch relaxation as a PETSc preconditioner."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .base import Preconditioner, choice, event
from .layout import Layout
from .patches import Patches
from .pcpatch import PetscSweep
from .rows import BlockRows, assemble, block_rows
from .sweep import CompiledSweep

SINGLE_PRECISION_GROWTH = 1e4  # beyond it, single precision keeps under three digits


class PatchSmoother(Preconditioner):
    """Exact solves on overlapping patches of a matrix of 6 x 6 blocks.

    `labels(kind)` has a row for each of the rank's block rows, with the global labels
    (non-negative integers) of the patches that hold it. Lower labels are swept first.
    The matrix is assembled, or of type python with a context that has `block_rows()`.

    `apply` sweeps forward and `applyTranspose` backward. A multiplicative sweep is multiplicative
    between ranks too: patches next to a higher rank wait for a later stage.

    Options, with the default first:

    patches      edge | facet | vertex           passed to `labels`
    composition  multiplicative | additive
    backend      compiled | pcpatch              pcpatch also takes PETSc's pc_patch_* options
    precision    auto | single | double          of the compiled back end's stored entries;
                                                 auto is single unless patches are ill-conditioned
    damping      0.25                            factor on an additive sweep
    """

    def __init__(self, labels: Callable[[str], np.ndarray]) -> None:
        self.labels = labels

    def setUp(self, pc: PETSc.PC) -> None:
        self.kind = choice(pc, "patches", ("edge", "facet", "vertex"))
        self.composition = choice(pc, "composition", ("multiplicative", "additive"))
        self.backend = choice(pc, "backend", ("compiled", "pcpatch"))
        self.precision = choice(pc, "precision", ("auto", "single", "double"))
        self.additive = self.composition == "additive"
        if self.additive:
            self.damping = PETSc.Options(pc.getOptionsPrefix()).getReal("damping", 0.25)

        matrix = pc.getOperators()[1]
        with event("SmootherSetUp"):
            rows = block_rows(matrix)
            first_row = matrix.getOwnershipRange()[0] // 6
            patches = Patches.from_labels(self.labels(self.kind), first_row, pc.comm.tompi4py())
            self.layout = Layout(matrix, rows.columns, patches, staged=not self.additive)
            del patches
            self.sweep = self._back_end(pc, rows)
        self.x = np.zeros((len(self.layout.rows), 6))

    def _back_end(self, pc: PETSc.PC, rows: BlockRows) -> CompiledSweep | PetscSweep:
        if self.backend == "pcpatch":
            self.precision = "double"
            matrix = assemble(rows, like=pc.getOperators()[1])
            return PetscSweep(matrix, self.layout, self.additive, pc.getOptionsPrefix() or "")
        if self.precision != "double":
            sweep = CompiledSweep(rows, self.layout, self.additive, single=True)
            if self.precision == "single" or sweep.growth < SINGLE_PRECISION_GROWTH:
                self.precision = "single"
                return sweep
            del sweep
        self.precision = "double"
        return CompiledSweep(rows, self.layout, self.additive, single=False)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._start(b)
        self._sweep(x, 1)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._start(b)
        self._sweep(x, -1)

    def sweep_back(self, x: PETSc.Vec) -> None:
        """Improve x by a backward multiplicative sweep, for the b of the last `apply`."""
        self.layout.put(x.array_r, self.x)
        self._sweep(x, -1)

    def _start(self, b: PETSc.Vec) -> None:
        self.sweep.set_right_side(b.array_r.reshape(-1, 6))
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
