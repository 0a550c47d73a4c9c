"""Extreme eigenvalues of symmetric PETSc matrices, with a test that they have converged."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from mcsflow.common.errors import ConvergenceError, InputError

ROUND_OFF = 1e-13  # times the largest eigenvalue: what cannot be told from zero


@dataclass(frozen=True)
class Spectrum:
    """The ends of a spectrum, and the Lanczos steps that found them."""

    smallest: float
    largest: float
    steps: int

    @property
    def is_definite(self) -> bool:
        return self.smallest > 10 * ROUND_OFF * abs(self.largest)

    @property
    def condition(self) -> float:
        """largest / smallest. It is an InputError to ask this of a matrix that is not definite."""
        if not self.is_definite:
            raise InputError(
                f"The matrix is not positive definite: its eigenvalues run from "
                f"{self.smallest:.3g} to {self.largest:.3g}. For HDG, raise alpha."
            )
        return self.largest / self.smallest


def spectrum(
    A: PETSc.Mat,
    pc: PETSc.PC | None = None,
    *,
    fixed: np.ndarray | None = None,
    rtol: float = 1e-4,
    max_steps: int = 20_000,
) -> Spectrum:
    """The least and greatest eigenvalue of pc·A, by Lanczos's method. Collective.

    A is symmetric, and `pc` symmetric and positive definite. The unknowns that the mask `fixed`
    marks are left out. Each end is within `rtol` of an eigenvalue, or ConvergenceError is raised.
    """
    r, free = _random_start(A, fixed)
    z = r.duplicate()
    previous = r.duplicate()
    product = r.duplicate()
    previous.zeroEntries()
    beta = _precondition(pc, free, r, z)
    alphas = []
    betas = []
    history = []
    found = np.zeros(2, bool)
    next_check = 1
    for step in range(1, max_steps + 1):
        r.scale(1 / beta)
        z.scale(1 / beta)
        A.mult(z, product)
        alphas.append(z.dot(product).real)
        previous.aypx(-beta, product)
        previous.axpy(-alphas[-1], r)
        previous, r = r, previous
        betas.append(beta := _precondition(pc, free, r, z))
        if step >= min(next_check, max_steps) or beta <= 1e-8 * abs(alphas[-1]):
            ends, errors = _ritz_ends(alphas, betas)
            # Round-off later makes copies of a Ritz value that has converged, and blurs its bound.
            found |= errors <= rtol * abs(ends) + ROUND_OFF * abs(ends).max()
            if found.all():
                return Spectrum(float(ends[0]), float(ends[1]), step)
            history.append(float(errors.max()))
            next_check = step + 1 + step // 50
    raise _unconverged("Lanczos's method", max_steps, history)


def extreme_eigenvalue(
    A: PETSc.Mat,
    M: PETSc.Mat,
    pc: PETSc.PC | None = None,
    *,
    largest: bool = False,
    fixed: np.ndarray | None = None,
    rtol: float = 1e-4,
    max_steps: int = 2_000,
) -> float:
    """The least λ of A x = λ M x, or the greatest, by LOBPCG. Collective.

    A is symmetric, M positive definite, and λ not zero. `pc` only speeds the search up: let it
    stand for A⁻¹ to find the least λ, and for M⁻¹ to find the greatest. The residual falls below
    `rtol` times A x, both in the norm of `pc`, or ConvergenceError is raised.
    """
    r, free = _random_start(A, fixed)
    z = r.duplicate()
    product = r.duplicate()
    comm = A.comm.tompi4py()
    # The iterate, the new direction and the last step; each as v, A v and M v.
    basis = np.zeros((3, 3, len(free)))
    size = 0.0
    history = []
    for step in range(max_steps):
        residual = _precondition(pc, free, r, z)
        if step and (step == 1 or residual <= rtol * size):
            product.array[:] = basis[0, 1]
            size = _precondition(pc, free, product, r)
            if residual <= rtol * size:
                return comm.allreduce(float(basis[0, 0] @ basis[0, 1]))
        history.append(residual)
        basis[1, 0] = z.array_r
        for i, matrix in enumerate((A, M), 1):
            matrix.mult(z, product)
            basis[1, i] = product.array_r
        grams = comm.allreduce(np.array([basis[:, 0] @ basis[:, i].T for i in (1, 2)]))
        value, weights = _best_combination(grams[0], grams[1], -1 if largest else 0)
        basis[2] = np.tensordot(weights[1:], basis[1:], 1)
        basis[0] *= weights[0]
        basis[0] += basis[2]
        r.array[:] = basis[0, 1] - value * basis[0, 2]
    raise _unconverged("LOBPCG", max_steps, history)


def _random_start(A: PETSc.Mat, fixed: np.ndarray | None) -> tuple[PETSc.Vec, np.ndarray]:
    """The same vector on every call, and a mask of the unknowns that count."""
    start = A.createVecRight()
    start.array[:] = np.random.default_rng(A.comm.rank).standard_normal(start.local_size)
    return start, np.ones(start.local_size, bool) if fixed is None else ~np.ravel(fixed)


def _precondition(pc: PETSc.PC | None, free: np.ndarray, r: PETSc.Vec, z: PETSc.Vec) -> float:
    """z = pc r on the free unknowns, to which r is cut too. Returns √(r·z)."""
    r.array[~free] = 0
    if pc is None:
        r.copy(z)
    else:
        pc.apply(r, z)
        z.array[~free] = 0
    square = r.dot(z).real
    if not 0 <= square < np.inf:
        raise InputError("The preconditioner is not positive definite. For HDG, raise alpha.")
    return square**0.5


def _ritz_ends(alphas: list[float], betas: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The first and last Ritz value, and a bound on how far each is from an eigenvalue."""
    pairs = [
        scipy.linalg.eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=(i, i))
        for i in (0, len(alphas) - 1)
    ]
    ends, last_entries = np.array([(value[0], vector[-1, 0]) for value, vector in pairs]).T
    return ends, betas[-1] * abs(last_entries)


def _best_combination(a: np.ndarray, m: np.ndarray, end: int) -> tuple[float, np.ndarray]:
    """An eigenpair of two small Gram matrices, whose vectors may be zero or dependent."""
    if (m.diagonal() < 0).any():
        raise InputError("M is not positive definite: it must be the matrix of a norm.")
    scale = np.where(m.diagonal() > 0, m.diagonal(), np.inf) ** -0.5
    sizes, axes = np.linalg.eigh(scale[:, None] * m * scale)
    frame = scale[:, None] * axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
    values, vectors = np.linalg.eigh(frame.T @ a @ frame)
    return values[end], frame @ vectors[:, end]


def _unconverged(method: str, steps: int, history: list[float]) -> ConvergenceError:
    message = f"{method} has not converged in {steps} steps: raise max_steps or rtol."
    return ConvergenceError(message, "DIVERGED_ITS", history)
