"""The shear rate √(2 ε:ε) of a discrete flow, at the samples of each cell, and its derivative."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import inner, sym

from mcsflow.common.chunks import chunks
from mcsflow.common.quadrature import rule
from mcsflow.discretisation import forms
from mcsflow.discretisation.dofs import FacetDofs
from mcsflow.discretisation.matrices import divided
from mcsflow.discretisation.operators.base import CellOperator, Operator
from mcsflow.discretisation.operators.element_matrices import ElementMatrices, slate_matrices
from mcsflow.discretisation.operators.matrix_free import MatrixFreeKernel
from mcsflow.meshes.cellwise import broken_space


@dataclass(frozen=True, eq=False)
class Strain:
    """Two vectors at each sample of each owned cell, whose product is s = rate² / 2."""

    motion: np.ndarray
    stress: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        """s, which is ε:ε."""
        return np.maximum(np.einsum("...i,...i", self.motion, self.stress), 0)

    @property
    def rates(self) -> np.ndarray:
        return np.sqrt(2 * self.squares)

    def contracted(self, other: "Strain") -> np.ndarray:
        """ε:ε′."""
        return np.einsum("...i,...i", self.stress, other.motion)


@dataclass(frozen=True, eq=False)
class Expansion:
    """left · (tensor x) + volumes · |T| on each cell, in which only the tensor and |T| vary.

    The vectors are in Slate's order.
    """

    tensor: fd.slate.TensorBase
    left: np.ndarray
    volumes: np.ndarray


class ShearRate(ABC):
    """Measures the strain of flows. Every method is collective."""

    def __init__(self, dofs: FacetDofs) -> None:
        self.dofs = dofs
        self.volumes = dofs.topology.volumes

    @abstractmethod
    def strain(self, x: np.ndarray) -> Strain:
        """The strain of the flow with the unknowns x."""

    @abstractmethod
    def half_gradients(self, x: np.ndarray) -> np.ndarray:
        """½ ∂s/∂x at each sample, on the unknowns of its cell's four facets."""

    @abstractmethod
    def outer_products(self, strain: Strain, weights: np.ndarray) -> Operator:
        """The integral of weight · (ε:ε(u)) (ε:ε(v)), for the given strain ε."""

    @abstractmethod
    def expansion(self, x: np.ndarray, on_cells: np.ndarray, weights: np.ndarray) -> Expansion:
        """What changes with the mesh as Σ weights · s does. `on_cells` is x in Slate's order."""

    def _integrated(self, z: np.ndarray, weights: np.ndarray) -> ElementMatrices:
        """Σ weight · z zᵀ over the samples, times their share of the cell's volume."""
        weighted = z * (weights * self.volumes[:, None] / self.dofs.samples)[..., None]
        return ElementMatrices(self.dofs, z.transpose(0, 2, 1) @ weighted)


class EnergyRate(ShearRate):
    """The rate of order 1, from the method's own energy on a cell: xᵀ A_T x = ν |T| s.

    So the flow minimises a convex potential whenever the stress rises with the rate, and the
    Jacobian is symmetric. `unit` is the method's operator for ν = 1, and `tensor` makes its form.
    """

    def __init__(
        self,
        dofs: FacetDofs,
        unit: CellOperator,
        tensor: Callable[[], fd.slate.TensorBase],
        use_kernels: bool,
    ) -> None:
        super().__init__(dofs)
        self.unit = unit
        self.tensor = tensor
        self.use_kernels = use_kernels

    def strain(self, x: np.ndarray) -> Strain:
        facets = self.dofs.facets
        everywhere = facets.with_halo(x)
        motion = everywhere[facets.of_cells].reshape(-1, 1, 24)
        return Strain(motion, self._forces(self.unit, everywhere))

    def half_gradients(self, x: np.ndarray) -> np.ndarray:
        everywhere = self.dofs.facets.with_halo(x)
        plain, transposed = (
            self._forces(A, everywhere) for A in (self.unit, self.unit.transposed())
        )
        return (plain + transposed) / 2

    def expansion(self, x: np.ndarray, on_cells: np.ndarray, weights: np.ndarray) -> Expansion:
        densities = weights / self.volumes[:, None]
        volumes = -(densities * self.strain(x).squares)[:, 0]
        return Expansion(self.tensor(), densities * on_cells, volumes)

    def _forces(self, A: CellOperator, x: np.ndarray) -> np.ndarray:
        return A.on_cells(x).reshape(-1, 1, 24) / self.volumes[:, None, None]

    def outer_products(self, strain: Strain, weights: np.ndarray) -> Operator:
        if not self.use_kernels:
            return self._integrated(strain.stress, weights)
        topology = self.dofs.topology
        return MatrixFreeKernel(topology, ["outer"], weights[:, 0], data=strain.stress[:, 0])


class PointRate(ShearRate):
    """The rate of order 2, from the linear part G of the method's strain at four points.

    Where G passes through zero, a law would vary too steeply for a cell. So

        s = |G|² + (mean |G − mean G|²)² / mean |G|²,

    with means over the cell's points. The addition is of fourth order elsewhere.
    """

    def __init__(self, dofs: FacetDofs) -> None:
        super().__init__(dofs)
        self.matrices = _strain_matrices(dofs)

    def strain(self, x: np.ndarray) -> Strain:
        G, _, variance, mean_square = self._moments(x)
        addition = np.sqrt(divided(variance**2, mean_square))
        strain = np.concatenate([G, addition[:, None, None].repeat(4, axis=1)], axis=2)
        return Strain(strain, strain)

    def half_gradients(self, x: np.ndarray) -> np.ndarray:
        G, of_addition = self._half_slopes(x)
        return self._tested(G) + self._tested(of_addition).mean(axis=1, keepdims=True)

    def expansion(self, x: np.ndarray, on_cells: np.ndarray, weights: np.ndarray) -> Expansion:
        G, of_addition = self._half_slopes(x)
        by_strain = 2 * (weights[..., None] * G + weights.mean(axis=1)[:, None, None] * of_addition)
        at_corners = (rule(4, 2)[0].T @ by_strain).reshape(-1, 36)
        return Expansion(_strain_tensor(self.dofs), at_corners, np.zeros_like(self.volumes))

    def _half_slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G, and the factor of δG whose mean over the points is half the change of the addition."""
        G, deviation, variance, mean_square = self._moments(x)
        ratio = divided(variance, mean_square)[:, None, None]
        return G, 2 * ratio * deviation - ratio**2 * G

    def outer_products(self, strain: Strain, weights: np.ndarray) -> Operator:
        return self._integrated(self._tested(strain.stress[..., :9]), weights)

    def _moments(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """G, G − mean G, and the mean squares of those two in the reverse order."""
        facets = self.dofs.facets
        around = facets.with_halo(x)[facets.of_cells].reshape(-1, 48)
        G = np.einsum("cpij,cj->cpi", self.matrices, around)
        deviation = G - G.mean(axis=1, keepdims=True)
        return G, deviation, *((a**2).sum(axis=2).mean(axis=1) for a in (deviation, G))

    def _tested(self, tensors: np.ndarray) -> np.ndarray:
        return np.einsum("cpi,cpij->cpj", tensors, self.matrices)


def _strain_tensor(dofs: FacetDofs) -> fd.slate.TensorBase:
    """The map from the kinematic space to G at each cell's corners.

    G is linear, with (G, τ) = (ε(u), τ) + (τ n, Π¹(û − u)_t) for all symmetric linear τ. The energy
    of either method is at least ν ‖G‖².
    """
    spaces = dofs.spaces
    space = broken_space(spaces.mesh, 1, (3, 3))
    tau = fd.TestFunction(space)
    mass = fd.Tensor(forms.inside(spaces, inner(fd.TrialFunction(space), tau), 2))
    pairing = forms.lifted_strain(spaces, sym(tau), fd.TrialFunction(spaces.kinematic))
    return mass.inv * pairing


def _strain_matrices(dofs: FacetDofs) -> np.ndarray:
    """The map from each cell's unknowns to G at its four points."""
    at_corners = slate_matrices(dofs.topology, _strain_tensor(dofs), "the shear rate")
    result = np.empty((len(at_corners), 4, 9, 48))
    for cells in chunks(len(result)):
        reduced = at_corners[cells] @ np.concatenate(dofs.extensions(cells), axis=1)
        result[cells] = (rule(4, 2)[0] @ reduced.reshape(-1, 4, 9 * 48)).reshape(-1, 4, 9, 48)
    return result
