"""Patch relaxation, an overlapping Schwarz method, as a PETSc preconditioner."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from mcsflow.backend.petsc import event
from mcsflow.common.settings import explained
from mcsflow.common.tuning import TUNING

from .base import Preconditioner, choice
from .layout import Layout
from .patches import Patches
from .pcpatch import PetscSweep
from .rows import BlockRows, block_rows
from .sparse import SparseSweep
from .sweep import PRECISIONS, CompiledSweep


@dataclass(frozen=True)
class SmootherConfig:
    """How the patches are solved, and the defaults of the options `precision` and `arithmetic`."""

    sparse: bool = explained(
        "The large patches of stretched cells get sparse factors in place of dense inverses.", False
    )
    min_precision: str = explained(
        "16 bits (short) suit factors, and an A without nearly rigid parts. Poor patches get more.",
        "single",
    )
    arithmetic: str = explained(
        "It is single if the Krylov method can do with a cycle that is linear only to 1e-6.",
        "double",
    )


class PatchSmoother(Preconditioner):
    """Exact solves on overlapping patches of a matrix of square blocks, symmetric or not.

    `labels(kind)` has a row for each of the rank's block rows, with the global labels
    of the patches that hold it, or -1 for none. Lower labels are swept first.
    The matrix is assembled, or of type python with a context that has `block_rows()`.

    `apply` sweeps forward and `applyTranspose` backward, which is the transpose if the matrix is
    symmetric. A multiplicative sweep is multiplicative between ranks too: patches next to a higher
    rank wait for a later stage.

    The compiled back end keeps dense inverses, or sparse factors if `config` says so.

    Options, with the default first:

    patches      one of `kinds`                  passed to `labels`
    composition  multiplicative | additive
    backend      compiled | pcpatch              pcpatch also takes PETSc's pc_patch_* options
    precision    auto | short | single | double  of the compiled back end's stored entries. auto is
                                                 the `min_precision` of `config`, or more if patches
                                                 are ill-conditioned
    arithmetic   double | single                 of a multiplicative sweep with short entries. In
                                                 single it is faster, but linear only to about 1e-6
    damping      0.25                            factor on an additive sweep
    """

    def __init__(
        self,
        labels: Callable[[str], np.ndarray],
        kinds: Sequence[str] = ("edge", "facet", "vertex"),
        config: SmootherConfig | None = None,
    ) -> None:
        self.labels = labels
        self.kinds = kinds
        self.config = config or SmootherConfig()

    def update(self, config: SmootherConfig) -> None:
        """Use another configuration from the next set-up on."""
        self.config = config

    def create(self, pc: PETSc.PC) -> None:
        self.pattern: bytes | None = None  # a digest of the columns for which the layout is made

    def setUp(self, pc: PETSc.PC) -> None:
        comm = pc.comm.tompi4py()
        matrix = pc.getOperators()[1]
        with event("SmootherSetUp"):
            if self.pattern is None:
                self._read_options(pc)
                self.size = matrix.getBlockSize()
                if self.size == 1:  # which is also what a matrix says that was never told
                    self.size = matrix.getSize()[0] // comm.allreduce(len(self.labels(self.kind)))
            self.arithmetic = choice(pc, "arithmetic", ("double", "single"), self.config.arithmetic)
            rows = block_rows(matrix, self.size)
            pattern = hashlib.sha1(rows.columns.tobytes()).digest()
            if comm.allreduce(pattern != self.pattern):
                self._lay_out(pc, rows.columns)
                self.pattern = pattern
            self._factorise(rows)

    def _read_options(self, pc: PETSc.PC) -> None:
        self.kind = choice(pc, "patches", self.kinds)
        self.composition = choice(pc, "composition", ("multiplicative", "additive"))
        self.backend = choice(pc, "backend", ("compiled", "pcpatch"))
        self.wanted = choice(pc, "precision", ("auto", *PRECISIONS))
        self.additive = self.composition == "additive"
        if self.additive:
            self.damping = PETSc.Options(pc.getOptionsPrefix()).getReal(
                "damping", TUNING.additive_damping
            )

    def _lay_out(self, pc: PETSc.PC, columns: np.ndarray) -> None:
        comm = pc.comm.tompi4py()
        patches = Patches.from_labels(self.labels(self.kind), comm.exscan(len(columns)) or 0, comm)
        self.layout = Layout(comm, self.size, columns, patches, staged=not self.additive)
        del patches
        self.sweep: PetscSweep | CompiledSweep | SparseSweep = (
            PetscSweep(self.layout, self.additive, pc.getOptionsPrefix() or "", self.config.sparse)
            if self.backend == "pcpatch"
            else self._compiled(self._least)
        )

    @property
    def _least(self) -> str:
        return self.config.min_precision if self.wanted == "auto" else self.wanted

    def _rounds(self, precision: str) -> bool:
        allows_it = precision == "short" and not (self.additive or self.config.sparse)
        return self.arithmetic == "single" and allows_it

    def _compiled(self, precision: str) -> CompiledSweep | SparseSweep:
        check_conditioning = self.wanted == "auto"
        if self.config.sparse:
            return SparseSweep(self.layout, precision, self.additive, check_conditioning)
        single_arithmetic = self._rounds(precision)
        return CompiledSweep(
            self.layout, precision, single_arithmetic, self.additive, check_conditioning
        )

    @property
    def precision(self) -> str:
        return self.sweep.precision

    def _factorise(self, rows: BlockRows) -> None:
        """Invert on the patches, in the least precision that will do. None is tried twice."""
        names = list(PRECISIONS)
        for precision in names[max(map(names.index, (self.precision, self._least))) :]:
            if (precision, self._rounds(precision)) != (
                self.precision,
                self.sweep.single_arithmetic,
            ):
                self.sweep = self._compiled(precision)
            if self.sweep.factorise(rows):
                return
        raise np.linalg.LinAlgError("The matrix is singular on a patch.")

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.sweep.unknowns.x[:] = 0
        self._sweep(x, (1,), b)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.sweep.unknowns.x[:] = 0
        self._sweep(x, (-1,), b)

    def improve(self, x: PETSc.Vec, directions: Sequence[int], b: PETSc.Vec | None = None) -> None:
        """Multiplicative sweeps from x, forward for 1 and backward for −1. By default b stays."""
        self.sweep.unknowns.put(x.array_r)
        self._sweep(x, directions, b)

    def _sweep(self, x: PETSc.Vec, directions: Sequence[int], b: PETSc.Vec | None) -> None:
        sweep = self.sweep
        stages = self.layout.stages
        if b is not None:
            sweep.set_right_side(b.array_r.reshape(-1, self.size))
        for step in directions:
            with event("Sweep"):
                for stage in range(len(stages) - 1)[::step]:
                    sweep.relax(range(*stages[stage : stage + 2])[::step])
                    sweep.unknowns.share(stage, MPI.SUM if self.additive else MPI.REPLACE)
        sweep.unknowns.take(x.array)
        if self.additive:
            x.scale(self.damping)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"{self.composition} {self.kind} patches in {len(self.layout.stages) - 1} stage(s), "
            f"back end {self.backend}, {self.precision} precision"
            f"{', sparse factors' if self.config.sparse else ''}"
            f"{', rounded to single' if self.sweep.single_arithmetic else ''}\n"
        )
