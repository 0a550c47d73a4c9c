"""Patch relaxation as a PETSc preconditioner."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .base import Preconditioner, choice, event
from .patches import Overlap, Patches
from .pcpatch import PetscSweep
from .sweep import CompiledSweep

ADD = PETSc.InsertMode.ADD_VALUES
REVERSE = PETSc.ScatterMode.REVERSE
SINGLE_PRECISION_GROWTH = 1e4  # beyond it, single precision keeps under three digits


class PatchSmoother(Preconditioner):
    """Exact solves on overlapping patches of a matrix of 6 x 6 blocks.

    `labels(kind)` has a row for each of the rank's block rows, with the global labels
    (non-negative integers) of the patches that hold it. Lower labels are swept first.
    The matrix is assembled, or of type python with a context that has `assemble()`.

    `apply` sweeps forward and `applyTranspose` backward. A rank sweeps every patch that holds
    one of its rows: forward from its own rows of the residual, adding up all corrections, and
    backward from the whole residual, keeping its own rows of the correction. The two are
    transposes of each other, and no row is corrected twice for the same residual.

    Options, with the default first:

    patches      edge | facet | vertex           passed to `labels`
    composition  multiplicative | additive       within a rank
    backend      compiled | pcpatch              pcpatch also takes PETSc's pc_patch_* options
    precision    auto | single | double          of the compiled back end's stored entries;
                                                 auto is single unless patches are ill-conditioned
    damping      1, or 0.25 if additive          factor on the correction
    """

    def __init__(self, labels: Callable[[str], np.ndarray]) -> None:
        self.labels = labels

    def setUp(self, pc: PETSc.PC) -> None:
        self.kind = choice(pc, "patches", ("edge", "facet", "vertex"))
        self.composition = choice(pc, "composition", ("multiplicative", "additive"))
        self.backend = choice(pc, "backend", ("compiled", "pcpatch"))
        self.precision = choice(pc, "precision", ("auto", "single", "double"))
        additive = self.composition == "additive"
        options = PETSc.Options(pc.getOptionsPrefix())
        self.damping = options.getReal("damping", 0.25 if additive else 1.0)
        self.in_place = self.backend == "compiled" and not additive and self.damping == 1

        self.operator, given = pc.getOperators()
        with event("SmootherSetUp"):
            first_row = given.getOwnershipRange()[0] // 6
            patches = Patches.from_labels(self.labels(self.kind), first_row, pc.comm.tompi4py())
            matrix = given.getPythonContext().assemble() if given.type == "python" else given
            self.sweep = self._back_end(pc, matrix, patches, additive)
            if matrix is not given:
                matrix.destroy()
            self.overlap = Overlap(given, self.sweep.rows)
        self.b, self.x = self.overlap.vector(), self.overlap.vector()

    def _back_end(
        self, pc: PETSc.PC, matrix: PETSc.Mat, patches: Patches, additive: bool
    ) -> CompiledSweep | PetscSweep:
        if self.backend == "pcpatch":
            self.precision = "double"
            return PetscSweep(matrix, patches, additive, pc.getOptionsPrefix() or "")
        if self.precision != "double":
            sweep = CompiledSweep(matrix, patches, additive, single=True)
            if self.precision == "single" or sweep.growth < SINGLE_PRECISION_GROWTH:
                self.precision = "single"
                return sweep
            del sweep
        self.precision = "double"
        return CompiledSweep(matrix, patches, additive, single=False)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.b.zeroEntries()
        self.x.zeroEntries()
        self.overlap.owned.scatter(b, self.b)
        self._relax(backward=False)
        x.zeroEntries()
        self.overlap.all.scatter(self.x, x, ADD, REVERSE)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.x.zeroEntries()
        self._sweep_backward(b, x)

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """x += applyTranspose(b - A x) without forming the residual. Only if `in_place`."""
        self.overlap.all.scatter(x, self.x)
        self._sweep_backward(b, x)

    def _sweep_backward(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.overlap.all.scatter(b, self.b)
        self._relax(backward=True)
        self.overlap.owned.scatter(self.x, x, mode=REVERSE)

    def _relax(self, backward: bool) -> None:
        with event("Sweep"):
            self.sweep.relax(self.b, self.x, backward)
        if self.damping != 1:
            self.x.scale(self.damping)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{self.composition} {self.kind} patches, back end {self.backend}, "
            f"{self.precision} precision, damping {self.damping:g}\n"
        )
