"""Σ_h, the stresses that MCS eliminates on each cell.

At order 2 they are quadratic, with a skew part that is orthogonal to linear functions, and with a
linear normal-tangential part on each facet. The GLS element would need a multiplier for the first,
and its mass matrix loses all digits at an aspect ratio of 1000. So we use this basis of 48:

    λ_i S     for each corner i, and six symmetric S;
    q_ij T    for each edge ij, and four trace-free T.

q_ij is λ_i λ_j less its linear part, so it is linear on the two facets that do not hold the edge.
The normals of the other two are eigenvectors of T, so τ_nt is zero there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from mcsflow.backend.internals import cell_table
from mcsflow.discretisation.derived import Derived
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.cellwise import broken_space
from mcsflow.meshes.quadratic import ENDS

_AXES = np.eye(3)


@dataclass(frozen=True, eq=False)
class Stresses:
    """A `trial` and a `test` stress for Slate.

    `function` turns the weights of the basis functions into a stress in `spaces.stress`.
    """

    spaces: Spaces
    trial: Expr
    test: Expr
    function: Callable[[fd.Function], fd.Function]


def stresses_of(spaces: Spaces) -> Stresses:
    if spaces.order == 1:
        space = spaces.stress
        return Stresses(spaces, fd.TrialFunction(space), fd.TestFunction(space), lambda s: s)
    shapes = _shapes(spaces.mesh)
    space = fd.VectorFunctionSpace(spaces.mesh, "DG", 0, dim=shapes.ufl_shape[0])

    def function(weights: fd.Function) -> fd.Function:
        return fd.Function(spaces.stress).interpolate(ufl.dot(weights, shapes))

    trial, test = (ufl.dot(w(space), shapes) for w in (fd.TrialFunction, fd.TestFunction))
    return Stresses(spaces, trial, test, function)


def _shapes(mesh: fd.MeshGeometry) -> Expr:
    """The basis of order 2. A curved cell has the T of the straight one that fits at its centre."""
    x = ufl.geometry.CellCoordinate(mesh)
    lam = [1 - sum(x), *x]
    q = [30 * lam[i] * lam[j] - 5 * (lam[i] + lam[j]) + 1 for i, j in ENDS[4]]
    factors = ufl.as_vector(
        [*(f for f in lam for _ in range(6)), *(f for f in q for _ in range(4))]
    )

    tensors = cell_table(mesh, basis_tensors(central_jacobians(mesh)))
    tensors.rename(Derived.STRESS_BASIS)
    # With a free index, and no list of 48 tensors, the kernels compile in a third of the time.
    k, i, j = ufl.indices(3)
    return ufl.as_tensor(ufl.algebra.Product(factors[k], tensors[k, i, j]), (k, i, j))


def central_jacobians(mesh: fd.MeshGeometry) -> np.ndarray:
    """The Jacobian at the centre of each owned cell."""
    return fd.Function(broken_space(mesh, 0, (3, 3))).interpolate(ufl.Jacobian(mesh)).dat.data_ro


def basis_tensors(jacobians: np.ndarray) -> np.ndarray:
    """The 24 S and the 24 T of each cell."""
    T = _edge_tensors(jacobians).reshape(-1, 24, 3, 3)
    S = [_outer(a, b) + _outer(b, a) for a, b in combinations_with_replacement(_AXES, 2)]
    return np.concatenate([np.broadcast_to(4 * S, T.shape), T], axis=1)


def _edge_tensors(jacobians: np.ndarray) -> np.ndarray:
    """Four T for each edge of each cell. They are nearly orthonormal, whatever its shape."""
    steps = np.vstack([np.zeros(3), _AXES])[ENDS[4]]
    t = _unit((steps[:, 1] - steps[:, 0]) @ jacobians.swapaxes(1, 2))
    normals = _unit(np.vstack([np.ones(3), _AXES]) @ np.linalg.inv(jacobians))
    m, n = (normals[:, opposite] for opposite in ENDS[4][::-1].T)
    across = _outer(m, np.cross(t, n)) + _outer(n, np.cross(t, m))
    T = np.stack([*(_outer(axis, t) for axis in _AXES), across], axis=2)
    return T - np.einsum("...ii", T)[..., None, None] * _AXES / 3


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
