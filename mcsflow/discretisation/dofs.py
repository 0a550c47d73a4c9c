"""The degrees of freedom of a facet, and how they stand for Firedrake's functions and forms.

`FacetDofs` is all that the stages above know of the order. `lowest_order.py` and
`second_order.py` implement it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.discretisation.interpolation import Projection
from mcsflow.discretisation.jumps import JumpSquares
from mcsflow.discretisation.method import Method
from mcsflow.discretisation.positive_fields import PositiveField
from mcsflow.discretisation.spaces import Spaces
from mcsflow.meshes.topology import Topology

if TYPE_CHECKING:
    from mcsflow.discretisation.operators.base import Operator
    from mcsflow.discretisation.operators.form_action import FormAction
    from mcsflow.discretisation.shear_rate import ShearRate

Form: TypeAlias = ufl.Form | fd.slate.TensorBase


class FacetFields(Protocol):
    """The map from a vector field's values at the `points` of some facets to their unknowns."""

    points: np.ndarray

    def unknowns(self, values: np.ndarray) -> np.ndarray:
        """The unknowns of the field with these values at the points."""

    def corner_forces(self, residual: np.ndarray) -> np.ndarray:
        """The transpose of `unknowns`: the forces at the points."""

    def of_quadratic(self, values: np.ndarray) -> np.ndarray:
        """The unknowns of a field that is given at the six nodes of each facet."""


@dataclass(frozen=True, eq=False)
class CellFields:
    """What a solution has inside the cells. `work` is the rank's share of the bubbles' power."""

    pressure: fd.Function
    vorticity: fd.Function
    work: float = 0.0


@dataclass(frozen=True, eq=False)
class LowerOrder:
    """The unknowns of order 1 as a coarse space.

    Attributes:
        prolongation: for each owned facet, the matrix from the coarse unknowns to the fine ones.
        parents: for each coarse unknown, a fine one that the same conditions fix.
    """

    dofs: "FacetDofs"
    prolongation: np.ndarray
    parents: list[int]


@dataclass(frozen=True, eq=False)
class Transport:
    """The data of ρ (shift · u + (∇u) w), with upwinding.

    Attributes:
        wind: the unknowns of w.
        theta, tau: the weights of the backflow term on each owned facet.
        follows_flow: whether w is the flow itself, and the operator is the Jacobian there.
    """

    density: float
    shift: float
    wind: np.ndarray
    theta: np.ndarray
    tau: np.ndarray
    follows_flow: bool = False


class FacetDofs(ABC):
    """Vectors and matrices hold `size` unknowns for each facet, and none of a cell's `inner_size`.

    Attributes:
        fields: the unknowns of each factor of the kinematic space: u·n, û and perhaps ω·n. The
            first unknown is the flux, and the others carry none.
        loaded: the unknowns on which a force does work.
        samples: the number of points in a cell at which a coefficient is taken.
        memory_factor: the memory of a solve, over that of order 1.
    """

    order: ClassVar[int]
    size: ClassVar[int]
    inner_size: ClassVar[int]
    fields: ClassVar[tuple[slice, ...]]
    loaded: ClassVar[slice]
    samples: ClassVar[int]
    memory_factor: ClassVar[int]

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.facets = topology.facets
        self.comm = topology.comm
        self.spaces = Spaces(topology.mesh, self.order)
        self.normal, self.tangential = self.fields[:2]

    # Static condensation

    @property
    def inner_entries(self) -> np.ndarray:
        """Where each owned cell's inner velocities are, among the entries of a velocity."""
        return self.spaces.velocity.cell_node_map().values[:, 4 * self.normal.stop :]

    is_condensed: ClassVar[bool]
    """Whether the inner velocities follow from the method, so that `for_method` has work to do."""

    @classmethod
    @abstractmethod
    def for_method(
        cls, topology: Topology, method: Method, grad_div: float, penalty_weights: np.ndarray | None
    ) -> "FacetDofs":
        """The unknowns of a solve. The constructor alone serves for a stored flow. Collective."""

    @abstractmethod
    def suits(self, method: Method) -> bool:
        """Whether these are still the unknowns that `for_method` would give. Collective."""

    @abstractmethod
    def cell_fields(
        self,
        state: fd.Function,
        mean_pressure: np.ndarray,
        inner_residual: Callable[[], np.ndarray],
        bubble_load: np.ndarray | None,
        nu: np.ndarray,
    ) -> CellFields:
        """Recover what static condensation has eliminated from the solution `state`.

        `inner_residual()` is f − A x on each cell's inner velocities. If `bubble_load` is given,
        the velocity gains each cell's viscous response to it.
        """

    # Faster ways to the operators of some forms. Where one gives None, the form is evaluated.

    @abstractmethod
    def viscous_operator(
        self, method: Method, nu: PositiveField, grad_div: float, use_kernels: bool
    ) -> "Operator | None":
        """The method's operator."""

    def mass_operator(self, coefficients: np.ndarray) -> "Operator | None":
        """(c u, v), with c on each owned cell."""
        return None

    def mean_penalty_operator(self, coefficients: np.ndarray) -> "Operator | None":
        """The mean penalty, with w ν on each owned cell."""
        return None

    def slope_penalty_operator(self, coefficients: Callable[[], np.ndarray]) -> "Operator | None":
        """The slope penalty. `coefficients()` gives w ν/h on each owned facet."""
        return None

    @abstractmethod
    def convection_operator(self, plain: "FormAction", transport: Transport) -> "Operator":
        """What acts like `plain`, the form of the convection."""

    def hybrid_convection_operator(self, transport: Transport) -> "Operator | None":
        """That of the convection's preconditioning form."""
        return None

    @abstractmethod
    def momentum(self, density: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ρ (u, v) for the velocity u with the unknowns x, as `load` would give it."""

    # Vectors

    def zeros(self) -> np.ndarray:
        return np.zeros((self.facets.owned, self.size))

    def velocity(self, x: np.ndarray, u: fd.Function | None = None) -> fd.Function:
        """The velocity with the unknowns x, in `u` if that is given."""
        u = fd.Function(self.spaces.velocity) if u is None else u
        self._fill_velocity(x, u.dat.data_wo)
        return u

    def function(self, x: np.ndarray, space: fd.functionspaceimpl.WithGeometry) -> fd.Function:
        """The part of x in `space`, which is the kinematic space or one of its factors."""
        if space == self.spaces.velocity:
            return self.velocity(x)
        state = self.unpack(x)
        if space == self.spaces.kinematic:
            return state
        return fd.Function(space, val=state.dat[self.spaces.elements.index(space.ufl_element())])

    def unpack(self, x: np.ndarray) -> fd.Function:
        """The Function in `spaces.kinematic` with the unknowns x on the rank's own facets."""
        state = fd.Function(self.spaces.kinematic)
        velocity, *others = state.dat
        self._fill_velocity(x, velocity.data_wo)
        for part, field in zip(others, self.fields[1:], strict=True):
            part.data_wo[:] = x[:, field].reshape(part.data_ro.shape)
        return state

    def pack(self, state: fd.Function | fd.Cofunction) -> np.ndarray:
        """The inverse of `unpack`: the entries on the rank's own facets."""
        return self.join(*(part.data_ro for part in state.dat))

    def join(self, velocity: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """The unknowns, from the entries of u, û and ω. Without unknowns of ω, that is ignored."""
        x = self.zeros()
        x[:, self.normal] = self.normal_unknowns(velocity)
        for field, entries in zip(self.fields[1:], others, strict=False):
            x[:, field] = entries.reshape(x[:, field].shape)
        return x

    @abstractmethod
    def _fill_velocity(self, x: np.ndarray, entries: np.ndarray) -> None:
        """Write the entries of the velocity with the unknowns x."""

    @abstractmethod
    def normal_unknowns(self, entries: np.ndarray) -> np.ndarray:
        """The unknowns of u·n, among the entries of a vector on `spaces.velocity`."""

    @property
    @abstractmethod
    def projection(self) -> Projection:
        """What `interpolant` computes."""

    def interpolant(
        self, g: Expr, facets: np.ndarray, degree: int, interior: bool = False
    ) -> np.ndarray:
        """The unknowns of a velocity on some owned facets, which must be exterior unless told."""
        return self.projection.unknowns(self, g, facets, degree, interior)

    @abstractmethod
    def sliding_speeds(self, x: np.ndarray, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The size of û's mean, for the unknowns x of some owned facets."""

    @abstractmethod
    def free_of_frames(self, x: np.ndarray) -> np.ndarray:
        """û on each owned facet, in a form that does not depend on the order of its corners."""

    @abstractmethod
    def in_frames(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `free_of_frames`: the tangential unknowns."""

    def _edges(self, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        corners = self.topology.points[self.topology.facet_corners[facets]]
        return corners[:, 1:] - corners[:, :1]

    # Forms

    def load(self, form: ufl.Form) -> tuple[np.ndarray, np.ndarray]:
        """A linear form on each owned facet's unknowns, and on each cell's inner velocities."""
        f = self.zeros()
        inner = np.zeros((len(self.topology.volumes), self.inner_size))
        for factor, part in zip(self.spaces.factors_of(form), fd.assemble(form).dat, strict=True):
            if factor:
                f[:, self.fields[factor]] += part.data_ro.reshape(f[:, self.fields[factor]].shape)
            else:
                self._add_velocity_load(part.data_ro, f, inner)
        return f, inner

    def velocity_load(self, entries: np.ndarray) -> np.ndarray:
        """The transpose of `velocity`, for the entries of a vector on `spaces.velocity`."""
        f = self.zeros()
        self._add_velocity_load(entries, f, np.zeros((len(self.topology.volumes), self.inner_size)))
        return f

    @abstractmethod
    def _add_velocity_load(self, entries: np.ndarray, f: np.ndarray, inner: np.ndarray) -> None:
        """Add a vector on `spaces.velocity`, by the transpose of `_fill_velocity`."""

    @abstractmethod
    def restricted(self, form: ufl.Form) -> tuple[PETSc.Mat, slice]:
        """The AIJ matrix of a bilinear form, and which unknowns of each facet it acts on."""

    @abstractmethod
    def extensions(self, cells: slice) -> list[np.ndarray]:
        """For each factor, the matrices from some cells' unknowns to the entries that Slate has."""

    @classmethod
    def _selections(cls) -> list[np.ndarray]:
        """For each factor, the matrix that picks its unknowns from those of a cell's facets."""
        unit = np.eye(4 * cls.size).reshape(4, cls.size, -1)
        return [unit[:, field].reshape(1, -1, 4 * cls.size) for field in cls.fields]

    # Coefficients and measures

    @abstractmethod
    def sample(self, scalar: Expr) -> np.ndarray:
        """The values of an expression at each owned cell's `samples` points."""

    @abstractmethod
    def from_samples(self, values: np.ndarray) -> fd.Function:
        """The Function in the pressure's space with these values at the samples."""

    @abstractmethod
    def shear_rate(self, method: Method, use_kernels: bool) -> "ShearRate":
        """What measures the shear rate of a flow at the samples. Collective."""

    @abstractmethod
    def boundary_means(self, pressure: fd.Function) -> np.ndarray:
        """The mean of a pressure on each exterior facet."""

    @abstractmethod
    def jump_squares(
        self, velocity: fd.Function, viscosity: fd.Function, u_hat: fd.Function | None
    ) -> JumpSquares:
        """What the error estimate is made of, as `jumps.py` defines it. Collective."""

    # Coarse spaces

    @abstractmethod
    def facet_fields(self, facets: np.ndarray) -> FacetFields:
        """The map from polynomial fields on some owned facets to their unknowns."""

    @abstractmethod
    def linear_matrices(self) -> np.ndarray:
        """For each owned facet, its unknowns for the nine linear fields of its corners."""

    @abstractmethod
    def embedding(self, scale: np.ndarray, unit: float) -> PETSc.Mat:
        """The map from `unit` times a field in vector P1 to the unknowns over their `scale`."""

    @abstractmethod
    def lower_order(self) -> LowerOrder | None:
        """The paper's unknowns as a coarse space, or None if these are the paper's."""
