"""The block preconditioner of a saddle point."""

from dataclasses import dataclass, replace
from typing import Protocol

from petsc4py import PETSc

from mcsflow.backend.petsc import event

from .base import Preconditioner, nested_pc, view_nested


class LaplacianSolver(Protocol):
    """A solver for a Laplacian L of the pressure, such as a PressureLaplacian."""

    ksp: PETSc.KSP

    def cycle(self, b: PETSc.Vec, p: PETSc.Vec) -> None:
        """p ≈ L⁻¹ b."""


@dataclass(frozen=True, eq=False)
class SchurApproximation:
    """S⁻¹ ≈ mass · W + darcy · L⁻¹, of the type of Cahouet and Chabard's.

    W is the inverse of the pressure mass matrix over the viscosity: the diagonal `inverse_mass`, or
    else the identity. That term is right for short waves. The other, one cycle of `laplacian`, is
    right for waves longer than a channel is wide, and under a strong drag.
    """

    laplacian: LaplacianSolver
    mass: float
    darcy: float
    inverse_mass: PETSc.Vec | None = None


class BlockTriangular(Preconditioner):
    """An approximate inverse of [[A, Bᵀ], [0, −S]], for the nested matrix [[A, Bᵀ], [B, 0]].

    `velocity` stands for A⁻¹. With None, the options choose a PETSc preconditioner.

    Options:

    velocity_*     those of `velocity`, or of a PETSc PC
    schur_mass     default: that of `schur`
    schur_darcy    default: that of `schur`. With 0, L is not used.
    """

    def __init__(self, velocity: Preconditioner | None, schur: SchurApproximation) -> None:
        self.context = velocity
        self.schur = schur

    def update(self, schur: SchurApproximation) -> None:
        """Use another approximation from the next set-up on."""
        self.schur = schur

    def create(self, pc: PETSc.PC) -> None:
        self.velocity = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        options = PETSc.Options(pc.getOptionsPrefix())
        self.schur = replace(
            self.schur,
            mass=options.getReal("schur_mass", self.schur.mass),
            darcy=options.getReal("schur_darcy", self.schur.darcy),
        )
        matrix = pc.getOperators()[1]
        self.fields = matrix.getNestISs()[0]
        A, self.B = (matrix.getNestSubMatrix(row, 0) for row in range(2))
        is_new = not self.velocity
        self.velocity = self.velocity or nested_pc(pc, "velocity_")
        self.velocity.setOperators(A, A)
        if is_new and self.context is None:
            self.velocity.setFromOptions()
        elif is_new and self.context is not None:
            self.context.install(self.velocity)
        self.velocity.setUp()
        self.load, self.minus_p = self.B.createVecs()

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        schur = self.schur
        f, g = (b.getSubVector(field) for field in self.fields)
        u, p = (x.getSubVector(field) for field in self.fields)
        with event("Schur"):
            if schur.darcy:
                schur.laplacian.cycle(g, self.minus_p)
            if schur.inverse_mass:
                p.pointwiseMult(schur.inverse_mass, g)
            self.minus_p.axpby(schur.mass, schur.darcy, p if schur.inverse_mass else g)
            p.axpby(-1, 0, self.minus_p)
            self.B.multTransposeAdd(self.minus_p, f, self.load)
        with event("Cycle"):
            self.velocity.apply(self.load, u)
        for field, source, target in zip(self.fields, (f, g), (u, p), strict=True):
            b.restoreSubVector(field, source)
            x.restoreSubVector(field, target)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        schur = self.schur
        viewer.printfASCII(f"inverse Schur complement: {schur.mass:g} I + {schur.darcy:g} L^-1\n")
        view_nested(viewer, "A-block", self.velocity)
        view_nested(viewer, "Pressure Laplacian L", schur.laplacian.ksp)
