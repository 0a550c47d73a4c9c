"""What the last Krylov iterations have learnt of a matrix, as a preconditioner for the next one.

Buoyancy gives the preconditioned Jacobian some dozens of outlying eigenvalues. A Krylov method
stalls until it has found them, and they change little from one Newton iteration to the next. So the
last directions Z and their products Y are kept, and a preconditioner P becomes

    v ↦ Z c + P (v − Y c),    with the c that makes v − Y c least.

It takes no product with the new matrix, and changes no solution.
"""

from collections import deque

import numpy as np
from mpi4py import MPI

from mcsflow.common.tuning import TUNING

# Smaller eigenvalues of the Gram matrix, relative to its largest, are single precision's round-off.
_DEPENDENT = 1e-5


class RecycledSubspace:
    """The vectors are the rank's entries. A preconditioner needs them in single precision only."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self._pairs: deque[np.ndarray] = deque(maxlen=TUNING.recycled_directions)
        self._added = 0  # by the present solve

    def add(self, direction: np.ndarray, product: np.ndarray) -> None:
        self._pairs.append(np.array([direction, product], np.float32))
        self._added += 1

    def projection(self) -> "Projection | None":
        """That on the present vectors, if there are any, for a new solve. Collective.

        The mere end of a solve that was too long to keep would do harm, and is dropped. So are the
        vectors of one that broke down.
        """
        is_broken = not all(np.isfinite(pair).all() for pair in self._pairs)
        if self._added > len(self._pairs) or self.comm.allreduce(is_broken):
            self._pairs.clear()
        self._added = 0
        return Projection(self.comm, np.stack(self._pairs, axis=1)) if self._pairs else None


class Projection:
    """`vectors` holds Z and Y, with a row for each direction. Collective."""

    def __init__(self, comm: MPI.Comm, vectors: np.ndarray) -> None:
        self.comm = comm
        self.Z, self.Y = vectors
        gram = comm.allreduce((self.Y @ self.Y.T).astype(float))
        sizes = np.sqrt(gram.diagonal())
        sizes = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
        self.inverse = np.linalg.pinv(gram / sizes, _DEPENDENT, hermitian=True) / sizes

    def split(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Z c and v − Y c."""
        c = (self.inverse @ self.comm.allreduce(self.Y @ v.astype(np.float32))).astype(np.float32)
        return c @ self.Z, v - c @ self.Y
