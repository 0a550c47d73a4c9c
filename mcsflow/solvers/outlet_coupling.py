"""Outlets in the linear solve, by a change of variables that holds for any resistance R.

The outlets' pressures P act on the flow by loads Q P. With their gradient part taken out,
Q = r + Bᵀ H, the saddle point K and the relation P = c + R Qᵀ x become

    K X + r P = b,    P = c + R Hᵀ g + R rᵀ X.

With Y ≈ K⁻¹ r from the preconditioner and X = z − Y P, the second equation can be solved for P.
That leaves K (z − Y P(z)) + r P(z) = b, which differs from K z = b by a few terms of moderate size.
"""

import numpy as np
from petsc4py import PETSc

from mcsflow.backend.lifetimes import Context
from mcsflow.common.settings import Configuration
from mcsflow.discretisation.matrices import as_vector
from mcsflow.physics.discrete import DiscreteProblem
from mcsflow.solvers.set_up import SetUp


class Responses:
    """r, H and Y, a row for each outlet, in the scales of a set-up. Collective.

    r is zero but on the fluxes, which are the entries `fluxes` of a vector. Only those are kept.
    """

    def __init__(self, problem: DiscreteProblem, set_up: SetUp) -> None:
        facets, size = problem.dirichlet_mask.shape
        count = len(problem.outlets)
        cells = len(problem.topology.volumes)
        self.comm = problem.comm
        self.fluxes = slice(0, facets * size, size)
        self.r = np.empty((count, facets))
        self.H = np.empty((count, cells))
        self.Y = np.empty((count, facets * size + cells))
        for i, unit in enumerate(np.eye(count)):
            load = problem.zeros()
            problem.outlets.add_forces(unit, load.kinematic)
            self.H[i] = set_up.projection.remove_gradient(load.kinematic)
            load.kinematic *= set_up.system.scale
            self.r[i] = load.kinematic[:, 0]
            set_up.pc.apply(as_vector(self.comm, load.distributed), as_vector(self.comm, self.Y[i]))
        self.conductance = self.comm.allreduce(self.r @ self.Y[:, self.fluxes].T)


class CoupledOperator(Context):
    """The matrix of the equation for z, which is K if there are no outlets. Collective.

    The Krylov method sees this matrix whatever the preconditioner, so its view has the solver's
    `configuration`.
    """

    def __init__(
        self, K: PETSc.Mat, responses: Responses, R: np.ndarray, configuration: Configuration
    ) -> None:
        self.K = K
        self.responses = responses
        self.comm = responses.comm
        self.R = R
        self.configuration = configuration
        self.inverse = np.linalg.inv(np.eye(len(R)) + R[:, None] * responses.conductance)
        self.work = K.createVecRight() if len(R) else PETSc.Vec()

    def as_matrix(self) -> PETSc.Mat:
        return PETSc.Mat().createPython(self.K.getSizes(), self, comm=self.comm).setUp()

    def offset(self, g: np.ndarray, c: np.ndarray) -> np.ndarray:
        """P(0), for the right-hand sides g of continuity and c of the relation."""
        return self.inverse @ (c + self.R * self.comm.allreduce(self.responses.H @ g))

    def subtract_offset(self, offset: np.ndarray, b: PETSc.Vec) -> None:
        """Turn the right-hand side for X into that for z."""
        if len(offset):
            np.matmul(offset, self.responses.Y, out=self.work.array)
            self.K.multAdd(self.work, b, b)
            b.array[self.responses.fluxes] -= offset @ self.responses.r

    def recover(self, offset: np.ndarray, z: PETSc.Vec) -> np.ndarray:
        """Turn z into X, and return P."""
        pressures = offset + self._pressures(z)
        if len(offset):
            z.array[:] -= pressures @ self.responses.Y
        return pressures

    def _pressures(self, z: PETSc.Vec) -> np.ndarray:
        """P(z) − P(0)."""
        fluxes = self.comm.allreduce(self.responses.r @ z.array_r[self.responses.fluxes])
        return self.inverse @ (self.R * fluxes)

    def mult(self, matrix: PETSc.Mat, z: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        self.multAdd(matrix, z, y, y)

    def multAdd(self, _: PETSc.Mat, z: PETSc.Vec, start: PETSc.Vec, y: PETSc.Vec) -> None:
        if not len(self.R):
            return self.K.multAdd(z, start, y)
        pressures = self._pressures(z)
        np.matmul(-pressures, self.responses.Y, out=self.work.array)
        self.work.axpy(1, z)
        self.K.multAdd(self.work, start, y)
        y.array[self.responses.fluxes] += pressures @ self.responses.r

    def multTranspose(self, _: PETSc.Mat, y: PETSc.Vec, z: PETSc.Vec) -> None:
        """For PETSc's methods that need it, such as BiCG."""
        responses = self.responses
        self.K.multTranspose(y, z)
        own = responses.r @ y.array_r[responses.fluxes] - responses.Y @ z.array_r
        z.array[responses.fluxes] += (
            self.R * (self.comm.allreduce(own) @ self.inverse) @ responses.r
        )

    def view(self, _: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        view_configuration(viewer, self.configuration)


def view_configuration(viewer: PETSc.Viewer, configuration: Configuration) -> None:
    viewer.printfASCII("The configuration of mcsflow's solver:\n")
    for line in str(configuration).splitlines():
        viewer.printfASCII(f"  {line}\n")
