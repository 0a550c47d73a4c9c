"""The finite element spaces: the paper's, and those of order 2."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.core.expr import Expr

from mcsflow.common.errors import InputError
from mcsflow.common.quadrature import rule

# At order 1, a facet's unknowns of u·n, û and ω·n, as vectors and matrices hold them.
FIELDS = (slice(0, 3), slice(3, 5), slice(5, 6))


class Spaces:
    """The spaces of an `order` on `mesh`, without boundary conditions."""

    def __init__(self, mesh: fd.MeshGeometry, order: int = 1) -> None:
        self.mesh = mesh
        self.order = checked_order(order)

    @cached_property
    def velocity(self) -> WithGeometry:
        """V_h: of the degree `order`, with a continuous normal component."""
        return fd.FunctionSpace(self.mesh, "BDM", self.order)

    @cached_property
    def facet_velocity(self) -> WithGeometry:
        """V̂_h: the two `components` of û, of one degree less."""
        return fd.VectorFunctionSpace(self.mesh, "HDiv Trace", self.order - 1, dim=2)

    @cached_property
    def vorticity(self) -> WithGeometry:
        """W_h: lowest-order Raviart-Thomas, and at order 2 linear on each cell."""
        if self.order == 1:
            return fd.FunctionSpace(self.mesh, "RT", 1)
        return fd.VectorFunctionSpace(self.mesh, "DG", 1, variant="equispaced")

    @cached_property
    def pressure(self) -> WithGeometry:
        """Q_h: constant on each cell, and at order 2 linear."""
        if self.order == 1:
            return self.constants
        return fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced")

    @cached_property
    def constants(self) -> WithGeometry:
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def stress(self) -> WithGeometry:
        """Σ_h: linear and trace-free, with a constant normal-tangential part on each facet.

        At order 2 it is all quadratic tensors, which hold those of `stresses.py`.
        """
        if self.order == 2:
            return fd.TensorFunctionSpace(self.mesh, "DG", 2, variant="equispaced")
        element = fd.FiniteElement("GLS", self.mesh.ufl_cell(), 1)
        return fd.FunctionSpace(self.mesh, fd.BrokenElement(element))

    @cached_property
    def kinematic(self) -> WithGeometry:
        """U_h = V_h × V̂_h × W_h. At order 2 it lacks W_h, which each cell eliminates."""
        return fd.MixedFunctionSpace(self._factors)

    @property
    def _factors(self) -> list[WithGeometry]:
        return [self.velocity, self.facet_velocity, *([self.vorticity] if self.order == 1 else [])]

    @property
    def elements(self) -> list[ufl.AbstractFiniteElement]:
        """The elements of the factors of `kinematic`."""
        return [space.ufl_element() for space in self._factors]

    def factors_of(self, form: ufl.Form | fd.slate.TensorBase) -> list[int]:
        """Which factors of `kinematic` a form acts on: all, or one."""
        return [self.elements.index(s.ufl_element()) for s in form.arguments()[0].function_space()]

    def unknowns_of(self, form: ufl.Form | fd.slate.TensorBase) -> slice:
        """Which of a facet's six unknowns a form acts on."""
        fields = [self._fields[factor] for factor in self.factors_of(form)]
        return slice(fields[0].start, fields[-1].stop)

    def unpack(self, unknowns: np.ndarray) -> fd.Function:
        """(u, û, ω) in `kinematic`, from the six unknowns of each of the rank's own facets."""
        fields = self._fields
        state = fd.Function(self.kinematic)
        for part, field in zip(state.dat, fields, strict=True):
            part.data_wo[:] = unknowns.reshape(-1, 6)[:, field].reshape(part.data_ro.shape)
        return state

    def pack(self, state: fd.Function, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The inverse of `unpack`: a row for each of the rank's own facets, or for some."""
        parts = zip(state.dat, self._fields, strict=True)
        return np.hstack([p.data_ro.reshape(-1, f.stop - f.start)[facets] for p, f in parts])

    @property
    def _fields(self) -> tuple[slice, ...]:
        if self.order != 1:
            raise InputError("Only order 1 has six unknowns a facet: use Discretisation.function.")
        return FIELDS

    @cached_property
    def tangents(self) -> Expr:
        """The 3 x 2 matrix that turns û's two components into a vector.

        Both cells of a facet see the same. At order 1 its columns are orthonormal. At order 2 they
        are dual to the facet's edges, so that a constant velocity has linear components on a curved
        facet too.
        """
        edges = ufl.geometry.FacetJacobian(self.mesh)
        if self.order == 2:
            return edges * ufl.inv(edges.T * edges)
        first = edges[:, 0] / ufl.sqrt(ufl.dot(edges[:, 0], edges[:, 0]))
        second = edges[:, 1] - ufl.dot(edges[:, 1], first) * first
        return ufl.as_tensor([first, second / ufl.sqrt(ufl.dot(second, second))]).T

    def components(self, vector: Expr) -> Expr:
        """The two components of a vector's tangential part, in the frame of û."""
        frame = self.tangents if self.order == 1 else ufl.geometry.FacetJacobian(self.mesh)
        return frame.T * vector

    def on_cells(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """The Function with the given value on each owned cell."""
        return filled(self.constants, values, name)

    @cached_property
    def _facet_constants(self) -> WithGeometry:
        return fd.FunctionSpace(self.mesh, "HDiv Trace", 0)

    def on_facets(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """The Function with the given number or vector on each owned facet."""
        if values.ndim == 1:
            return filled(self._facet_constants, values, name)
        space = fd.VectorFunctionSpace(self.mesh, "HDiv Trace", 0, dim=values.shape[1])
        return filled(space, values, name)

    def at_corners(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """The Function that is linear on each owned cell, with the given values at its corners."""
        function = fd.Function(
            fd.FunctionSpace(self.mesh, "DG", 1, variant="equispaced"), name=name
        )
        function.dat.data_wo[function.cell_node_map().values] = values
        return function


def checked_order(order: object) -> int:
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order not in (1, 2):
        raise InputError(f"The order is {order!r}: use 1 or 2.")
    return int(order)


def filled(space: WithGeometry, values: np.ndarray, name: str | None = None) -> fd.Function:
    """A new Function, from its entries on the rank's own nodes."""
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function


def on_mesh(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """The Function with the same entries on `mesh`, which has the same topology."""
    space = function.function_space()
    if space.mesh().unique() is mesh:
        return function
    copy = fd.Function(fd.FunctionSpace(mesh, space.ufl_element()), name=function.name())
    function.dat.copy(copy.dat)
    return copy


def to_corners(values: np.ndarray) -> np.ndarray:
    """The values at each cell's corners of the linear function with these four samples."""
    return values @ np.linalg.inv(rule(4, 2)[0]).T
