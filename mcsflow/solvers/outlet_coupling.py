"""Outlets in the linear solve, by a change of variables that holds for any resistance R.

The outlets' pressures P act on the flow by loads Q P. With their gradient part taken out,
Q = r + Bᵀ H, the saddle point K and the relation P = c + R Qᵀ x become

    K X + r P = b,    P = c + R Hᵀ g + R rᵀ X.

With Y ≈ K⁻¹ r from the preconditioner and X = z − Y P, the second equation can be solved for P.
That leaves K z + (r − K Y) P(z) = b, which differs from K by a few terms of moderate size.
"""

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.lifetimes import Context
from mcsflow.discretisation.matrices import as_vector
from mcsflow.physics.outlets import Outlets
from mcsflow.solvers.linear import SaddleSystem


class Responses:
    """r, H and Y, a row for each outlet, in the scales of the system's last fill."""

    def __init__(self, system: SaddleSystem, outlets: Outlets) -> None:
        self.comm = system.comm
        cells = len(system.saddle.pressure_scale)
        self.r, self.Y = np.empty((2, len(outlets), system.scale.size + cells))
        self.H = np.empty((len(outlets), cells))
        for i, unit in enumerate(np.eye(len(outlets))):
            load = np.zeros_like(system.scale)
            outlets.add_loads(-unit, load)
            self.H[i] = system.remove_gradient(load)
            r = system.right_side(load, np.zeros(cells))
            self.r[i] = r.array_r
            system.saddle.pc.apply(r, as_vector(self.comm, self.Y[i]))
        self.conductance = self.comm.allreduce(self.r @ self.Y.T)


class Coupled(Context):
    """The equation for z, for one saddle point K, divergence g and residual c of the relation."""

    def __init__(
        self, K: PETSc.Mat, responses: Responses, R: np.ndarray, g: np.ndarray, c: np.ndarray
    ) -> None:
        self.K = K
        self.responses = responses
        self.comm = responses.comm
        inverse = np.linalg.inv(np.eye(len(R)) + R[:, None] * responses.conductance)
        self.gain = inverse * R
        self.offset = inverse @ (c + R * self.comm.allreduce(responses.H @ g))
        pairs = zip(responses.r, responses.Y, strict=True)
        self.defects = [as_vector(self.comm, r) - K @ as_vector(self.comm, y) for r, y in pairs]

    def as_matrix(self) -> PETSc.Mat:
        if not len(self.offset):
            return self.K
        matrix = PETSc.Mat().createPython(self.K.getSizes(), self, comm=self.comm)
        return matrix.setUp()

    def shift(self, b: PETSc.Vec) -> None:
        """Turn the right side for X into that for z."""
        b.maxpy(-self.offset, self.defects)

    def recover(self, z: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Turn z into X. Returns P, and what it adds to the cells' pressures."""
        pressures = self.offset + self._pressures(z)
        z.array[:] -= pressures @ self.responses.Y
        return pressures, -pressures @ self.responses.H

    def _pressures(self, z: PETSc.Vec) -> np.ndarray:
        return self.gain @ self.comm.allreduce(self.responses.r @ z.array_r)

    def mult(self, _: PETSc.Mat, z: PETSc.Vec, y: PETSc.Vec) -> None:
        self.K.mult(z, y)
        y.maxpy(self._pressures(z), self.defects)

    def multAdd(self, matrix: PETSc.Mat, z: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        product = start.duplicate()
        self.mult(matrix, z, product)
        start.copy(y)
        y.axpy(1, product)
