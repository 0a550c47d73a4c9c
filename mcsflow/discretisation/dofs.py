"""The unknowns of a facet at order 1, and how they stand for Firedrake's functions and forms."""

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from mcsflow.discretisation import interpolation, p1
from mcsflow.discretisation.matrices import by_facet
from mcsflow.discretisation.spaces import FIELDS, Spaces
from mcsflow.meshes.topology import Topology

Bilinear: TypeAlias = ufl.Form | fd.slate.TensorBase


class FacetDofs:
    """Vectors and matrices hold `size` unknowns for each facet, and none of a cell's `inner_size`.

    Attributes:
        fields: those of each factor of the kinematic space: u·n, û and ω·n. The first unknown is
            the flux, and the others carry none.
        loaded: those on which a force does work.
        unit_terms: viscous terms for ν = 1 that have been evaluated already.
    """

    order = 1
    size = 6
    inner_size = 0
    fields: tuple[slice, ...] = FIELDS
    loaded = slice(0, 3)

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.facets = topology.facets
        self.comm = topology.comm
        self.spaces = Spaces(topology.mesh, self.order)
        self.normal, self.tangential = self.fields[:2]
        self.unit_terms: dict[Any, Any] = {}

    def zeros(self) -> np.ndarray:
        return np.zeros((self.facets.owned, self.size))

    def velocity(self, x: np.ndarray, u: fd.Function | None = None) -> fd.Function:
        """The velocity with the unknowns x, in `u` if that is given."""
        u = fd.Function(self.spaces.velocity) if u is None else u
        self._fill_velocity(x, u.dat.data_wo)
        return u

    def _fill_velocity(self, x: np.ndarray, entries: np.ndarray) -> None:
        entries[:] = x[:, self.normal].ravel()

    def unpack(self, x: np.ndarray) -> fd.Function:
        """The Function in `spaces.kinematic` with the unknowns x on the rank's own facets."""
        return self.spaces.unpack(x)

    def pack(self, state: fd.Function | fd.Cofunction) -> np.ndarray:
        """The inverse of `unpack`: the entries on the rank's own facets."""
        return self.spaces.pack(state)

    def normal_unknowns(self, entries: np.ndarray) -> np.ndarray:
        """Those among the entries of a vector on `spaces.velocity`."""
        return entries.reshape(-1, 3)

    def load(self, form: ufl.Form) -> tuple[np.ndarray, np.ndarray]:
        """A linear form on each owned facet's unknowns, and on what each cell has eliminated."""
        f = self.zeros()
        vector = fd.assemble(form)
        inner = np.zeros((len(self.topology.volumes), self.inner_size))
        for factor, part in zip(self.spaces.factors_of(form), vector.dat, strict=True):
            if factor:
                f[:, self.fields[factor]] += part.data_ro.reshape(f[:, self.fields[factor]].shape)
            else:
                self._add_velocity_load(part.data_ro, f, inner)
        return f, inner

    def _add_velocity_load(self, entries: np.ndarray, f: np.ndarray, inner: np.ndarray) -> None:
        f[:, self.normal] += self.normal_unknowns(entries)

    def restricted(self, form: ufl.Form) -> tuple[PETSc.Mat, slice]:
        """The AIJ matrix of a bilinear form, and which unknowns of each facet it acts on."""
        matrix = fd.assemble(form, mat_type="aij").petscmat
        if len(self.spaces.factors_of(form)) > 1:
            matrix = by_facet(self.facets, matrix, self.fields)
        return matrix, self.spaces.unknowns_of(form)

    def extensions(self, cells: slice) -> list[np.ndarray]:
        """For each factor, the matrices from some cells' unknowns to the entries that Slate has."""
        unit = np.eye(4 * self.size).reshape(4, self.size, -1)
        return [unit[:, field].reshape(1, -1, 4 * self.size) for field in self.fields]

    def interpolant(
        self, g: Expr, facets: np.ndarray, degree: int, interior: bool = False
    ) -> np.ndarray:
        """The unknowns of a velocity on some owned facets, which must be exterior unless told."""
        return interpolation.lowest_order_interpolant(self, g, facets, degree, interior)

    def facet_fields(self, facets: np.ndarray) -> Any:
        """The unknowns of fields on some owned facets: see `p1.FacetFields`."""
        return p1.FacetFields(self.topology, facets)

    def linear_matrices(self) -> np.ndarray:
        """For each owned facet, its unknowns for the nine linear fields of its corners."""
        fields = p1.FacetFields(self.topology, np.arange(self.facets.owned))
        units = (np.tile(unit, self.facets.owned) for unit in np.eye(9))
        return np.stack([fields.unknowns(values) for values in units], axis=2)

    def embedding(self, scale: np.ndarray, unit: float) -> PETSc.Mat:
        """From `unit` times a field in vector P1 to the unknowns over their `scale`."""
        return p1.Embedding(self.topology, scale, unit).as_matrix()

    def sliding_speeds(self, x: np.ndarray, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The size of û's mean, for the unknowns x of some owned facets."""
        return np.linalg.norm(x[:, self.tangential], axis=1)

    def free_of_frames(self, x: np.ndarray) -> np.ndarray:
        """û on each owned facet, in a form that does not depend on the order of its corners."""
        return np.einsum("fkd,fk->fd", self._frames(), x[:, self.tangential])

    def in_frames(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `free_of_frames`: the tangential unknowns."""
        return np.einsum("fkd,fd->fk", self._frames(), values)

    def _edges(self, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        corners = self.topology.points[self.topology.facet_corners[facets]]
        return corners[:, 1:] - corners[:, :1]

    def _frames(self) -> np.ndarray:
        """`spaces.tangents`, transposed."""
        q, r = np.linalg.qr(self._edges().transpose(0, 2, 1))
        return q.transpose(0, 2, 1) * np.sign(np.einsum("fkk->fk", r))[..., None]
