"""The block preconditioner of a saddle point."""

from typing import Protocol

from petsc4py import PETSc

from mcsflow.backend.petsc import event

from .base import Preconditioner, nested_pc, view_nested


class LongWaves(Protocol):
    """A solver for a Laplacian L of the pressure, such as a PressureLaplacian."""

    ksp: PETSc.KSP

    def cycle(self, b: PETSc.Vec, p: PETSc.Vec) -> None:
        """p ≈ L⁻¹ b."""


class BlockTriangular(Preconditioner):
    """An approximate inverse of [[A, Bᵀ], [0, −S]], for the nested matrix [[A, Bᵀ], [B, 0]].

    `velocity` stands for A⁻¹; with None, the options choose a PETSc preconditioner. The Schur
    complement has S⁻¹ ≈ mass · W + darcy · L⁻¹. W is the inverse of the pressure mass matrix over
    the viscosity: the identity, or the diagonal that the attribute `inverse_mass` holds. That term
    is right for short waves. The other, one cycle of `laplacian`, is right for waves longer than a
    channel is wide, and under a strong drag.

    Options:

    velocity_*     those of `velocity`, or of a PETSc PC
    schur_mass     default: the argument `mass`
    schur_darcy    default: the attribute `darcy`, at first 0.3. With 0, L is not used.
    """

    def __init__(self, velocity: Preconditioner | None, laplacian: LongWaves, mass: float) -> None:
        self.context = velocity
        self.laplacian = laplacian
        self.mass = mass
        self.darcy = 0.3
        self.inverse_mass: PETSc.Vec | None = None

    def create(self, pc: PETSc.PC) -> None:
        self.velocity = PETSc.PC()

    def setUp(self, pc: PETSc.PC) -> None:
        options = PETSc.Options(pc.getOptionsPrefix())
        self.mass = options.getReal("schur_mass", self.mass)
        self.darcy = options.getReal("schur_darcy", self.darcy)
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
        f, g = (b.getSubVector(field) for field in self.fields)
        u, p = (x.getSubVector(field) for field in self.fields)
        with event("Schur"):
            if self.darcy:
                self.laplacian.cycle(g, self.minus_p)
            if self.inverse_mass:
                p.pointwiseMult(self.inverse_mass, g)
            self.minus_p.axpby(self.mass, self.darcy, p if self.inverse_mass else g)
            p.axpby(-1, 0, self.minus_p)
            self.B.multTransposeAdd(self.minus_p, f, self.load)
        with event("Cycle"):
            self.velocity.apply(self.load, u)
        for field, source, target in zip(self.fields, (f, g), (u, p), strict=True):
            b.restoreSubVector(field, source)
            x.restoreSubVector(field, target)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"inverse Schur complement: {self.mass:g} I + {self.darcy:g} L^-1\n")
        view_nested(viewer, "A-block", self.velocity)
        view_nested(viewer, "Pressure Laplacian L", self.laplacian.ksp)
