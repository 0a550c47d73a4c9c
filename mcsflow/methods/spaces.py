"""The paper's finite element spaces, and the layout of six unknowns a facet."""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry

# A facet's unknowns, in the order in which vectors and matrices hold them.
NORMAL, TANGENTIAL, VORTICITY = slice(0, 3), slice(3, 5), slice(5, 6)
FIELDS = (NORMAL, TANGENTIAL, VORTICITY)
ALL = slice(0, 6)


class Spaces:
    """The spaces on `mesh`, without boundary conditions."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh

    @cached_property
    def velocity(self) -> WithGeometry:
        """V_h: linear, with a continuous normal component."""
        return fd.FunctionSpace(self.mesh, "BDM", 1)

    @cached_property
    def facet_velocity(self) -> WithGeometry:
        """V̂_h: the two components of û in the frame `tangents(mesh)`."""
        return fd.VectorFunctionSpace(self.mesh, "HDiv Trace", 0, dim=2)

    @cached_property
    def vorticity(self) -> WithGeometry:
        """W_h: lowest-order Raviart-Thomas."""
        return fd.FunctionSpace(self.mesh, "RT", 1)

    @cached_property
    def pressure(self) -> WithGeometry:
        """Q_h: constant on each cell."""
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def stress(self) -> WithGeometry:
        """Σ_h: linear and trace-free, with a constant normal-tangential part on each facet."""
        element = fd.FiniteElement("GLS", self.mesh.ufl_cell(), 1)
        return fd.FunctionSpace(self.mesh, fd.BrokenElement(element))

    @cached_property
    def kinematic(self) -> WithGeometry:
        """U_h = V_h × V̂_h × W_h."""
        return self.velocity * self.facet_velocity * self.vorticity

    @property
    def tangents(self) -> ufl.core.expr.Expr:
        """The 3 x 2 matrix that turns û's two components into a vector."""
        return tangents(self.mesh)

    def unknowns_of(self, form: ufl.Form | fd.slate.TensorBase) -> slice:
        """Which of a facet's unknowns a form acts on, on `kinematic` or on one of its factors."""
        space = form.arguments()[0].function_space()
        return ALL if len(space) > 1 else FIELDS[self.elements.index(space.ufl_element())]

    @property
    def elements(self) -> list[ufl.AbstractFiniteElement]:
        """Those of the factors of `kinematic`."""
        return [s.ufl_element() for s in (self.velocity, self.facet_velocity, self.vorticity)]

    def on_cells(self, values: np.ndarray) -> fd.Function:
        """The Function with the given value on each owned cell."""
        return filled(self.pressure, values)

    def on_facets(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """The Function with the given number or vector on each owned facet."""
        if values.ndim == 1:
            return filled(fd.FunctionSpace(self.mesh, "HDiv Trace", 0), values, name)
        space = fd.VectorFunctionSpace(self.mesh, "HDiv Trace", 0, dim=values.shape[1])
        return filled(space, values, name)

    def unpack(self, unknowns: np.ndarray) -> fd.Function:
        """(u, û, ω) in `kinematic`, from the six unknowns of each of the rank's own facets."""
        state = fd.Function(self.kinematic)
        for part, field in zip(state.dat, FIELDS, strict=True):
            part.data_wo[:] = unknowns.reshape(-1, 6)[:, field].reshape(part.data_ro.shape)
        return state

    def pack(self, state: fd.Function, facets: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The inverse of `unpack`: a row for each of the rank's own facets, or for some."""
        return np.hstack(
            [
                part.data_ro.reshape(-1, field.stop - field.start)[facets]
                for part, field in zip(state.dat, FIELDS, strict=True)
            ]
        )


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


def tangents(mesh: fd.MeshGeometry) -> ufl.core.expr.Expr:
    """The 3 x 2 matrix of a facet's orthonormal tangents. Both its cells see the same ones."""
    edges = ufl.geometry.FacetJacobian(mesh)
    first = edges[:, 0] / ufl.sqrt(ufl.dot(edges[:, 0], edges[:, 0]))
    second = edges[:, 1] - ufl.dot(edges[:, 1], first) * first
    return ufl.as_tensor([first, second / ufl.sqrt(ufl.dot(second, second))]).T


def frames(corners: np.ndarray) -> np.ndarray:
    """`tangents`, transposed, for facets with these corners."""
    q, r = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
    return q.transpose(0, 2, 1) * np.sign(np.einsum("fkk->fk", r))[..., None]
